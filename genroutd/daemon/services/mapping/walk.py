"""Asking a node, then its neighbours, and so on through the mesh."""

import asyncio
from typing import Any

from genroutd.core.services.questions import Topic
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.services.mapping import description
from genroutd.daemon.services.mapping.description import Description, LinkEnd, Trait
from genroutd.daemon.services.mapping.parts import fetch
from genroutd.wire import WireError

NODES_AT_ONCE = 64
MAX_NODES, MAX_LINKS = 10_000, 40_000
# A node is given up once no other has answered for so long. Rough links call for more.
PATIENCE, ROUGH_PATIENCE, LONGEST_WAIT, LONGEST_WALK = 3.0, 8.0, 20.0, 120.0
ROUGH_LOSS, ROUGH_DELAY_US, ROUGH_RATE = 50_000, 100_000, 300_000
_MICRO = 1e6


class Walk:
    def __init__(self, daemon: Daemon, with_findings: bool) -> None:
        self._daemon, self._with_findings = daemon, with_findings
        self._nodes: dict[int, dict[str, Any]] = {}
        self._links: dict[tuple[int, int, bytes], dict[str, Any]] = {}
        self._room = asyncio.Semaphore(NODES_AT_ONCE)
        self._tasks = asyncio.TaskGroup()
        self._began = self._heard_at = daemon.now()
        self._patience = PATIENCE

    async def run(self) -> dict[str, Any]:
        async with self._tasks:
            self._meet(self._daemon.router.node.id)
        return self.result()

    def result(self) -> dict[str, Any]:
        router = self._daemon.router
        view = router.views.current
        return {
            "ip": str(router.ip),
            "mesh_size": view.size if view else 1,
            "nodes": list(self._nodes.values()),
            "links": list(self._links.values()),
        }

    def _meet(self, node_id: int, *, is_old: bool = False) -> None:
        if node_id not in self._nodes and len(self._nodes) < MAX_NODES:
            ip = str(self._daemon.router.node.ip_of(node_id))
            self._nodes[node_id] = {"ip": ip, "name": "", "state": "old" if is_old else "silent"}
            if not is_old:
                self._tasks.create_task(self._ask(node_id))

    async def _ask(self, node_id: int) -> None:
        daemon = self._daemon

        def deadline(heard_at: float) -> float:
            quiet = max(heard_at, self._heard_at) + self._patience
            return min(quiet, heard_at + LONGEST_WAIT, self._began + LONGEST_WALK)

        async with self._room:
            argument = int(self._with_findings)
            try:
                if values := await fetch(daemon, node_id, Topic.DESCRIPTION, argument, deadline):
                    self._take(node_id, description.read(daemon, values))
            except WireError as error:
                daemon.counters[error.counter] += 1

    def _take(self, node_id: int, said: Description) -> None:
        self._heard_at = self._daemon.now()
        self._nodes[node_id] |= said.facts
        for end in said.links:
            self._meet(end.neighbour, is_old=bool(end.traits & Trait.OLD))
            if (other := self._nodes.get(end.neighbour)) and len(self._links) < MAX_LINKS:
                other["name"] = other["name"] or end.name[: description.MAX_TEXT]
                self._add_link(node_id, end)
            if _is_rough(end):
                self._patience = ROUGH_PATIENCE
        for neighbour in said.neighbours:
            self._meet(neighbour)

    def _add_link(self, node_id: int, end: LinkEnd) -> None:
        """Each end knows only what it sends itself, so the second fills in the way back."""
        traits = {str(t.name).lower() for t in Trait if end.traits & t and t != Trait.OLD}
        if known := self._links.get((end.neighbour, node_id, end.label)):
            known |= {"reverse_rate_bps": end.rate_bps or None, "reverse_load_bps": end.load_bps}
            known["traits"] = sorted({*known["traits"], *traits})
            return
        self._links[node_id, end.neighbour, end.label] = {
            "source": self._nodes[node_id]["ip"],
            "target": self._nodes[end.neighbour]["ip"],
            "cost": end.cost,
            "reverse_cost": end.reverse_cost,
            "loss": round(end.loss / _MICRO, 3),
            "reverse_loss": round(end.reverse_loss / _MICRO, 3),
            "delay_ms": end.delay_us / 1000,
            "rate_bps": end.rate_bps or None,
            "reverse_rate_bps": None,
            "load_bps": end.load_bps,
            "reverse_load_bps": None,
            "traits": sorted(traits),
        }


def _is_rough(end: LinkEnd) -> bool:
    is_lossy = max(end.loss, end.reverse_loss) > ROUGH_LOSS
    return is_lossy or end.delay_us > ROUGH_DELAY_US or 0 < end.rate_bps < ROUGH_RATE
