"""Watch a testbed: ask its daemons how they are, and send probes through it."""

import asyncio
import contextlib
import random
import time
from typing import Any

import numpy as np

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.distance import Floats
from genroutd.core.base.settings import Settings
from genroutd.errors import GenroutdError, InputError
from genroutd.lab import Lab, usage
from genroutd.lab.waiting import map_bounded
from genroutd.view.history import History
from genroutd.view.probes import Decision, explain
from genroutd.view.sample import LinkSample, NeighbourSample, NodeSample, Sample, Trip, check_size
from genroutd.view.scoring import Scorer

STATUSES_A_SECOND = 100
LEAST_INTERVAL_S = 0.5
PROBES_A_SECOND = 10
ANSWER_WITHIN_S = 2.0
UNWATCHED_AFTER_S = 10.0
_AT_ONCE = 8


class Watcher:
    """It asks and sends nothing unless a page has lately shown interest."""

    def __init__(self, lab: Lab, settings: Settings) -> None:
        self.lab = lab
        self.scorer = Scorer(settings)
        self.history = History(self.scorer)
        self.sample = Sample(0, (), ())
        self.note: str | None = None  # What is being done to the testbed.
        self.problem: str | None = None
        self._picked: str | None = None
        self._trips: list[Trip] = []
        self._started = self._wanted_at = time.monotonic()
        self._wanted = asyncio.Event()
        self._polling = asyncio.Lock()

    @classmethod
    async def attach(cls, lab: Lab) -> "Watcher":
        check_size(len(lab.nodes))
        if lab.router:
            raise GenroutdError(f"testbed {lab.name} runs another router, which has no addresses")
        running = next((name for name, node in lab.nodes.items() if node.running), None)
        if running is None:
            raise GenroutdError(f"no router is running in testbed {lab.name}")
        watcher = cls(lab, Settings().updated(await lab.ask(running, "settings")))
        await watcher.poll()
        return watcher

    def want(self, picked: str | None) -> None:
        """A page is open. Only its `picked` node is asked for its neighbours."""
        self._wanted_at, self._picked = time.monotonic(), picked or self._picked
        self._wanted.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_polling())
            tasks.create_task(self._keep_probing(tasks))

    async def poll(self) -> None:
        """Add a frame to the history."""
        async with self._polling:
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
            nodes = await map_bounded(self._ask, list(places), _AT_ONCE)
            self.sample = Sample(
                time.monotonic() - self._started, tuple(nodes), links, self._sent(places)
            )
            trips, self._trips = self._trips, []
            await asyncio.to_thread(self.history.add, self.sample, trips, self.note)

    def _sent(self, places: dict[str, int]) -> dict[tuple[int, int], int]:
        """A radio has one interface for all its links, so their loads cannot be told apart."""
        lab, counts = self.lab, {} if self.lab.radio else usage.traffic(self.lab)
        return {
            (places[a], places[b]): counts[a, lab.interface(a, b)]
            for link in lab.links
            for a, b in ((link.a, link.b), (link.b, link.a))
            if (a, lab.interface(a, b)) in counts
        }

    async def probe(self, source: str, target: str) -> dict[str, Any]:
        """Send a real probe, and explain its way by the addresses of the last poll."""
        sample = self.sample
        if source == target or not {source, target} <= sample.places.keys():
            raise InputError("a probe needs two different nodes of the testbed")
        ends = sample.places[source], sample.places[target]
        try:
            hops, rtt_ms = await self._trace(sample, *ends)
        except GenroutdError as error:
            return explain(self.scorer, sample, ends, []) | {"error": str(error)}
        way = self._decisions(sample, ends, hops)
        return explain(self.scorer, sample, ends, way) | {"error": None, "rtt_ms": rtt_ms}

    async def _until_wanted(self) -> None:
        if time.monotonic() > self._wanted_at + UNWATCHED_AFTER_S:
            self._wanted.clear()
        await self._wanted.wait()

    async def _keep_polling(self) -> None:
        while True:
            await self._until_wanted()
            started = time.monotonic()
            try:
                await self.poll()
                self.problem = None
            except GenroutdError as error:
                self.problem = str(error)
            took = time.monotonic() - started
            interval = max(LEAST_INTERVAL_S, len(self.sample.nodes) / STATUSES_A_SECOND)
            await asyncio.sleep(max(interval - took, min(took, 2 * interval)))

    async def _keep_probing(self, tasks: asyncio.TaskGroup) -> None:
        while True:
            await self._until_wanted()
            running = list(self.sample.graph)
            if len(running) > 1 and not self.problem:
                tasks.create_task(self._try_pair(self.sample, *random.sample(running, 2)))
            await asyncio.sleep(1 / PROBES_A_SECOND)

    async def _try_pair(self, sample: Sample, source: int, target: int) -> None:
        shortest, path = sample.shortest(source, target), None
        if shortest is None:
            return
        with contextlib.suppress(GenroutdError):
            hops, _ = await self._trace(sample, source, target)
            path = tuple(hop["node"] for hop in hops)
            # A link may have come since the poll, and a path is never shorter than the shortest.
            shortest = shortest[: len(path)]
        self._trips.append(Trip(path, len(shortest) - 1, sample.best_chance(source, target)))

    async def _trace(
        self, sample: Sample, source: int, target: int
    ) -> tuple[list[dict[str, Any]], float]:
        start, end = sample.nodes[source], sample.nodes[target]
        for node in (start, end):
            if node.state == "stopped":
                raise GenroutdError(f"{node.name} is stopped")
        asking = self.lab.ask(start.name, "trace", ip=end.ip)
        try:
            traced = await asyncio.wait_for(asking, ANSWER_WITHIN_S)
        except TimeoutError:
            raise GenroutdError(f"no answer within {ANSWER_WITHIN_S:g} s") from None
        places = {node.ip: place for place, node in enumerate(sample.nodes)}
        if any(hop["ip"] not in places for hop in traced["path"]):
            raise GenroutdError("it crossed a node that has only just joined")
        return [hop | {"node": places[hop["ip"]]} for hop in traced["path"]], traced["rtt_ms"]

    def _decisions(
        self, sample: Sample, ends: tuple[int, int], hops: list[dict[str, Any]]
    ) -> list[Decision]:
        steps = [hop["step"] for hop in [*hops[1:], hops[-1]]]  # A hop says how the probe came.
        guided = [self.scorer.by_similarity and step != "greedy" for step in steps]
        distances = self._by_route(sample, *ends)
        # Each node wrote its own score in the probe. If ours differs, addresses have moved.
        for hop, on_arrival in zip(hops, [False, *guided], strict=False):
            if distances:
                (ours,) = self.scorer.scores(
                    distances[on_arrival][[hop["node"]]], guided=on_arrival
                )
                if ours is None or abs(ours - hop["score"]) > 0.01:
                    distances = {}
        return [
            Decision(hop["node"], step, mode, distances.get(mode))
            for hop, step, mode in zip(hops, steps, guided, strict=True)
        ]

    def _by_route(self, sample: Sample, source: int, target: int) -> dict[bool, Floats]:
        """Return each node's distance by the route that the source writes, guided and not."""
        addresses, scheme = [node.address for node in sample.nodes], self.scorer.scheme
        ours, theirs = addresses[source], addresses[target]
        if not ours or not theirs:
            return {}
        # The source's neighbours decide between chromosomes that are equally near.
        around = [ours, *(addresses[other] for other in sample.graph.adj.get(source, ()))]
        carried = scheme.decode_route(scheme.route(self.scorer.table(around), theirs))
        table = self.scorer.table(addresses)
        return {
            mode: np.array(table.score(carried, guided=mode).distance) for mode in (False, True)
        }

    async def _ask(self, name: str) -> NodeSample:
        node = self.lab.node(name)
        neighbours = None
        try:
            status = await self.lab.ask(name, "status", timeout=ANSWER_WITHIN_S)
            if name == self._picked:
                neighbours = await self._neighbours(name)
        except GenroutdError:
            return NodeSample(name, "silent" if node.running else "stopped", node.ip, node.position)
        return NodeSample(
            name,
            "converged" if status["converged"] else "converging",
            status["ip"],
            node.position,
            status["epoch"],
            status["epoch_tag"],
            self._address(status),
            status["counters"],
            neighbours,
        )

    async def _neighbours(self, name: str) -> tuple[NeighbourSample, ...]:
        names = {node.ip: node.name for node in self.lab.nodes.values()}
        found = await self.lab.ask(name, "neighbours", timeout=ANSWER_WITHIN_S)
        return tuple(
            NeighbourSample(names[n["ip"]], n["cost"], n["suspect"])
            for n in found
            if n["ip"] in names
        )

    def _address(self, status: dict[str, Any]) -> Address | None:
        """A node that was given other shared settings has an address that cannot be scored."""
        if status["address"] is None:
            return None
        packed, scheme = status["address"]["packed"], self.scorer.scheme
        chromosomes = tuple(c if c is None else bytes.fromhex(c) for c in packed["chromosomes"])
        digits = bytes.fromhex(packed["digits"])
        fits = len(digits) == scheme.digit_bytes and len(chromosomes) == scheme.chromosomes
        return Address(digits, chromosomes) if fits else None
