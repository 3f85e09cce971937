"""A sweep's results over its seeds, as a table and as plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from genroutd.experiments.spread import confidence_of, draw_spreads, half_interval, mean_of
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
IN_A_SCENARIO = {
    "scenario_answered": "pings answered (share)",
    "scenario_control_bytes": "control bytes meanwhile",
    **{
        key: HEADLINES[key] for key in ("delivered", "delivered_greedy", "stretch", "convergence_s")
    },
}
MOST_IN_LEGEND = 16


def headlines(rows: Sequence[Row]) -> dict[str, str]:
    if any("scenario_answered" in row for row in rows):
        return IN_A_SCENARIO
    return UNDER_LOAD if any("traffic_seconds" in row for row in rows) else HEADLINES


def summarise(rows: Sequence[Row]) -> list[Row]:
    """Return a row for each combination, with each figure's mean and its 95% interval's half.

    A row's columns are its labels up to `seed`, its figures up to `error`, and then its inputs.
    """
    columns = list(rows[0])
    seed, error = columns.index("seed"), columns.index("error")
    summary = []
    for members in grouped(rows, columns[:seed]).values():
        row = {key: members[0][key] for key in columns[:seed]}
        row["seeds"] = [member["seed"] for member in members]
        row["failed"] = sum(bool(member["error"]) for member in members)
        for key in columns[seed + 1 : error]:
            row[key], row[f"{key}_ci95"] = mean_of(members, key), half_interval(members, key)
        inputs = (key for key in columns[error + 1 :] if key not in ("run", "map_digest"))
        summary.append(row | {key: members[0][key] for key in inputs})
    return summary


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
            spreads = [confidence_of(by_tick.get((tick,), []), key) for tick in ticks]
            label = ", ".join(f"{k}={v}" for k, v in zip(others, values, strict=True))
            draw_spreads(axes, places, spreads, index, label, joined=numeric)
        axes.set_title(title)
        axes.ticklabel_format(axis="y", useOffset=False)
        if not numeric:
            axes.set_xticks(places, map(str, ticks), rotation=30, ha="right")
    figure.supxlabel(f"{across}; bars are 95% confidence intervals")
    if others and len(series) <= MOST_IN_LEGEND:
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=2)
