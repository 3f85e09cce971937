"""A simulation as a figure: addresses before and after convergence, and one packet's way."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from genroutd.core.addresses.distance import Floats
from genroutd.sim.report import Report
from genroutd.view.colours import address_colours
from genroutd.view.layout import lay_out
from genroutd.view.plots import PALETTE, plot_file
from genroutd.view.sample import Sample
from genroutd.view.scoring import Scorer, dead_ends

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, FAINT, WAY = "#1c2433", "#c3c9d4", PALETTE[1]
MOST_NAMED = 30


def draw_run(
    path: Path,
    scorer: Scorer,
    samples: Sequence[Sample],
    probes: Sequence[dict[str, Any]],
    report: Report,
    made_by: Mapping[str, Any],
) -> None:
    first, last = samples[0], samples[-1]
    timeline = report.scenario["timeline"] if report.scenario else []
    with plot_file(path, made_by, size=(11, 5.6 if timeline else 4.2)) as figure:
        figure.set_layout_engine("constrained", h_pad=0.12)
        grid = figure.add_gridspec(
            2 if timeline else 1, 3, height_ratios=(3, 1)[: 1 + bool(timeline)]
        )
        before, after, way = (figure.add_subplot(grid[0, column]) for column in range(3))
        _draw_addresses(before, scorer, first)
        _caption(before, "Nodes start unrelated", "alike addresses have alike colours")
        _draw_addresses(after, scorer, last)
        when = "after the scenario" if timeline else f"converged in {report.convergence_s:.2f} s"
        _caption(after, "Genes make neighbours alike", f"{report.scheme}, {when}")
        _draw_way(way, scorer, last, _typical(probes, last))
        if timeline:
            _draw_timeline(figure.add_subplot(grid[1, :]), timeline)


def _typical(probes: Sequence[dict[str, Any]], last: Sample) -> dict[str, Any] | None:
    """Of the longest tenth of the ways that still stand, return one of median stretch."""
    standing = [
        probe
        for probe in probes
        if not probe["error"] and probe["shortest"]
        for nodes in [[hop["node"] for hop in probe["hops"]]]
        if all(map(last.graph.has_edge, nodes, nodes[1:]))
        if len(probe["shortest"]) == len(last.shortest(nodes[0], nodes[-1]) or ())
    ]
    longest = sorted(standing, key=lambda p: -len(p["shortest"]))[: len(standing) // 10 + 1]
    longest.sort(key=lambda probe: len(probe["hops"]) / len(probe["shortest"]))
    return longest[len(longest) // 2] if longest else None


def _positions(sample: Sample) -> Floats:
    return lay_out([n.position for n in sample.nodes], [(k.a, k.b) for k in sample.links])


def _node_area(sample: Sample) -> float:
    return float(np.clip(8000 / len(sample.nodes), 8, 170))


def _draw_mesh(axes: "Axes", sample: Sample, at: Floats, colours: Sequence[Any]) -> None:
    gap = np.full(2, np.nan)  # All links are one line with gaps, which keeps an SVG small.
    ends = np.array([end for a, b in sample.graph.edges for end in (at[a], at[b], gap)] or [gap])
    axes.plot(*ends.T, color=FAINT, linewidth=0.6, zorder=1)
    fills = ["white" if colour is None else colour for colour in colours]
    x, y = at.T
    axes.scatter(x, y, s=_node_area(sample), c=fills, edgecolors=INK, linewidths=0.35, zorder=3)
    if len(at) <= MOST_NAMED:
        for node, point in zip(sample.nodes, at, strict=True):
            name = "".join(c if c.isprintable() else "?" for c in (node.label or node.name)[:16])
            place: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "top"}
            axes.annotate(name, tuple(point), (0, -9), size=7, color=INK, zorder=6, **place)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.09 if len(at) <= MOST_NAMED else 0.07)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(False)


def _caption(axes: "Axes", title: str, detail: str) -> None:
    axes.set_title(title, size=12, weight="bold", color=INK)
    axes.set_xlabel(detail, color=INK)


def _draw_addresses(axes: "Axes", scorer: Scorer, sample: Sample) -> None:
    at = _positions(sample)
    _draw_mesh(axes, sample, at, address_colours(sample, scorer.distances(sample), at))


def _draw_way(axes: "Axes", scorer: Scorer, sample: Sample, probe: dict[str, Any] | None) -> None:
    from matplotlib import colormaps

    at, distances = _positions(sample), scorer.distances(sample)
    target = probe["target"] if probe else 0
    # By rank, since similarity falls to chance within a few hops.
    levels = np.unique(distances[target][np.isfinite(distances[target])])
    nearness = 1 - np.searchsorted(levels, distances[target]) / max(len(levels) - 1, 1)
    known = np.isfinite(distances[target])
    shades = [colormaps["viridis"](n) if k else None for n, k in zip(nearness, known, strict=True)]
    _draw_mesh(axes, sample, at, shades)
    _caption(axes, "Packets follow the gradient", "lighter is nearer to the ringed node")
    area = _node_area(sample)
    _mark(axes, at[[target]], s=area * 3.5, linewidths=1.5)
    if probe:
        way = [hop["node"] for hop in probe["hops"]]
        shortest = way if len(way) == len(probe["shortest"]) else probe["shortest"]
        _trace(axes, at[way], "packet", color=WAY, linewidth=3.2)
        _trace(axes, at[shortest], "shortest", color=INK, linewidth=1.1, dashes=(2, 1.5))
    if stuck := dead_ends(distances, sample)[target]:
        _mark(axes, at[stuck], s=area * 1.5, linewidths=0.8, marker="D", label="dead end")
    if probe or stuck:
        below = (0.5, -0.05)
        axes.legend(loc="upper center", bbox_to_anchor=below, ncols=3, columnspacing=1, fontsize=8)


def _mark(axes: "Axes", points: Floats, **style: Any) -> None:
    axes.scatter(points[:, 0], points[:, 1], c="none", edgecolors=INK, zorder=4, **style)


def _trace(axes: "Axes", points: Floats, name: str, **style: Any) -> None:
    hops = f"{len(points) - 1} hop{'s' * (len(points) != 2)}"
    axes.plot(*points.T, label=f"{name}, {hops}", zorder=2, **style)


def _draw_timeline(axes: "Axes", timeline: Sequence[dict[str, Any]]) -> None:
    times = [step["at_s"] for step in timeline]
    axes.step(times, [100 * step["answered"] for step in timeline], where="post")
    axes.set(xlabel="seconds into the scenario", ylabel="pings answered, %", ylim=(0, 105))
