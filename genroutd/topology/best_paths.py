"""What the best paths of a lossy map would deliver: the yardstick for any router on it.

A link may have `loss`, and `loss_from` with each sender's own. No frame is sent twice.
"""

import functools
import math
import random
from collections.abc import Callable, Mapping
from typing import Any

import networkx as nx

from genroutd.topology.builder import Map

HOPELESS = 0.2  # A link that carries a smaller share of round trips.
USABLE = 0.5  # A pair whose best path answers at least this share of its pings.

_MAX_CACHED = 2_000_000  # Figures, of all the sources that one cache holds.
_ROUNDING = 1e-9  # 1 - 0.8 is a little under 0.2.
_USABLE_COST = -math.log(USABLE - _ROUNDING)


def _kept(attributes: Mapping[str, Any], sender: str) -> float:
    return 1 - float(attributes.get("loss_from", {}).get(sender, attributes.get("loss") or 0))


def round_trip_chance(attributes: Mapping[str, Any]) -> float:
    """Return the chance that a frame crosses a link, and that its answer comes back."""
    losses = [*attributes.get("loss_from", {}).values(), *[attributes.get("loss") or 0] * 2]
    return float((1 - losses[0]) * (1 - losses[1]))


def is_hopeless(attributes: Mapping[str, Any]) -> bool:
    return round_trip_chance(attributes) < HOPELESS - _ROUNDING


def is_usable(chance: float) -> bool:
    return chance >= USABLE - _ROUNDING


def sound_graph(graph: Map) -> Map:
    """Return a copy with all the nodes, and without the hopeless links."""
    sound = graph.copy()
    sound.remove_edges_from((a, b) for a, b, link in graph.edges(data=True) if is_hopeless(link))
    return sound


def weakly_linked(graph: Map) -> list[str]:
    """Return the nodes outside the largest sound part of their component."""
    sound = sound_graph(graph)
    weak: set[str] = set()
    for component in nx.connected_components(graph):
        parts: list[set[str]] = list(nx.connected_components(sound.subgraph(component)))
        weak |= component - min(parts, key=lambda part: (-len(part), min(part)))
    return sorted(weak)


class BestPaths:
    """The best paths of a graph as it is now. Later changes to the graph are not seen."""

    def __init__(self, graph: Map) -> None:
        self._round_trips = _costs(graph, lambda link, _: round_trip_chance(link))
        cached = functools.lru_cache(maxsize=max(1, _MAX_CACHED // max(1, len(graph))))
        self._both_ways = cached(functools.partial(_chances, self._round_trips))
        self._one_way = cached(functools.partial(_chances, _costs(graph, _kept)))
        self._usable_from = cached(
            functools.partial(_chances, self._round_trips, cutoff=_USABLE_COST)
        )

    def chance(self, source: str, target: str) -> float:
        """Return the share of pings that the best path answers, taken there and back."""
        return self._both_ways(source).get(target, 0.0)

    def one_way(self, source: str, target: str) -> float:
        """Return the share of packets that the best directed path delivers."""
        return self._one_way(source).get(target, 0.0)

    def usable_pairs(self, count: int, rng: random.Random) -> list[tuple[str, str]]:
        """Draw ordered usable pairs, all equally likely, with repeats. Empty if there is none."""
        near: nx.Graph[str] = nx.Graph(
            (a, b)
            for a, b, link in self._round_trips.edges(data=True)
            if link["weight"] <= _USABLE_COST
        )
        # A usable path has only usable links, so few draws within their components are refused.
        parts = sorted(sorted(part) for part in nx.connected_components(near))
        weights = [len(part) * (len(part) - 1) for part in parts]
        pairs: list[tuple[str, str]] = []
        while parts and len(pairs) < count:
            for part in rng.choices(parts, weights, k=count - len(pairs)):
                source, target = rng.sample(part, 2)
                if target in self._usable_from(source):
                    pairs.append((source, target))
        return pairs


def _costs(graph: Map, chance: Callable[[Mapping[str, Any], str], float]) -> "nx.DiGraph[str]":
    """Chances multiply along a path, so their logarithms add up as Dijkstra needs."""
    costs: nx.DiGraph[str] = nx.DiGraph()
    costs.add_nodes_from(graph)
    for a, b, link in graph.edges(data=True):
        for sender, receiver in (a, b), (b, a):
            if a != b and (kept := chance(link, sender)) > 0:
                costs.add_edge(sender, receiver, weight=-math.log(kept))
    return costs


def _chances(
    costs: "nx.DiGraph[str]", source: str, cutoff: float | None = None
) -> dict[str, float]:
    lengths = nx.single_source_dijkstra_path_length(costs, source, cutoff)
    return {name: math.exp(-length) for name, length in lengths.items()}
