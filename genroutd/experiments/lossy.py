"""Pings on a map with its measured losses, beside what the best paths would answer."""

import itertools
import math
import random
import statistics
from typing import TYPE_CHECKING, Any

from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.experiments.spread import median_and_worst
from genroutd.experiments.study import Study
from genroutd.sim.build import build_network
from genroutd.sim.network import Network
from genroutd.sim.survey import ANSWER_WITHIN_S
from genroutd.sim.traffic import Journey
from genroutd.topology import Map, quality_as_loss
from genroutd.topology.best_paths import BestPaths, weakly_linked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PINGS = 2000
PINGS_A_SECOND = 400
REST_S = 20.0
IDLE_S = 30.0
# Each figure's worst is its least or its most.
FIGURES = {
    "convergence_s": max,
    "of_best": min,
    "path_of_best": min,
    "idle_bytes_s": max,
    "idle_readdressed": max,
}


def run(study: Study) -> dict[str, Any]:
    graph = quality_as_loss(study.graph("geometric:100"))
    if study.topology is None:
        rng = random.Random("lossy")
        for *_, link in graph.edges(data=True):
            link["loss"] = rng.random() ** 4
    seeds = study.seeds_or(5)
    runs = study.map(measure, [(graph, study.settings, seed) for seed in seeds])
    rows = [median_and_worst(runs, key, worst) for key, worst in FIGURES.items()]
    return {
        "rows": rows,
        "seeds": len(seeds),
        "weakly_linked": len(weakly_linked(graph)),
        "runs": runs,
    }


def measure(graph: Map, settings: Settings, seed: int) -> dict[str, Any]:
    """Ping usable pairs from the moment of convergence, and then leave the mesh idle."""
    network, best = build_network(graph, settings, seed=seed), BestPaths(graph)
    pairs = best.usable_pairs(PINGS, random.Random(f"pairs {seed}"))
    if not pairs:
        raise InputError("no pair of this map has a path that answers half of its pings")
    convergence_s, pings = network.converge(), []
    for pair in pairs:
        pings.append(network.ping(*pair))
        network.run_for(1 / PINGS_A_SECOND)
    network.run_for(REST_S)
    sent, readdressed = network.counters["control_bytes"], network.router_counters()["readdressed"]
    network.run_for(IDLE_S)
    answered = [ping for ping in pings if (ping.rtt_s or math.inf) <= ANSWER_WITHIN_S]
    return {
        "convergence_s": convergence_s,
        "of_best": len(answered) / sum(best.chance(*pair) for pair in pairs),
        # The same without the luck of the draw, but blind to pings that were lost in other ways.
        "path_of_best": statistics.fmean(
            _chance(network, ping)
            * _chance(network, ping.reply)
            / best.chance(ping.source, ping.target)
            for ping in answered
            if ping.reply
        ),
        "idle_bytes_s": (network.counters["control_bytes"] - sent) / IDLE_S / len(graph),
        "idle_readdressed": network.router_counters()["readdressed"] - readdressed,
    }


def _chance(network: Network, journey: Journey) -> float:
    path = journey.path
    links = (network.nodes[a].links[b] for a, b in itertools.pairwise(path))
    return math.prod(1 - link.spec.loss for link in links)


def draw(result: dict[str, Any], figure: "Figure") -> None:
    axes, runs = figure.subplots(), result["runs"]
    axes.scatter([one["convergence_s"] for one in runs], [one["of_best"] for one in runs])
    axes.axhline(1, color="grey", linestyle=":")
    axes.set_xlabel("convergence (s); a point for each seed")
    axes.set_ylabel("pings answered, over the best paths'")
