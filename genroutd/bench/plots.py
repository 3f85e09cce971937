"""A bar chart for each figure that several routers have, and idle bytes against size."""

import itertools
import math
from pathlib import Path

from genroutd.bench.catalogue import FIGURES
from genroutd.bench.idle import GRIDS
from genroutd.bench.report import number
from genroutd.bench.results import Results
from genroutd.bench.routers import ROUTERS
from genroutd.view.plots import MARKERS, PALETTE, plot_file

FILES = ("comparison.png", "idle-bytes.png")
_COLUMNS = 3
_COLOURS = dict(zip(ROUTERS, itertools.cycle(PALETTE)))


def draw(results: Results, directory: Path) -> None:
    for plot, name in zip((_bars, _idle_bytes), FILES, strict=True):
        plot(results, directory / name)


def _bars(results: Results, path: Path) -> None:
    found = {
        label: {name: summary for name in ROUTERS if (summary := results.summary(figure, name))}
        for figure, label in FIGURES.items()
    }
    panels = {label: summaries for label, summaries in found.items() if len(summaries) > 1}
    if not panels:
        return
    rows = math.ceil(len(panels) / _COLUMNS)
    with plot_file(path, results.setup, (4.2 * _COLUMNS, 1.5 * rows)) as figure:
        for place, (label, summaries) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(rows, _COLUMNS, place)
            for row, (name, s) in enumerate(summaries.items()):
                spread = [[s.median - s.least], [s.most - s.median]]
                axes.barh(name, s.median, xerr=spread, color=_COLOURS[name])
                axes.text(s.most, row, f" {'>' * s.more_than}{number(s.median)}", va="center")
            axes.set_xlim(0, 1.3 * max(s.most for s in summaries.values()) or 1)
            axes.invert_yaxis()
            axes.locator_params(axis="x", nbins=4)
            axes.set_title(label, fontsize=9, loc="left")


def _idle_bytes(results: Results, path: Path) -> None:
    lines = {
        name: {n: s.median for n in GRIDS if (s := results.summary(f"idle_{n}_bytes_per_s", name))}
        for name in ROUTERS
    }
    if not any(len(points) > 1 for points in lines.values()):
        return
    with plot_file(path, results.setup) as figure:
        axes = figure.add_subplot(xlabel="Nodes", ylabel="Idle bytes a second a node")
        for (name, points), marker in zip(lines.items(), MARKERS, strict=False):
            if points:
                rates = list(points.values())
                axes.plot(list(points), rates, marker=marker, color=_COLOURS[name], label=name)
        axes.set_ylim(bottom=0)
        axes.legend()
