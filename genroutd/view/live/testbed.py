"""A testbed, as the live page sees it."""

import asyncio
from functools import partial
from typing import Any

from genroutd.core.base.settings import Settings
from genroutd.errors import GenroutdError
from genroutd.lab import Lab, usage
from genroutd.lab.waiting import map_bounded
from genroutd.view.sample import LinkSample, NeighbourSample, NodeSample, Sample, check_size
from genroutd.view.scoring import Scorer

ANSWER_WITHIN_S = 2.0
_AT_ONCE = 8


class Testbed:
    least_interval_s, nodes_a_second, probes_a_second = 0.5, 100.0, 10.0

    def __init__(self, lab: Lab) -> None:
        self.lab, self.title = lab, lab.name

    async def settings(self) -> Settings:
        lab = self.lab
        check_size(len(lab.nodes))
        if lab.router:
            raise GenroutdError(f"testbed {lab.name} runs another router, which has no addresses")
        running = next((name for name, node in lab.nodes.items() if node.running), None)
        if running is None:
            raise GenroutdError(f"no router is running in testbed {lab.name}")
        return Settings().updated(await lab.ask(running, "settings"))

    async def sample(self, scorer: Scorer, picked: str | None) -> Sample:
        lab = self.lab
        lab.refresh()
        check_size(len(lab.nodes))
        places = {name: place for place, name in enumerate(lab.nodes)}
        links = tuple(
            LinkSample(
                *(places[link.a], places[link.b], link.state, link.rate_bps, link.delay_ms),
                *(link.loss, link.loss_back),
            )
            for link in lab.links
        )
        nodes = await map_bounded(partial(self._ask, scorer, picked), list(places), _AT_ONCE)
        return Sample(0, tuple(nodes), links, self._sent(places))

    async def trace(self, source: NodeSample, target: NodeSample) -> dict[str, Any]:
        try:
            async with asyncio.timeout(ANSWER_WITHIN_S):
                return dict(await self.lab.ask(source.name, "trace", ip=target.ip))
        except TimeoutError:
            raise GenroutdError(f"no answer within {ANSWER_WITHIN_S:g} s") from None

    def _sent(self, places: dict[str, int]) -> dict[tuple[int, int], int]:
        """A radio has one interface for all its links, so their loads cannot be told apart."""
        lab, counts = self.lab, {} if self.lab.radio else usage.traffic(self.lab)
        return {
            (places[a], places[b]): counts[a, lab.interface(a, b)]
            for link in lab.links
            for a, b in ((link.a, link.b), (link.b, link.a))
            if (a, lab.interface(a, b)) in counts
        }

    async def _ask(self, scorer: Scorer, picked: str | None, name: str) -> NodeSample:
        node = self.lab.node(name)
        sample = partial(NodeSample, name, position=node.position, label=node.label)
        try:
            status = await self.lab.ask(name, "status", timeout=ANSWER_WITHIN_S)
            neighbours = await self._neighbours(name) if name == picked else None
        except GenroutdError:
            return sample("silent" if node.running else "stopped", node.ip)
        return sample(
            "converged" if status["converged"] else "converging",
            status["ip"],
            epoch=status["epoch"],
            epoch_tag=status["epoch_tag"],
            address=status["address"] and scorer.read_address(status["address"]["packed"]),
            counters=status["counters"],
            neighbours=neighbours,
        )

    async def _neighbours(self, name: str) -> tuple[NeighbourSample, ...]:
        names = {node.ip: node.name for node in self.lab.nodes.values()}
        found = await self.lab.ask(name, "neighbours", timeout=ANSWER_WITHIN_S)
        return tuple(
            NeighbourSample(names[n["ip"]], n["cost"], n["suspect"])
            for n in found
            if n["ip"] in names
        )
