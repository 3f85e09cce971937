"""Telling whether a testbed has converged."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, Protocol

import networkx as nx

from genroutd.errors import GenroutdError
from genroutd.lab.options import Router
from genroutd.lab.pairs import choose_pairs
from genroutd.lab.ping import Nodes, Pinger
from genroutd.lab.waiting import Progress, map_bounded, until_none

_AT_ONCE = 32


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
    graph = lab.graph()
    names = list(graph)

    async def status(name: str) -> dict[str, Any] | None:
        try:
            return dict(await lab.ask(name, "status"))
        except GenroutdError:
            lab.require_running(name)
            return None

    async def obstacle() -> str | None:
        statuses = dict(zip(names, await map_bounded(status, names, _AT_ONCE), strict=True))
        late = unconverged(graph, statuses)
        progress("converging", len(names) - len(late), len(names))
        for name, reason in late.items():
            return f"{len(late)} of {len(names)} nodes have not converged: {name!r} {reason}"
        return None

    await until_none(obstacle, timeout_s)


def unconverged(
    graph: "nx.Graph[str]", statuses: Mapping[str, Mapping[str, Any] | None]
) -> dict[str, str]:
    """Return why each node is not yet settled, with all its neighbours, in its part's epoch."""
    late = {}
    for component in nx.connected_components(graph):
        tags = Counter(status["epoch_tag"] for name in component if (status := statuses[name]))
        for name in sorted(component):
            status, links = statuses[name], graph[name].values()
            sure = sum(not link["lossy"] for link in links)  # A router may give a lossy link up.
            if status is None:
                late[name] = "does not answer"
            elif not sure <= status["neighbours"] <= len(links):
                late[name] = f"has {status['neighbours']} neighbours for {len(links)} links"
            elif not status["converged"]:
                late[name] = f"is still in epoch {status['epoch']}"
            elif status["epoch_tag"] != tags.most_common(1)[0][0]:
                late[name] = "is in another epoch than the rest"
    return late


async def _wait_for_pings(lab: Watched, timeout_s: float, progress: Progress) -> None:
    """Another router is taken to have converged when sampled pairs have all answered a ping."""
    waiting = choose_pairs(lab.graph(), 400, seed=0)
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
