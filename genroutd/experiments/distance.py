"""The error of the distance that addresses give, and how well it ranks replicas."""

import random
import statistics
from collections import Counter
from math import inf
from typing import TYPE_CHECKING, Any

import networkx as nx

from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.experiments.study import Study
from genroutd.sim.build import build_network
from genroutd.sim.network import Network
from genroutd.topology import Map

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCHEMES = ("lineage", "drift")
SOURCES = 40
REPLICAS = 5
PATIENCE_S = 30.0

Ranking = list[tuple[int, float]]  # One source's replicas: true hops, and the estimate.


def run(study: Study) -> dict[str, Any]:
    whole = study.graph("geometric:100")
    graph = whole.subgraph(max(nx.connected_components(whole), key=len)).copy()
    if len(graph) < 2:
        raise InputError("the experiment needs a map with a link")
    seeds = study.seeds_or(5)
    # The truth is in hops, so every link must keep the cost of one.
    settings = [study.settings.updated({"scheme": s, "reflect_traffic": False}) for s in SCHEMES]
    calls = [(graph, one, seed) for one in settings for seed in seeds]
    rankings: dict[str, list[Ranking]] = {scheme: [] for scheme in SCHEMES}
    for call, result in zip(calls, study.map(measure, calls), strict=True):
        rankings[call[1].scheme] += result
    rows = [{"scheme": scheme} | _summarise(rankings[scheme]) for scheme in SCHEMES]
    return {"rows": rows, "seeds": len(seeds), "replicas": min(REPLICAS, len(graph) - 1)}


def measure(graph: Map, settings: Settings, seed: int) -> list[Ranking]:
    network, rng = build_network(graph, settings, seed=seed), random.Random(f"replicas {seed}")
    network.converge()
    rankings = []
    for source in rng.sample(list(graph), min(SOURCES, len(graph))):
        hops = nx.single_source_shortest_path_length(graph, source)
        replicas = rng.sample([n for n in graph if n != source], min(REPLICAS, len(graph) - 1))
        pairs = zip(replicas, estimates(network, source, replicas), strict=True)
        rankings.append([(hops[name], d) for name, d in pairs if d is not None and d < inf])
    return [ranking for ranking in rankings if ranking]


def estimates(network: Network, source: str, replicas: list[str]) -> list[float | None]:
    ips = [network.node(name).ip.packed for name in replicas]

    def ask() -> list[float | None]:
        with network.acting(source) as (router, now):
            return [router.prefixes.distances.distance(ip, now) for ip in ips]

    with network.acting(source) as (router, now):
        for ip in ips:
            router.prefixes.distances.look_up(ip, now)
    end = network.now + PATIENCE_S
    while None in (found := ask()) and network.now < end:
        network.run_for(0.02)
    return found


def _summarise(rankings: list[Ranking]) -> dict[str, Any]:
    pairs = [pair for ranking in rankings for pair in ranking]
    errors = sorted(abs(estimate - true) for true, estimate in pairs)
    firsts = [(min(ranking, key=lambda pair: pair[1])[0], min(ranking)[0]) for ranking in rankings]
    return {
        "pairs": len(pairs),
        "exact": errors.count(0) / len(pairs),
        "relative_error": sum(errors) / sum(true for true, _ in pairs),
        "mean_error_hops": statistics.fmean(errors),
        "p99_error_hops": errors[int(0.99 * len(errors))],
        "first_is_nearest": sum(first == least for first, least in firsts) / len(firsts),
        "first_distance_ratio": sum(f for f, _ in firsts) / sum(least for _, least in firsts),
        "points": [[*pair, count] for pair, count in sorted(Counter(pairs).items())],
    }


def draw(result: dict[str, Any], figure: "Figure") -> None:
    panels = figure.subplots(1, len(result["rows"]), sharex=True, sharey=True, squeeze=False)[0]
    for index, (axes, row) in enumerate(zip(panels, result["rows"], strict=True)):
        true, estimated, counts = zip(*row["points"], strict=True)
        areas = [4 + 1500 * count / row["pairs"] for count in counts]
        axes.scatter(true, estimated, areas, color=f"C{index}", alpha=0.6, linewidths=0)
        axes.axline((0, 0), slope=1, color="grey", linestyle=":")
        axes.set_title(f"{row['scheme']}: error {row['relative_error']:.1%}")
        axes.set_xlabel("true distance (hops)")
    panels[0].set_ylabel("distance from addresses (area: pairs)")
