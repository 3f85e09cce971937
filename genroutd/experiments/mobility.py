"""Pings among 50 nodes that keep moving on one radio channel."""

import dataclasses
from typing import TYPE_CHECKING, Any

from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.experiments.spread import draw_spreads, mean_of, spread_of
from genroutd.experiments.study import Study
from genroutd.sim.network import Network
from genroutd.sim.simulation import run as simulate
from genroutd.topology.scenario import load_scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCENARIO = "mobile50"
SCENARIO_INTERVAL_S = 10.0
INTERVALS_S = (10.0, 3.0, 1.0)  # Between moves of 30 m.
PINGS = 1000
FIGURES = {
    "answered": "pings answered within 1 s (share)",
    "stretch": "stretch",
    "node_control_bytes_s": "control bytes a second, a node",
}


def run(study: Study) -> dict[str, Any]:
    if study.topology:
        raise InputError("mobility makes its own map; play another with genroutd sim --scenario")
    seeds = study.seeds_or(3)
    calls = [(study.settings, interval, seed) for interval in INTERVALS_S for seed in seeds]
    results = study.map(move, calls)
    rows = []
    for interval_s in INTERVALS_S:
        runs = [result for result in results if result["interval_s"] == interval_s]
        means = {key: mean_of(runs, key) for key in FIGURES}
        least = min(result["answered"] or 0 for result in runs)
        spreads = {key: spread_of(runs, key) for key in FIGURES}
        rows.append({"interval_s": interval_s, **means, "answered_worst": least, "spread": spreads})
    return {"scheme": study.settings.scheme, "seeds": len(seeds), "rows": rows}


def move(settings: Settings, interval_s: float, seed: int) -> dict[str, Any]:
    """Play the same moves, faster or slower."""
    scenario, scale = load_scenario(SCENARIO, seed=seed), interval_s / SCENARIO_INTERVAL_S
    scenario = dataclasses.replace(
        scenario,
        events=tuple(dataclasses.replace(e, at_s=e.at_s * scale) for e in scenario.events),
        duration_s=scenario.duration_s * scale,
    )
    report = simulate(Network(settings, seed=seed, radio=True), scenario, PINGS)
    played = report.scenario or {}
    return {
        "interval_s": interval_s,
        "answered": played["answered"],
        "stretch": report.stretch,
        "node_control_bytes_s": played["control_bytes"] / scenario.duration_s / report.nodes,
    }


def draw(result: dict[str, Any], figure: "Figure") -> None:
    intervals = [row["interval_s"] for row in result["rows"]]
    for axes, (key, title) in zip(figure.subplots(1, 3), FIGURES.items(), strict=True):
        draw_spreads(axes, intervals, [row["spread"][key] for row in result["rows"]], 0, key)
        axes.set_ylabel(title)
        axes.set_xticks(intervals)
    figure.supxlabel(f"seconds between moves of 30 m ({result['scheme']}; bars span the seeds)")
