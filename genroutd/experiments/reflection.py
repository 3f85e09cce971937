"""How much similarity drift's genes build across a congested link."""

import random
from typing import TYPE_CHECKING, Any

from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.experiments.spread import draw_spreads, mean_of, spread_of
from genroutd.experiments.study import Study
from genroutd.sim.addresses import similarities
from genroutd.sim.build import build_network
from genroutd.sim.links import LinkSpec
from genroutd.sim.network import Network
from genroutd.sim.node import Link
from genroutd.topology import Map

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LINK = LinkSpec(rate_bps=1e6, queue=50)
LOADS = (0.0, 0.5, 0.9, 1.1, 1.5, 2.0)  # Other traffic, as a share of the link's rate, each way.
FILLER_BYTES = 500
FILLING_S = 0.5  # For the queues to fill before the routers start.

SCHEMES = ("drift",)


def run(study: Study) -> dict[str, Any]:
    graph, settings = study.graph("ring:8"), study.settings.updated({"scheme": "drift"})
    if graph.number_of_edges() < 2:
        raise InputError("the experiment needs a map with two links or more")
    seeds = study.seeds_or(30)
    results = study.map(congest, [(graph, settings, load, s) for load in LOADS for s in seeds])
    rows = []
    for load in LOADS:
        runs = [result for result in results if result["load"] == load]
        keys = ("congested_similarity", "other_similarity", "genes_lost")
        spreads = {key: spread_of(runs, key) for key in keys}
        rows.append({"load": load, **{key: mean_of(runs, key) for key in keys}, "spread": spreads})
    return {
        "rows": rows,
        "seeds": len(seeds),
        "address_length": settings.address_length,
        "chance_similarity": settings.address_length / settings.base,
    }


def congest(graph: Map, settings: Settings, load: float, seed: int) -> dict[str, float]:
    """Converge with the map's first link under `load`, and compare it with the other links."""
    network = build_network(graph, settings, seed=seed, link=LINK)
    (a, b), *others = graph.edges
    for name in graph:
        network.kill(name)
    rng = random.Random(f"load {seed}")
    for link in (network.nodes[a].links[b], network.nodes[b].links[a]) if load else ():
        network.shape(a, b, rate_bps=LINK.rate_bps, queue=LINK.queue)
        _fill(network, link, load, rng)
    network.run_for(FILLING_S)
    for name in graph:
        network.restart(name)
    network.converge()
    similar, counters = similarities(network), network.router_counters()
    return {
        "load": load,
        "congested_similarity": similar[a][b],
        "other_similarity": sum(similar[x][y] for x, y in others) / len(others),
        "genes_lost": counters["genes_sent"] - counters["genes_applied"],
    }


def _fill(network: Network, link: Link, load: float, rng: random.Random) -> None:
    """Offer packets to the link's queue at random times, for ever."""
    link.queue.departure(FILLER_BYTES, link.spec, network.now)
    pause = rng.expovariate(load * link.spec.rate_bps / 8 / FILLER_BYTES)
    network.at(network.now + pause, lambda: _fill(network, link, load, rng))


def draw(result: dict[str, Any], figure: "Figure") -> None:
    axes, rows = figure.subplots(), result["rows"]
    labels = {"congested_similarity": "the congested link", "other_similarity": "the other links"}
    for index, (key, label) in enumerate(labels.items()):
        draw_spreads(
            axes, [r["load"] for r in rows], [r["spread"][key] for r in rows], index, label
        )
    axes.axhline(result["chance_similarity"], color="grey", linestyle=":", label="chance")
    axes.set_xlabel("other traffic, as a share of the link's rate (bars span the seeds)")
    axes.set_ylabel(f"equal digits at the link's ends, of {result['address_length']}")
    axes.set_ylim(bottom=0)
    axes.legend()
