"""Multicast's link transmissions beside a shortest-path tree, unicast and flooding."""

import itertools
import random
from collections import Counter
from ipaddress import IPv6Address
from typing import TYPE_CHECKING, Any

import networkx as nx

from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.experiments.spread import draw_spreads, mean_of, spread_of
from genroutd.experiments.study import Study
from genroutd.sim.build import build_network
from genroutd.sim.network import Network
from genroutd.sim.state import state_bytes
from genroutd.topology import Map

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCHEMES = ("lineage", "drift")
SIZES = (2, 5, 10, 20)
GROUPS_A_SIZE = 20
CROWD, CROWD_SIZE = 1000, 10
QUIET_S = 0.5  # With no data on any link for so long, every copy has arrived.
WAYS = ("patterns", "unicast", "flooding")
_FIRST_GROUP = IPv6Address("ff05::1:0:0")

Groups = dict[IPv6Address, list[str]]


def run(study: Study) -> dict[str, Any]:
    whole = study.graph("geometric:100")
    graph = whole.subgraph(max(nx.connected_components(whole), key=len)).copy()
    if len(graph) <= CROWD_SIZE:
        raise InputError(f"the experiment needs more than {CROWD_SIZE} connected nodes")
    seeds = study.seeds_or(5)
    settings = [study.settings.updated({"scheme": scheme}) for scheme in SCHEMES]
    results = study.map(measure, [(graph, one, seed) for one in settings for seed in seeds])
    cases: dict[tuple[str, int, int], list[dict[str, Any]]] = {}
    for row in (row for result in results for row in result["rows"]):
        cases.setdefault((row["scheme"], row["members"], row["groups"]), []).append(row)
    rows = [
        dict(zip(("scheme", "members", "groups"), case, strict=True))
        | {key: mean_of(runs, key) for key in ("exactly_once", "tree_links", *WAYS)}
        | {"patterns_worst_seed": max(run["patterns"] for run in runs)}
        | {"spread": {way: spread_of(runs, way) for way in WAYS}}
        for case, runs in cases.items()
    ]
    states = ("transit_state_1_group_bytes", "transit_state_1000_groups_bytes")
    return {"rows": rows, "seeds": len(seeds)} | {key: mean_of(results, key) for key in states}


def measure(graph: Map, settings: Settings, seed: int) -> dict[str, Any]:
    network, rng = build_network(graph, settings, seed=seed), random.Random(f"groups {seed}")
    network.converge()
    names, numbers = list(graph), itertools.count()

    def draw_groups(size: int, count: int) -> Groups:
        return {_FIRST_GROUP + next(numbers): rng.sample(names, size) for _ in range(count)}

    result = _transit_state(network, rng.sample(names, CROWD_SIZE))
    few = {size: draw_groups(size, GROUPS_A_SIZE) for size in SIZES if size < len(names)}
    groups = {group: members for some in few.values() for group, members in some.items()}
    _join(network, groups)
    rows = [_send(network, graph, some, rng) | {"groups": len(groups)} for some in few.values()]
    # Fuller summaries match more groups by chance.
    _join(network, few[CROWD_SIZE] | draw_groups(CROWD_SIZE, CROWD - GROUPS_A_SIZE))
    rows.append(_send(network, graph, few[CROWD_SIZE], rng) | {"groups": CROWD})
    return result | {"rows": [row | {"scheme": settings.scheme} for row in rows]}


def _join(network: Network, groups: Groups) -> None:
    joined: dict[str, list[IPv6Address]] = {name: [] for name in network.nodes}
    for group, members in groups.items():
        for name in members:
            joined[name].append(group)
    for name, its_groups in joined.items():
        with network.acting(name) as (router, now):
            router.multicast.listen(its_groups, now)
    network.converge()


def _transit_state(network: Network, members: list[str]) -> dict[str, Any]:
    """Measure the node with the most links, of those that are not members."""
    others = (node for name, node in network.nodes.items() if name not in members)
    router = max(others, key=lambda node: len(node.links)).router
    assert router
    sizes = []
    for count in (1, CROWD):
        _join(network, {_FIRST_GROUP - number: members for number in range(1, count + 1)})
        sizes.append(state_bytes(router))
    return {"transit_state_1_group_bytes": sizes[0], "transit_state_1000_groups_bytes": sizes[1]}


def _send(network: Network, graph: Map, groups: Groups, rng: random.Random) -> dict[str, float]:
    """Send to each group from outside it. Each way's cost is a multiple of the tree's."""
    sources = {g: rng.choice([n for n in graph if n not in groups[g]]) for g in groups}
    journeys = {group: network.send(source, group) for group, source in sources.items()}
    sent = -1
    while sent < network.counters["data_bytes"]:
        sent = network.counters["data_bytes"]
        network.run_for(QUIET_S)
    sums: Counter[str] = Counter()
    for group, members in groups.items():
        paths = nx.single_source_shortest_path(graph, sources[group])
        sums["tree"] += len({node for member in members for node in paths[member]}) - 1
        sums["unicast"] += sum(len(paths[member]) - 1 for member in members)
        sums["flooding"] += 2 * graph.number_of_edges() - len(graph) + 1
        sums["patterns"] += journeys[group].transmissions
        sums["once"] += sorted(v.node for v in journeys[group].deliveries) == sorted(members)
    return {way: sums[way] / sums["tree"] for way in WAYS} | {
        "members": len(members),
        "exactly_once": sums["once"] / len(groups),
        "tree_links": sums["tree"] / len(groups),
    }


def draw(result: dict[str, Any], figure: "Figure") -> None:
    axes = figure.subplots()
    series = [("patterns", scheme, f"patterns, {scheme}") for scheme in SCHEMES]
    series += [(way, SCHEMES[0], way) for way in WAYS[1:]]
    for index, (way, scheme, label) in enumerate(series):
        rows = [row for row in result["rows"] if row["scheme"] == scheme and row["groups"] < CROWD]
        spreads = [row["spread"][way] for row in rows]
        aside = 0.15 * (scheme != SCHEMES[0])  # Or one scheme would hide the other.
        draw_spreads(axes, [row["members"] + aside for row in rows], spreads, index, label)
    axes.axhline(1, color="grey", linestyle=":", label="shortest-path tree")
    axes.set_yscale("log")
    axes.set_xticks(SIZES)
    axes.set_xlabel("members of the group (bars span the seeds)")
    axes.set_ylabel("link transmissions, over the tree's")
    axes.legend()
