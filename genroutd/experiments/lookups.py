"""The links that a look-up crosses, beside the length of the path to what it finds."""

import random
from typing import TYPE_CHECKING, Any

import networkx as nx

from genroutd.core.base.patterns import node_pattern
from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.experiments.spread import median_and_worst
from genroutd.experiments.study import Study
from genroutd.sim.build import build_network
from genroutd.sim.survey import draw_pairs
from genroutd.topology import Map
from genroutd.wire.lookups import Answer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAIRS = 300
SETTLE_S = 4.0
FIGURES = {"answered": min, "hops": max, "path_hops": max, "hops_over_path": max}


def run(study: Study) -> dict[str, Any]:
    graph, seeds = study.graph("geometric:200"), study.seeds_or(5)
    if not graph.edges:
        raise InputError("the experiment needs a map with a link")
    runs = study.map(measure, [(graph, study.settings, seed) for seed in seeds])
    rows = [median_and_worst(runs, key, worst) for key, worst in FIGURES.items()]
    return {"rows": rows, "seeds": len(seeds), "nodes": len(graph), "runs": runs}


def measure(graph: Map, settings: Settings, seed: int) -> dict[str, Any]:
    network = build_network(graph, settings, seed=seed)
    network.converge()
    network.run_for(SETTLE_S)
    pairs = draw_pairs(network.components(), PAIRS, random.Random(f"pairs {seed}"))
    answers: list[Answer] = []
    before = network.router_counters()["lookups_passed"]
    for source, target in pairs:
        with network.acting(source) as (router, now):
            router.advance(now)
            pattern = node_pattern(network.nodes[target].node_id)
            router.directory.ask(pattern, answered=answers.append)
    network.run_until(lambda: len(answers) == len(pairs), SETTLE_S)
    hops = network.router_counters()["lookups_passed"] - before
    path_hops = sum(len(nx.bidirectional_shortest_path(graph, *pair)) - 1 for pair in pairs)
    return {
        "answered": len(answers) / len(pairs),
        "hops": hops / len(pairs),
        "path_hops": path_hops / len(pairs),
        "hops_over_path": hops / path_hops,
    }


def draw(result: dict[str, Any], figure: "Figure") -> None:
    axes, runs = figure.subplots(), result["runs"]
    axes.scatter([one["path_hops"] for one in runs], [one["hops"] for one in runs])
    axes.axline((0, 0), slope=1, color="grey", linestyle=":")
    axes.set_xlabel("mean hops of the shortest path; a point for each seed")
    axes.set_ylabel("mean links that a look-up crosses")
