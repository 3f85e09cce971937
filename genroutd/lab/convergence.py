"""Telling whether a testbed has converged."""

import time
from collections import Counter
from collections.abc import Mapping
from typing import Any, Protocol

import networkx as nx

from genroutd.errors import GenroutdError
from genroutd.lab.options import Router
from genroutd.lab.traffic.pairs import choose_pairs
from genroutd.lab.traffic.ping import Nodes, Pinger
from genroutd.lab.waiting import Progress, map_bounded, until_none
from genroutd.topology.best_paths import (
    BestPaths,
    is_hopeless,
    is_usable,
    sound_graph,
    weakly_linked,
)

Status = Mapping[str, Any]

_AT_ONCE = 32
_CLEAN_POLLS = 2  # A poll takes time, and a node may be unsettled after it has answered.
_REST = 5  # While one node is known to be late, polls are this many times their length apart.


class Watched(Nodes, Protocol):
    """What waiting needs of a testbed."""

    @property
    def router(self) -> Router | None: ...
    def graph(self) -> "nx.Graph[str]": ...
    def require_running(self, name: str) -> None: ...
    async def ask(self, name: str, command: str, /) -> Any: ...


async def wait(lab: Watched, timeout_s: float, progress: Progress) -> None:
    if lab.router:
        await _wait_for_pings(lab, timeout_s, progress)
        return
    await until_none(_Watch(lab, progress).obstacle, timeout_s)


class _Watch:
    def __init__(self, lab: Watched, progress: Progress) -> None:
        self._lab = lab
        self._progress = progress
        self._graph = lab.graph()
        self._weak = set(weakly_linked(self._graph))
        self._late: dict[str, str] = {}
        self._poll_due = 0.0

    async def obstacle(self) -> str | None:
        if not await self._still_late():
            for _ in range(_CLEAN_POLLS):
                await self._poll()
                if self._late:
                    break
        for name, reason in self._late.items():
            count = f"{len(self._late)} of {len(self._graph)} nodes"
            return f"{count} have not converged: {name!r} {reason}"
        return None

    async def _still_late(self) -> bool:
        """Ask one late node, which leaves the processors to the routers."""
        if not self._late or time.monotonic() > self._poll_due:
            return False
        name = next(iter(self._late))
        status = await self._status(name)
        return _unsettled(self._graph, name, status, name in self._weak) is not None

    async def _poll(self) -> None:
        names, started = list(self._graph), time.monotonic()
        statuses = await map_bounded(self._status, names, _AT_ONCE)
        self._late = unconverged(self._graph, dict(zip(names, statuses, strict=True)))
        self._progress("converging", len(names) - len(self._late), len(names))
        self._poll_due = time.monotonic() + _REST * (time.monotonic() - started)

    async def _status(self, name: str) -> Status | None:
        lab, links = self._lab, self._graph[name]
        try:
            status = dict(await lab.ask(name, "status"))
            status["neighbours"] -= sum(row["way"] == "direct" for row in status.get("direct", ()))
            # In a count, a hopeless link that is up could stand in for a sound one that is not.
            if any(map(is_hopeless, links.values())):
                rows = await lab.ask(name, "neighbours")
                heard = {row["ip"] for row in rows}
                status["unheard"] = [other for other in links if lab.ip(other) not in heard]
        except GenroutdError:
            lab.require_running(name)
            return None
        return status


def unconverged(graph: "nx.Graph[str]", statuses: Mapping[str, Status | None]) -> dict[str, str]:
    """Return why each node is not yet settled, with its sound links, in its sound part's epoch."""
    late, weak = {}, set(weakly_linked(graph))
    for part in nx.connected_components(sound_graph(graph)):
        tags = Counter(status["epoch_tag"] for name in part if (status := statuses[name]))
        for name in sorted(part):
            status = statuses[name]
            if reason := _unsettled(graph, name, status, name in weak):
                late[name] = reason
            elif status and status["epoch_tag"] != tags.most_common(1)[0][0]:
                late[name] = "is in another epoch than the rest"
    return late


def _unsettled(graph: "nx.Graph[str]", name: str, status: Status | None, weak: bool) -> str | None:
    if status is None:
        return "does not answer"
    links = graph[name]
    sound = [other for other, link in links.items() if not is_hopeless(link)]
    up = status["neighbours"]
    if not len(sound) <= up <= len(links):
        return f"has {up} neighbours for {len(links)} links"
    for other in status.get("unheard", ()):
        if other in sound:
            return f"has no link to {other!r}"
    if status["converged"] or weak:
        return None
    if status.get("upkeep") == "repair":
        return "is still measuring its links or repairing its addresses"
    return f"is still in epoch {status['epoch']}"


async def _wait_for_pings(lab: Watched, timeout_s: float, progress: Progress) -> None:
    """Another router is taken to have converged when sampled pairs have all answered a ping."""
    graph = lab.graph()
    best = BestPaths(graph)
    waiting = [pair for pair in choose_pairs(graph, 400, seed=0) if is_usable(best.chance(*pair))]
    total = len(waiting)
    with Pinger(lab) as pinger:

        async def obstacle() -> str | None:
            echoes = await map_bounded(lambda pair: pinger.ping(*pair, timeout=0.3), waiting, 100)
            waiting[:] = [pair for pair, echo in zip(waiting, echoes, strict=True) if not echo]
            progress("converging", total - len(waiting), total)
            for source, target in waiting:
                lab.require_running(source)
                return f"{len(waiting)} of {total} pairs get no answer, as {source!r} to {target!r}"
            return None

        await until_none(obstacle, timeout_s)
