"""What is delivered under load, beside one shortest path, ECMP and the optimum."""

import random
from typing import TYPE_CHECKING, Any

from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.experiments.spread import mean_of
from genroutd.experiments.study import Study
from genroutd.sim import Demand, LinkSpec, Traffic, load_demands, simulate
from genroutd.topology import load

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LINK = LinkSpec(rate_bps=1e6, queue=50)
FAST_BPS = 100e6
# The map, its traffic, and the share of its links that are fast.
CASES = {
    "5x5 grid, 20 x 300 kbit/s": ("grid:5x5", "random:20:300kbit", 0.0),
    "5x5 grid, 20 x 500 kbit/s": ("grid:5x5", "random:20:500kbit", 0.0),
    "Half its links at 100 Mbit/s, 10 x 1 Mbit/s": ("grid:5x5", "random:10:1mbit", 0.5),
    "Two arms, 1.5 Mbit/s": ("two-arms", "", 0.0),
}
SHARES = {
    "delivered": "genroutd",
    "delivered_shortest": "one shortest path",
    "delivered_ecmp": "ECMP",
    "delivered_optimum": "optimum",
}
_OTHERS = ("delay_ms", "reordered", "control_share", "readdressed")


def run(study: Study) -> dict[str, Any]:
    if study.topology:
        raise InputError("the experiment has its own maps; for another, use `sim --traffic`")
    seeds = study.seeds_or(3)
    results = study.map(measure, [(case, study.settings, s) for case in CASES for s in seeds])
    rows = []
    for case in CASES:
        runs = [result for result in results if result["case"] == case]
        rows.append({"case": case, **{key: mean_of(runs, key) for key in (*SHARES, *_OTHERS)}})
    return {"rows": rows, "seeds": len(seeds)}


def measure(case: str, settings: Settings, seed: int) -> dict[str, Any]:
    topology, traffic, fast = CASES[case]
    graph, rng = load(topology), random.Random(f"rates {seed}")
    for _, _, link in graph.edges(data=True):
        link["rate"] = FAST_BPS if rng.random() < fast else LINK.rate_bps
    demands = load_demands(traffic, graph, seed) if traffic else [Demand("west", "east", 1.5e6)]
    report = simulate(graph, settings, seed=seed, pairs=0, link=LINK, traffic=Traffic(demands))
    return {"case": case, **(report.traffic or {})}


def draw(result: dict[str, Any], figure: "Figure") -> None:
    axes, rows, height = figure.subplots(), result["rows"], 1 / (len(SHARES) + 1)
    for index, (key, label) in enumerate(SHARES.items()):
        places = [place + index * height for place in range(len(rows))]
        axes.barh(places, [row[key] for row in rows], height, label=label)
    axes.set_yticks([place + 1.5 * height for place in range(len(rows))], list(CASES))
    axes.invert_yaxis()
    axes.set_xlabel("share of the payload that is delivered")
    axes.legend(loc="lower left")
