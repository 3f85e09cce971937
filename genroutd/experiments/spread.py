"""Means and spreads over seeds, for tables and plots."""

import functools
import math
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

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


def half_interval(rows: Iterable[Mapping[str, Any]], key: str) -> float | None:
    """Return half the width of the mean's 95% confidence interval, by Student's t."""
    values = [row[key] for row in rows if row.get(key) is not None]
    if len(values) < 2:
        return None
    error: float = statistics.stdev(values) / math.sqrt(len(values))
    return round(_student_95(len(values) - 1) * error, DIGITS)


@functools.cache
def _student_95(freedom: int) -> float:
    """With t = sqrt(freedom) * tan(angle), the density is cos(angle) ** (freedom - 1)."""
    angles = np.linspace(0, np.pi / 2, 200_001)
    density = np.cos(angles) ** (freedom - 1)
    below = density.cumsum() - (density + density[0]) / 2
    return math.sqrt(freedom) * math.tan(np.interp(0.95 * below[-1], below, angles))


def confidence_of(rows: Sequence[Mapping[str, Any]], key: str) -> Spread | None:
    mean, half = mean_of(rows, key), half_interval(rows, key) or 0
    return None if mean is None else {"mean": mean, "min": mean - half, "max": mean + half}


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
