"""An operator's questions. The graph alone picks the likeliest failures, and each is simulated."""

import math
import random
from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import networkx as nx

from genroutd.errors import InputError
from genroutd.sim.forecast.bottleneck import find_bottleneck, served
from genroutd.sim.forecast.trial import Pair, State, Twin, simulate_state
from genroutd.sim.parallel import run_all
from genroutd.sim.survey import draw_pairs
from genroutd.topology import Map
from genroutd.topology.best_paths import round_trip_chance, sound_graph

MAX_NODES = 5000
NODES_TO_SIMULATE = 240  # For each of links and nodes, so that a small mesh has all tried.
MOST_SOURCES = 200  # Of the shortest paths by which the busiest links and nodes are found.
_COST_OF_LOSS = 10  # In hops, as routers weigh it, roughly.

Failure = tuple[str, ...]  # A node, or the ends of a link.
Row = dict[str, Any]


class NewLink(NamedTuple):
    a: str
    b: str
    attributes: dict[str, float]


def forecast(
    twin: Twin, new_links: Sequence[NewLink], top: int, pairs: int, jobs: int | None = None
) -> Row:
    if len(twin.graph) > MAX_NODES:
        raise InputError(f"a forecast takes at most {MAX_NODES:,} nodes, not {len(twin.graph):,}")
    graph = sound_graph(twin.graph)
    twin = twin._replace(graph=graph)
    parts = sorted(sorted(part) for part in nx.connected_components(graph))
    if not (sample := draw_pairs(parts, pairs, random.Random(twin.seed))):
        raise InputError("the map has no two nodes that a usable link joins")
    failures = _likeliest(twin, max(top, NODES_TO_SIMULATE // len(graph))) if top else []
    changed = [*(_without(graph, one) for one in failures), *(_with(graph, w) for w in new_links)]
    asked = [*sample, *((link.a, link.b) for link in new_links)]
    calls = [(twin._replace(graph=one), asked) for one in (graph, *changed)]
    today, *states = run_all(simulate_state, calls, jobs, "forecast")
    tried = iter(zip(changed, states, strict=True))
    hurts = [_failure(twin, sample, today, one, *next(tried)) for one in failures]
    hurts.sort(key=lambda row: _hurt(row, len(graph)), reverse=True)
    return {
        "today": _figures(today, sample),
        "bottleneck": today.bottleneck and today.bottleneck._asdict(),
        "links": [row for row in hurts if len(row["failed"]) == 2][:top],
        "nodes": [row for row in hurts if len(row["failed"]) == 1][:top],
        "new_links": [_gain(graph, sample, today, link, *next(tried)) for link in new_links],
    }


def _without(graph: Map, failure: Failure) -> Map:
    left = graph.copy()
    if len(failure) == 1:
        left.remove_node(*failure)
    else:
        left.remove_edge(*failure)
    return left


def _with(graph: Map, link: NewLink) -> Map:
    """It takes the place of any link that the two have."""
    more = graph.copy()
    more.remove_edges_from([(link.a, link.b)])
    more.add_edge(link.a, link.b, **link.attributes)
    return more


def _likeliest(twin: Twin, count: int) -> list[Failure]:
    """Return so many links, and as many nodes, by the share of the best paths that cross them."""
    weighed: Map = nx.Graph()
    weighed.add_weighted_edges_from(
        (a, b, 1 - _COST_OF_LOSS * math.log(round_trip_chance(link)))
        for a, b, link in twin.graph.edges(data=True)
    )
    sources = min(MOST_SOURCES, len(weighed))
    how: Row = {"k": sources, "weight": "weight", "seed": twin.seed}
    use: Counter[Any] = Counter(nx.edge_betweenness_centrality(weighed, **how))
    use.update({(name,): v for name, v in nx.betweenness_centrality(weighed, **how).items()})
    # What has no way round hurts by all that crosses it, and the rest by much less.
    only_ways = {*map(frozenset, nx.bridges(weighed))}
    only_ways |= {frozenset([name]) for name in nx.articulation_points(weighed)}
    ranked = sorted(use, key=lambda one: -use[one] * (4 if frozenset(one) in only_ways else 1))
    narrow = find_bottleneck(twin.graph, twin.gateways, twin.link)
    special = [*((name,) for name in sorted(twin.gateways)), *(narrow.links if narrow else ())]
    chosen = [
        tuple(sorted(one))
        for size in (2, 1)
        for some in (ranked, special)
        for one in [one for one in some if len(one) == size][:count]
    ]
    return list(dict.fromkeys(chosen))


def _connected_pairs(graph: Map, but: Failure) -> int:
    sizes = (len(part.difference(but)) for part in nx.connected_components(graph))
    return sum(size * (size - 1) for size in sizes)


def _figures(state: State, pairs: Iterable[Pair]) -> Row:
    pings = [state.pings[pair] for pair in pairs if pair in state.pings]
    return {
        "answered": round(fmean(ping.chance for ping in pings), 4) if pings else 0.0,
        "round_trip_ms": round(fmean(ping.round_trip_ms for ping in pings), 2) if pings else None,
        "each_bps": state.bottleneck and state.bottleneck.each_bps,
    }


def _failure(
    twin: Twin, sample: list[Pair], today: State, failure: Failure, left: Map, state: State
) -> Row:
    graph, dead = twin.graph, failure if len(failure) == 1 else ()
    still = [pair for pair in sample if pair in state.pings]
    before, after = _figures(today, still), _figures(state, still)
    kept = _connected_pairs(left, dead) / (_connected_pairs(graph, dead) or 1)
    kept *= after["answered"] / (before["answered"] or 1)
    if twin.gateways:
        had, has = (served(one, twin.gateways) for one in (graph, left))
    else:
        had = set(nx.node_connected_component(graph, failure[0]))
        has = max((part & had for part in nx.connected_components(left)), key=len, default=set())
    return {
        "failed": failure,
        "cut_off": sorted(had - has - {*dead}),
        "pings_lost": round(max(1 - kept, 0), 3),
        **after,
        "added_ms": round((after["round_trip_ms"] or 0) - (before["round_trip_ms"] or 0), 2),
    }


def _hurt(row: Row, nodes: int) -> tuple[float, ...]:
    lost = max(row["pings_lost"], len(row["cut_off"]) / nodes)
    return round(lost, 2), -(row["each_bps"] or 0), row["added_ms"], lost


def _gain(
    graph: Map, sample: list[Pair], today: State, link: NewLink, more: Map, state: State
) -> Row:
    ends = link.a, link.b
    return {
        "link": ends,
        **_figures(state, sample),
        "between": {
            when: its.pings[ends]._asdict() if ends in its.pings else None
            for when, its in (("before", today), ("after", state))
        },
        "bridges_relieved": len(
            {*map(frozenset, nx.bridges(graph))} - {*map(frozenset, nx.bridges(more))}
        ),
    }
