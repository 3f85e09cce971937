"""How near the holder is that anycast finds, and how soon a flow leaves one that dies."""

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
from genroutd.sim.traffic import Journey
from genroutd.topology import Map

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCHEMES = ("lineage", "drift")
COUNTS = (2, 5, 10)
ADDRESSES_A_COUNT = 4
SOURCES = 25  # For each address.
PACKET_GAP_S = 0.05
PATIENCE_S = 20.0
FIGURES = ("delivered", "nearest", "distance_ratio", "path_ratio", "any_holder_ratio")
_FIRST_ADDRESS = IPv6Address("fd00:a::1")

Holders = dict[IPv6Address, list[str]]


def run(study: Study) -> dict[str, Any]:
    whole = study.graph("geometric:100")
    graph = whole.subgraph(max(nx.connected_components(whole), key=len)).copy()
    if len(graph) <= COUNTS[0]:
        raise InputError(f"the experiment needs more than {COUNTS[0]} connected nodes")
    seeds = study.seeds_or(5)
    settings = [study.settings.updated({"scheme": scheme}) for scheme in SCHEMES]
    results = study.map(measure, [(graph, one, seed) for one in settings for seed in seeds])
    cases: dict[tuple[str, int], list[dict[str, Any]]] = {}
    for row in (row for result in results for row in result["rows"]):
        cases.setdefault((row["scheme"], row["holders"]), []).append(row)
    rows = [
        {"scheme": scheme, "holders": count}
        | {key: mean_of(runs, key) for key in FIGURES}
        | {"spread": {key: spread_of(runs, key) for key in FIGURES}}
        for (scheme, count), runs in cases.items()
    ]
    moves = spread_of(results, "failover_s")
    return {
        "rows": rows,
        "seeds": len(seeds),
        "failover_mean_s": moves and moves["mean"],
        "failover_worst_s": moves and moves["max"],
    }


def measure(graph: Map, settings: Settings, seed: int) -> dict[str, Any]:
    rng, names = random.Random(f"holders {seed}"), list(graph)
    counts = [count for count in COUNTS if count < len(names)]
    holders = {
        _FIRST_ADDRESS + number: rng.sample(names, count)
        for number, count in enumerate(counts * ADDRESSES_A_COUNT)
    }
    node_settings = {
        name: settings.updated({"anycast": [str(a) for a in holders if name in holders[a]]})
        for name in names
    }
    network = build_network(graph, settings, seed=seed, node_settings=node_settings)
    network.converge()
    rows = [
        _send(network, graph, {a: h for a, h in holders.items() if len(h) == count}, rng)
        | {"scheme": settings.scheme, "holders": count}
        for count in counts
    ]
    return {"rows": rows, "failover_s": _fail_over(network, graph, holders, rng)}


def _send(network: Network, graph: Map, holders: Holders, rng: random.Random) -> dict[str, Any]:
    """Each ratio is a sum of hops, over the sum of the hops to the truly nearest holders."""
    sums: Counter[str] = Counter()
    for address, names in holders.items():
        hops = {name: nx.single_source_shortest_path_length(graph, name) for name in names}
        others = [name for name in graph if name not in names]
        journeys = [network.send(s, address) for s in rng.sample(others, min(SOURCES, len(others)))]
        _await(network, journeys)
        sums["sent"] += len(journeys)
        for journey in (journey for journey in journeys if journey.delivered):
            distances = {name: hops[name][journey.source] for name in names}
            sums["delivered"] += 1
            sums["least"] += min(distances.values())
            sums["nearest"] += distances[journey.path[-1]] == min(distances.values())
            sums["distance_ratio"] += distances[journey.path[-1]]
            sums["path_ratio"] += len(journey.path) - 1
            sums["any_holder_ratio"] += distances[rng.choice(names)]
    shares = {key: sums[key] / sums["sent"] for key in FIGURES[:2]}
    return shares | {
        key: sums[key] / sums["least"] if sums["least"] else None for key in FIGURES[2:]
    }


def _await(network: Network, journeys: list[Journey]) -> bool:
    return network.run_until(lambda: all(one.delivered for one in journeys), PATIENCE_S)


def _fail_over(network: Network, graph: Map, holders: Holders, rng: random.Random) -> float | None:
    """Kill a flow's holder, with no word and no loss of carrier, and time the move to another."""
    for address, names in holders.items():
        source = rng.choice([name for name in graph if name not in names])
        for _ in range(int((1 + rng.random()) / PACKET_GAP_S)):
            network.run_for(PACKET_GAP_S)
            last = network.send(source, address)
        if not _await(network, [last]):
            continue
        rest = nx.restricted_view(graph, [last.path[-1]], [])
        if nx.node_connected_component(rest, source).isdisjoint(names):
            continue
        network.kill(last.path[-1])
        died = network.now
        journeys = [network.send(source, address)]
        while network.now < died + PATIENCE_S and not any(j.delivered for j in journeys):
            network.run_for(PACKET_GAP_S)
            journeys.append(network.send(source, address))
        return min((v.time for j in journeys for v in j.deliveries), default=network.now) - died
    return None


def draw(result: dict[str, Any], figure: "Figure") -> None:
    axes = figure.subplots()
    series = [("distance_ratio", scheme, scheme) for scheme in SCHEMES]
    series.append(("any_holder_ratio", SCHEMES[0], "a holder chosen at random"))
    for index, (key, scheme, label) in enumerate(series):
        rows = [row for row in result["rows"] if row["scheme"] == scheme]
        spreads = [row["spread"][key] for row in rows]
        draw_spreads(axes, [row["holders"] for row in rows], spreads, index, label)
    axes.axhline(1, color="grey", linestyle=":", label="the truly nearest")
    axes.set_xticks(COUNTS)
    axes.set_xlabel("holders of the address (bars span the seeds)")
    axes.set_ylabel("distance to the chosen holder, over the least")
    axes.legend()
