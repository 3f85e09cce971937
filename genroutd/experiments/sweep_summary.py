"""A sweep's results over its seeds, as a table and as plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from genroutd.experiments.spread import draw_spreads, spread_of
from genroutd.experiments.sweep_store import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HEADLINES = {
    "delivered": "delivered (share)",
    "delivered_greedy": "by greedy steps alone (share)",
    "stretch": "stretch",
    "convergence_s": "convergence (s)",
    "link_control_bytes": "control bytes a link",
    "state_bytes": "state a node (bytes)",
}
UNDER_LOAD = {
    "traffic_throughput_bps": "throughput (bit/s)",
    "traffic_throughput_bps_shortest": "on one shortest path (bit/s)",
    "traffic_throughput_bps_ecmp": "with ECMP (bit/s)",
    "traffic_throughput_bps_optimum": "optimum (bit/s)",
    "traffic_delay_ms": "delay (ms)",
    "traffic_reordered": "reordered (share)",
}
MOST_IN_LEGEND = 16


def headlines(rows: Sequence[Row]) -> dict[str, str]:
    return UNDER_LOAD if any("traffic_seconds" in row for row in rows) else HEADLINES


def grouped(rows: Sequence[Row], keys: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def draw_sweep(rows: Sequence[Row], varied: Sequence[str], figure: "Figure") -> None:
    """Put the last varied key along the bottom, with a series for each choice of the rest."""
    *others, across = ["topology", *varied]
    ticks = list(dict.fromkeys(row[across] for row in rows))
    numeric = all(isinstance(tick, int | float) for tick in ticks)
    ticks = sorted(ticks) if numeric else ticks
    places = ticks if numeric else range(len(ticks))
    series = grouped(rows, others)
    panels = figure.subplots(2, 3, sharex=True).flat
    for axes, (key, title) in zip(panels, headlines(rows).items(), strict=True):
        for index, (values, members) in enumerate(series.items()):
            by_tick = grouped(members, [across])
            spreads = [spread_of(by_tick.get((tick,), []), key) for tick in ticks]
            label = ", ".join(f"{k}={v}" for k, v in zip(others, values, strict=True))
            draw_spreads(axes, places, spreads, index, label, joined=numeric)
        axes.set_title(title)
        axes.ticklabel_format(axis="y", useOffset=False)
        if not numeric:
            axes.set_xticks(places, map(str, ticks), rotation=30, ha="right")
    figure.supxlabel(f"{across}; bars span the seeds")
    if others and len(series) <= MOST_IN_LEGEND:
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=2)
