"""Means and spreads over seeds, for tables and plots."""

import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

from genroutd.sim.report import DIGITS
from genroutd.view.plots import MARKERS, PALETTE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Spread(TypedDict):
    mean: float
    min: float
    max: float


def spread(values: Iterable[float | None]) -> Spread | None:
    known = [round(value, DIGITS) for value in values if value is not None]
    if not known:
        return None
    return {"mean": round(statistics.fmean(known), DIGITS), "min": min(known), "max": max(known)}


def spread_of(rows: Iterable[Mapping[str, Any]], key: str) -> Spread | None:
    return spread(row.get(key) for row in rows)


def mean_of(rows: Iterable[Mapping[str, Any]], key: str) -> float | None:
    values = spread_of(rows, key)
    return values["mean"] if values else None


def median_and_worst(
    runs: Iterable[Mapping[str, Any]], key: str, worst: Callable[[list[float]], float]
) -> dict[str, Any]:
    """Return a table's row for one figure."""
    values = [run[key] for run in runs]
    median = statistics.median(values)
    return {"figure": key, "median": round(median, DIGITS), "worst": round(worst(values), DIGITS)}


def draw_spreads(
    axes: "Axes",
    places: Sequence[float],
    spreads: Sequence[Spread | None],
    series: int,
    label: str,
    joined: bool = True,
) -> None:
    """Draw each mean, with a bar from the least to the most, in the colour of `series`."""
    points = [(x, s) for x, s in zip(places, spreads, strict=True) if s]
    axes.errorbar(
        [x for x, _ in points],
        [s["mean"] for _, s in points],
        [[s["mean"] - s["min"] for _, s in points], [s["max"] - s["mean"] for _, s in points]],
        color=PALETTE[series % len(PALETTE)],
        marker=MARKERS[(series + series // len(PALETTE)) % len(MARKERS)],
        markersize=4,
        linestyle="-" if joined else "none",
        linewidth=1,
        capsize=2,
        label=label,
    )
