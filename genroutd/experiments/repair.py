"""What one cut link or one new leaf costs the whole mesh, and the stretch after many changes."""

import random
import statistics
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.experiments.spread import median_and_worst
from genroutd.experiments.study import Study
from genroutd.sim.build import build_network
from genroutd.sim.network import Network
from genroutd.sim.report import packet_figures
from genroutd.sim.survey import Survey
from genroutd.topology import Map

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROUNDS = 100  # Of a cut, a join and a mend.
SHARE_DOWN = 0.02  # The most links that are cut at one time.
AFTERMATH_S = 2.0  # Longer than anything that a converged router puts off.
PAIRS = 1000
# Hellos this rare leave no idle bytes worth taking out. Those of a new link still count.
STILL = {"hello_interval": 600}
REST_S = 210.0
FIGURES = {
    "cut_bytes": max,
    "cut_readdressed": max,
    "join_bytes": max,
    "mend_bytes": max,
    "stretch": max,
    "delivered": min,
    "epochs": max,
}


def run(study: Study) -> dict[str, Any]:
    graph, seeds = study.graph("geometric:100"), study.seeds_or(5)
    if not graph.edges:
        raise InputError("the experiment needs a map with a link")
    runs = study.map(measure, [(graph, study.settings.updated(STILL), seed) for seed in seeds])
    rows = [median_and_worst(runs, key, worst) for key, worst in FIGURES.items()]
    return {"rows": rows, "seeds": len(seeds), "changes": 3 * ROUNDS, "runs": runs}


def measure(graph: Map, settings: Settings, seed: int, rounds: int = ROUNDS) -> dict[str, Any]:
    network, rng = build_network(graph, settings, seed=seed), random.Random(f"changes {seed}")
    network.converge()
    network.run_for(REST_S)
    epochs, names, up = network.router_counters()["epochs"], list(graph), list(graph.edges)
    down: deque[tuple[str, str]] = deque()
    cuts, joins, mends = [], [], []
    for number in range(rounds):
        down.append(up.pop(rng.randrange(len(up))))
        cuts.append(_cost(network, partial(network.cut, *down[-1])))
        joins.append(_cost(network, partial(_join, network, f"leaf {number}", rng.choice(names))))
        if len(down) > SHARE_DOWN * graph.number_of_edges():
            up.append(down.popleft())
            mends.append(_cost(network, partial(network.heal, *up[-1])))
    while len(cuts + joins + mends) < 3 * rounds:
        mends.append(_cost(network, partial(network.heal, *down.popleft())))
    survey = Survey(network, seed)
    survey.at_rest(PAIRS)
    figures = packet_figures(survey.records())
    return {
        "cut_bytes": statistics.fmean(size for size, _ in cuts),
        "cut_readdressed": statistics.fmean(nodes for _, nodes in cuts),
        "join_bytes": statistics.fmean(size for size, _ in joins),
        "mend_bytes": statistics.fmean(size for size, _ in mends),
        "stretch": figures["stretch"],
        "delivered": figures["delivered"],
        "epochs": network.router_counters()["epochs"] - epochs,
        "each_cut_bytes": sorted(size for size, _ in cuts),
    }


def _join(network: Network, name: str, neighbour: str) -> None:
    network.add_node(name)
    network.add_link(name, neighbour)


def _cost(network: Network, change: Callable[[], None]) -> tuple[int, int]:
    """Return the bytes that all nodes send for a change, and how many get a new address."""
    routers = [node.router for node in network.nodes.values() if node.router]
    before = [router.views.current and router.views.current.own for router in routers]
    sent = network.counters["control_bytes"]
    change()
    network.converge()
    network.run_for(AFTERMATH_S)
    after = (router.views.current and router.views.current.own for router in routers)
    readdressed = sum(old != new for old, new in zip(before, after, strict=True))
    return network.counters["control_bytes"] - sent, readdressed


def draw(result: dict[str, Any], figure: "Figure") -> None:
    axes = figure.subplots()
    for one in result["runs"]:
        sizes = one["each_cut_bytes"]
        axes.step(sizes, [(rank + 1) / len(sizes) for rank in range(len(sizes))], where="post")
    axes.set_xscale("symlog", linthresh=1000)
    axes.set_xlabel("bytes that the whole mesh sends; a line for each seed")
    axes.set_ylabel("share of cuts that cost no more")
