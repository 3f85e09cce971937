"""A whole mesh at one moment, as only an observer sees it. A testbed and a simulation give it."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import networkx as nx

from genroutd.core.addresses.address import Address
from genroutd.errors import InputError
from genroutd.topology import Map
from genroutd.topology.best_paths import BestPaths

MAX_NODES = 1000  # Every node is scored against every other.

Position = tuple[float, float]


def check_size(nodes: int) -> None:
    if not 0 < nodes <= MAX_NODES:
        raise InputError(f"the view shows from 1 to {MAX_NODES:,} nodes, not {nodes:,}")


class NeighbourSample(NamedTuple):
    name: str
    cost: int
    suspect: bool


@dataclass(frozen=True, slots=True)
class NodeSample:
    """`state` is converged, converging, stopped, absent (yet to join), or why a running node gave
    no answer: silent, declined or old."""

    name: str
    state: str
    ip: str | None = None
    position: Position | None = None
    epoch: int = 0
    epoch_tag: int | None = None
    address: Address | None = None
    counters: Mapping[str, int] = field(default_factory=dict)
    neighbours: tuple[NeighbourSample, ...] | None = None  # None if the router was not asked.
    label: str | None = None
    facts: tuple[str, ...] = ()

    @property
    def runs(self) -> bool:
        return self.state not in ("stopped", "absent")

    @property
    def answers(self) -> bool:
        return self.state in ("converged", "converging")

    @property
    def genes_sent(self) -> int:
        """A chromosome that a node offers its neighbour is lineage's gene."""
        return self.counters.get("genes_sent", 0) + self.counters.get("chromosomes_sent", 0)


class LinkSample(NamedTuple):
    """The ends are places in `Sample.nodes`. A rate of 0 is no limit."""

    a: int
    b: int
    state: str
    rate_bps: float
    delay_ms: float
    loss: float  # From a to b.
    loss_back: float


class Trip(NamedTuple):
    """One test packet. `path` is None if it was lost."""

    path: tuple[int, ...] | None
    shortest_hops: int
    best_chance: float = 1.0  # That the best path would have delivered it.


@dataclass(frozen=True)
class Sample:
    at_s: float
    nodes: tuple[NodeSample, ...]
    links: tuple[LinkSample, ...]
    sent: Mapping[tuple[int, int], int] = field(default_factory=dict)  # Bytes so far, by places.
    load_bps: Mapping[tuple[int, int], int] | None = None  # In its place, where routers told it.

    @functools.cached_property
    def places(self) -> dict[str, int]:
        return {node.name: place for place, node in enumerate(self.nodes)}

    @functools.cached_property
    def graph(self) -> "nx.Graph[int]":
        """The running nodes, and the links between them that carry packets."""
        graph: nx.Graph[int] = nx.Graph()
        graph.add_nodes_from(i for i, node in enumerate(self.nodes) if node.runs)
        for link in self.links:
            carries = link.state == "up" and max(link.loss, link.loss_back) < 1
            if carries and link.a in graph and link.b in graph:
                graph.add_edge(link.a, link.b)
        return graph

    @functools.cached_property
    def _best_paths(self) -> BestPaths:
        lossy: Map = nx.Graph()
        lossy.add_nodes_from(node.name for node in self.nodes)
        for link in self.links:
            if self.graph.has_edge(link.a, link.b):
                a, b = self.nodes[link.a].name, self.nodes[link.b].name
                lossy.add_edge(a, b, loss_from={a: link.loss, b: link.loss_back})
        return BestPaths(lossy)

    def best_chance(self, source: int, target: int) -> float:
        if not any(link.loss or link.loss_back for link in self.links):
            return 1.0
        return self._best_paths.one_way(self.nodes[source].name, self.nodes[target].name)

    def shortest(self, source: int, target: int) -> list[int] | None:
        try:
            return list(nx.bidirectional_shortest_path(self.graph, source, target))
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            return None
