"""One state of a mesh, simulated with real routers."""

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import networkx as nx

from genroutd.core.base.settings import Settings
from genroutd.sim.build import build_network, link_spec
from genroutd.sim.forecast.bottleneck import Bottleneck, find_bottleneck
from genroutd.sim.links import LinkSpec
from genroutd.sim.report import DIGITS
from genroutd.topology import Map

AT_ONCE = 100
PATIENCE_S = 20.0

Pair = tuple[str, str]


class Twin(NamedTuple):
    graph: Map
    gateways: Collection[str]
    settings: Settings
    link: LinkSpec
    seed: int


class Ping(NamedTuple):
    chance: float
    round_trip_ms: float


class State(NamedTuple):
    pings: dict[Pair, Ping]  # Of the pairs that are connected.
    bottleneck: Bottleneck | None


def simulate_state(twin: Twin, pairs: Sequence[Pair]) -> State:
    """Loss spares the test packets, and their ways give the chances, so that luck has no part."""
    graph = twin.graph
    network = build_network(graph, twin.settings, seed=twin.seed, link=twin.link)
    network.converge()
    part_of = {name: i for i, part in enumerate(nx.connected_components(graph)) for name in part}
    connected = [(a, b) for a, b in pairs if a in graph and part_of[a] == part_of.get(b)]
    pings = {}
    for first in range(0, len(connected), AT_ONCE):
        some = connected[first : first + AT_ONCE]
        out, back = (
            network.deliver(ways, PATIENCE_S, spared=True)
            for ways in (some, [(b, a) for a, b in some])
        )
        for pair, there, again in zip(some, out, back, strict=True):
            hops = itertools.pairwise(there.path + again.path[1:])
            if chance := network.chance_of(there) * network.chance_of(again):
                delay_s = sum(link_spec(graph.edges[hop], twin.link).delay_s for hop in hops)
                pings[pair] = Ping(round(chance, DIGITS), round(1000 * delay_s, DIGITS))
    return State(pings, find_bottleneck(graph, twin.gateways, twin.link))
