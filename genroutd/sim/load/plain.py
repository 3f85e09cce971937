"""Routing by fewest hops, for comparison. It has the network's links, and no control traffic."""

import heapq
import itertools
import random
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial

import networkx as nx

from genroutd.sim.air import Air
from genroutd.sim.links import Queue
from genroutd.sim.load.connections import Connection, Sent
from genroutd.sim.network import Network


def graph_of(network: Network) -> "nx.Graph[str]":
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(network.nodes)
    graph.add_edges_from((a, b) for a in network.nodes for b in network.neighbours(a))
    return graph


class PlainRouting:
    """With `ecmp`, each packet takes any of the shortest ways. An elastic connection would take
    that reordering for loss, so it keeps to one."""

    def __init__(self, network: Network, packet_bytes: int, *, ecmp: bool) -> None:
        self._size = packet_bytes
        self.now = 0.0
        self.arrived: Callable[[Sent], None] = lambda _: None
        self._nodes, self._radio, self._ecmp = network.nodes, network.radio, ecmp
        self._rng = random.Random(f"plain {network.seed}")
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        self._queues: defaultdict[tuple[str, str], Queue] = defaultdict(Queue)
        self._chosen: dict[tuple[int, str], str] = {}
        graph = graph_of(network)
        self._air = network.air and Air(self, graph.__getitem__, network.seed)

        @cache
        def nearer(target: str) -> dict[str, list[str]]:
            hops = nx.single_source_shortest_path_length(graph, target)
            return {a: sorted(b for b in graph[a] if hops[b] < hops[a]) for a in hops}

        self._nearer = nearer

    def at(self, time: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._events, (time, next(self._order), action))

    def run_until(self, end: float) -> None:
        while self._events and self._events[0][0] <= end:
            self.now, _, action = heapq.heappop(self._events)
            action()

    def send(self, connection: Connection, packet: Sent) -> None:
        self._forward(connection.demand.source, connection, packet)

    def _forward(self, name: str, connection: Connection, packet: Sent) -> None:
        if name == connection.demand.target:
            self.arrived(packet)
        elif hops := self._nearer(connection.demand.target).get(name):
            onward = self._rng.choice(hops) if self._ecmp else hops[0]
            if connection.demand.rate_bps is None:
                onward = self._chosen.setdefault((connection.number, name), onward)
            self._transmit(name, onward, partial(self._forward, onward, connection, packet))

    def _transmit(self, name: str, onward: str, arrive: Callable[[], None]) -> None:
        spec = self._nodes[name].links[onward].spec

        def leave(departure: float | None = None) -> None:
            if not (spec.loss and self._rng.random() < spec.loss):
                self.at((departure or self.now) + spec.delay_s, arrive)

        if self._air:
            self._air.send(name, self._size, spec, False, leave)
        else:
            queue = self._queues[name, "" if self._radio else onward]
            if (departure := queue.departure(self._size, spec, self.now)) is not None:
                leave(departure)
