"""The links that limit what every node can take from the gateways at once."""

from collections.abc import Collection
from math import inf
from typing import Any, NamedTuple

import networkx as nx

from genroutd.sim.build import link_spec
from genroutd.sim.links import LinkSpec
from genroutd.topology import Map

ASSUMED_RATE = 100e6  # Of a link whose rate is not known.
TCP_SHARE = 0.85  # Of a link's rate. The rest is headers, at the default MTU.
_FROM, _TO = 0, 1  # No node of a map is a number.


class Bottleneck(NamedTuple):
    links: list[tuple[str, str]]  # Each from the gateways' side.
    behind: list[str]
    each_bps: float


def served(graph: Map, gateways: Collection[str]) -> set[str]:
    """Return the nodes that have a way to a gateway."""
    parts = nx.connected_components(graph)
    return {name for part in parts if not part.isdisjoint(gateways) for name in part}


def find_bottleneck(graph: Map, gateways: Collection[str], link: LinkSpec) -> Bottleneck | None:
    """Find the set of nodes whose links inward give each of them least, by Dinkelbach's method."""
    behind = takers = served(graph, gateways).difference(gateways)
    if not takers:
        return None
    flows: nx.DiGraph[Any] = nx.DiGraph()
    flows.add_edges_from((_FROM, name) for name in gateways if name in graph)
    for a, b, attributes in graph.to_directed(as_view=True).edges(data=True):
        spec = link_spec(attributes, link, a)
        rate = ASSUMED_RATE if spec.rate_bps == inf else spec.rate_bps
        flows.add_edge(a, b, capacity=round(rate * (1 - spec.loss) * TCP_SHARE))
    found = None
    while behind:
        cut = sorted((a, b) for b in behind for a in graph[b] if a not in behind)
        each = sum(flows.edges[ends]["capacity"] for ends in cut) // len(behind)
        if found and each >= found.each_bps:
            break
        found = Bottleneck(cut, sorted(behind), each)
        flows.add_edges_from(((name, _TO) for name in takers), capacity=max(each - 1, 0))
        behind = _starved(flows) & takers
    return found


def _starved(flows: "nx.DiGraph[Any]") -> set[Any]:
    _, (_, starved) = nx.minimum_cut(flows, _FROM, _TO)
    return set(starved)
