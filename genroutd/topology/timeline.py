"""Follow a network through a scenario, and write down what changes as plain events."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from genroutd.errors import InputError
from genroutd.topology.attributes import SHAPE
from genroutd.topology.builder import Map
from genroutd.topology.events import (
    Event,
    LinkChange,
    LinkDown,
    LinkUp,
    NodeKill,
    NodeMove,
    NodeStart,
    NodeStop,
)
from genroutd.topology.mobility import Point
from genroutd.topology.radio import pairs_in_range

MAX_EVENTS = 4_000_000
STOP_S = 0.5  # A router that stops cleanly is gone after this long.

Pair = tuple[str, str]


def pair(a: str, b: str) -> Pair:
    return (a, b) if a < b else (b, a)


class Timeline:
    """A link is up when its ends are in reach of each other, have joined, and it has not failed.

    With `range_m`, positions say what is in reach. Without, the map's links do.
    """

    def __init__(
        self,
        graph: Map,
        *,
        late: Collection[str],
        radio: bool,
        range_m: float | None,
        shape: Mapping[str, Any],
    ) -> None:
        self.full_graph = graph.copy()
        self.events: list[Event] = []
        self.now = 0.0
        self._radio, self._range_m, self._default_shape = radio, range_m, shape
        self._late = set(late)
        self._ended: dict[str, float] = {}  # When each router that is not running may start again.
        self._failed: dict[Pair, bool] = {}  # Whether each failure is silent.
        self._degraded: dict[Pair, dict[str, Any]] = {}
        self._positions: dict[str, Point] = {
            name: (node["x"], node["y"]) for name, node in graph.nodes(data=True) if "x" in node
        }
        if range_m is None:
            self._in_reach = {pair(a, b) for a, b in graph.edges}
        else:
            if unplaced := [name for name in graph if name not in self._positions]:
                raise InputError(f"a radio range needs positions, and {unplaced[0]!r} has none")
            self._in_reach = self._in_range()
            self.full_graph.remove_edges_from(
                link for link in graph.edges if pair(*link) not in self._in_reach
            )
        for link in sorted(self._in_reach):
            self._declare(link)
        self.graph = self.full_graph.copy()
        self.graph.remove_nodes_from(self._late)
        if not self.graph:
            raise InputError("every node joins later; at least one must be there from the start")
        self._up = {pair(a, b) for a, b in self.graph.edges}

    def link(self, a: str, b: str) -> Pair:
        """Return the link between two nodes. Under a radio range any two may come to have one."""
        self.check_nodes((a, b))
        if a == b or (self._range_m is None and not self.full_graph.has_edge(a, b)):
            raise InputError(f"there is no link between {a!r} and {b!r}")
        return pair(a, b)

    def links_around(self, nodes: Collection[str]) -> list[Pair]:
        """Return the links that join `nodes` to the rest."""
        self.check_nodes(nodes)
        inside = set(nodes)
        others = self.full_graph.neighbors if self._range_m is None else lambda _: self.full_graph
        return sorted({pair(a, b) for a in inside for b in others(a) if b not in inside})

    def impaired_links(self) -> list[Pair]:
        return sorted(self._failed.keys() | self._degraded.keys())

    def check_nodes(self, nodes: Iterable[str]) -> None:
        for node in nodes:
            if node not in self.full_graph:
                raise InputError(f"there is no node {node!r}")

    def fail(self, links: Collection[Pair], *, silent: bool) -> None:
        self._failed.update(dict.fromkeys(links, silent))
        self._refresh(links)

    def mend(self, links: Collection[Pair]) -> None:
        for link in links:
            self._failed.pop(link, None)
        self._refresh(links)

    def degrade(self, links: Collection[Pair], changes: Mapping[str, Any]) -> None:
        for link in links:
            self._degraded.setdefault(link, {}).update(changes)
            self._reshape(link)

    def restore(self, links: Collection[Pair], keys: Collection[str] = SHAPE) -> None:
        for link in links:
            if changes := self._degraded.get(link):
                self._degraded[link] = {key: changes[key] for key in changes if key not in keys}
                self._reshape(link)

    def end(self, node: str, *, clean: bool) -> None:
        self._check_joined(node)
        if node in self._ended:
            raise InputError(f"{node!r} is not running at {self.now:g} s")
        self._ended[node] = self.now + STOP_S * clean
        self._emit(NodeStop(self.now, node) if clean else NodeKill(self.now, node))

    def restart(self, node: str, *, keep_state: bool) -> None:
        if node not in self._ended:
            self.end(node, clean=False)
        if self._ended.pop(node) > self.now + 1e-9:
            raise InputError(f"{node!r} is still stopping; restart it {STOP_S} s after the stop")
        self._emit(NodeStart(self.now, node, keep_state))

    def join(self, node: str, position: Point | None, neighbours: Collection[str] | None) -> None:
        if node not in self.full_graph:
            if position is None and not neighbours:
                raise InputError(f"{node!r} is not on the map; give its neighbours, or x and y")
            self.full_graph.add_node(node)
            if position:
                self.full_graph.add_node(node, x=position[0], y=position[1])
        elif node not in self._late:
            raise InputError(f"{node!r} has already joined")
        self._late.add(node)
        self._relocate(node, position, neighbours)
        self._late.remove(node)
        self._refresh([link for link in self._in_reach if node in link])
        self._emit(NodeStart(self.now, node, keep_state=False))

    def move(self, node: str, position: Point | None, neighbours: Collection[str] | None) -> None:
        self._check_joined(node)
        if neighbours is None and self._range_m is None:
            raise InputError("give the node's new neighbours, or x and y and a radio range_m")
        if neighbours is None and position is None:
            raise InputError("give the node's new x and y")
        self._relocate(node, position, neighbours)

    def place(self, positions: Mapping[str, Point]) -> None:
        for node, position in positions.items():
            if self._positions.get(node) != position:
                self._positions[node] = position
                self._emit(NodeMove(self.now, node, round(position[0], 2), round(position[1], 2)))
        if self._range_m is not None:
            self._reach(self._in_range())

    def _relocate(
        self, node: str, position: Point | None, neighbours: Collection[str] | None
    ) -> None:
        if neighbours is not None:
            if self._range_m is not None:
                raise InputError("under a radio range, give x and y, not neighbours")
            self.check_nodes(neighbours)
            kept = {link for link in self._in_reach if node not in link}
            self._reach(kept | {pair(node, other) for other in neighbours if other != node})
        if position is not None:
            self.place({node: position})

    def _check_joined(self, node: str) -> None:
        self.check_nodes([node])
        if node in self._late:
            raise InputError(f"{node!r} has not joined by {self.now:g} s")

    def _in_range(self) -> set[Pair]:
        names = list(self._positions)
        near = pairs_in_range(np.array(list(self._positions.values())), self._range_m or 0)
        return {pair(names[a], names[b]) for a, b in near}

    def _reach(self, in_reach: set[Pair]) -> None:
        changed, self._in_reach = self._in_reach ^ in_reach, in_reach
        self._refresh(changed)

    def _refresh(self, links: Iterable[Pair]) -> None:
        for link in sorted(links):
            up = link in self._in_reach and link not in self._failed and self._late.isdisjoint(link)
            if up and link not in self._up:
                self._declare(link)
                self._up.add(link)
                self._emit(LinkUp(self.now, *link))
            elif not up and link in self._up:
                self._up.remove(link)
                self._emit(LinkDown(self.now, *link, self._radio or self._failed.get(link, False)))

    def _declare(self, link: Pair) -> None:
        known = self.full_graph.get_edge_data(*link) or {}
        self.full_graph.add_edge(*link, **{**self._default_shape, **known})

    def _reshape(self, link: Pair) -> None:
        self._declare(link)
        shape = self.full_graph.edges[link] | self._degraded[link]
        self._emit(LinkChange(self.now, link[0], link[1], *map(shape.get, SHAPE)))

    def _emit(self, event: Event) -> None:
        if len(self.events) == MAX_EVENTS:
            raise InputError(f"more than the limit of {MAX_EVENTS:,} events")
        self.events.append(event)
