"""Results as tables: medians with their spread, ratios, and targets."""

import dataclasses
import re
from typing import Any, NamedTuple

from genroutd.bench.catalogue import FIGURES
from genroutd.bench.methods import CAVEATS, METHODS, SET_UPS
from genroutd.bench.results import Results, Summary
from genroutd.bench.routers import BABELD, BABELD_FAST, OURS, ROUTERS, YGGDRASIL, is_old_yggdrasil
from genroutd.bench.targets import TARGETS, Target, Verdict, judge, worst

_PEERS = (BABELD, BABELD_FAST, YGGDRASIL)
_VERDICTS = {True: "met", False: "NOT MET", None: "not judged"}
NOTE = (
    "Yggdrasil and genroutd-private encrypt end to end, and the others do not. The kernel forwards"
    " babeld's packets, so its speed is the limit. genroutd-python has no kernel path."
)
OLD_YGGDRASIL_NOTE = (
    "This run's Yggdrasil was older than 0.5, and routed by another protocol, so the targets"
    " against it are not judged."
)
QUICK_NOTE = "A quick run: maps and times are smaller than the labels say, so nothing is judged."


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def cell(summary: Summary | None) -> str:
    if summary is None:
        return "-"
    median = ("more than " if summary.more_than else "") + number(summary.median)
    if summary.samples == 1:
        return median
    if summary.least == summary.most:
        return f"{median} (n={summary.samples})"
    most = number(summary.most) + ("+" if summary.most_more_than else "")
    return f"{median} ({number(summary.least)} to {most}, n={summary.samples})"


def _bounded(value: float | None, ours_more: bool, theirs_more: bool) -> str:
    if value is None or (ours_more and theirs_more):
        return "-"
    return ("more than " if ours_more else "less than " if theirs_more else "") + number(value)


def _ratio(ours: Summary | None, theirs: Summary | None) -> str:
    if not (ours and theirs and theirs.median):
        return "-"
    return _bounded(ours.median / theirs.median, ours.more_than, theirs.more_than)


def _in_worst(target: Target, results: Results) -> Verdict:
    return judge(dataclasses.replace(target, in_worst=True), results)


def tables(results: Results) -> list[Table]:
    routers = [name for name in ROUTERS if any(run.router == name for run in results.runs)]
    peers = [name for name in routers if name in _PEERS]
    medians, worsts, alone, ratios, targets = [], [], [], [], []
    for figure, label in FIGURES.items():
        found = {name: s for name in routers if (s := results.summary(figure, name))}
        poorest = {name: worst(figure, summary) for name, summary in found.items()}
        if list(found) == [OURS]:
            alone.append([label, cell(found[OURS]), cell(poorest[OURS])])
        elif found:
            medians.append([label, *(cell(found.get(name)) for name in routers)])
            if any(summary.samples > 1 for summary in found.values()):
                worsts.append([label, *(cell(poorest.get(name)) for name in routers)])
            if OURS in found and peers:
                ratios.append([label, *(_ratio(found[OURS], found.get(name)) for name in peers)])
    for target in TARGETS:
        if results.summary(target.figure, target.router):
            usual = judge(dataclasses.replace(target, in_worst=False), results)
            both = (usual, _in_worst(target, results))
            measured = (_bounded(v.measured, v.ours_more, v.theirs_more) for v in both)
            verdict = _VERDICTS[judge(target, results).met]
            targets.append([FIGURES[target.figure], target.wording, *measured, verdict])
    failures = [[r.measure, r.router, str(r.repeat), r.error] for r in results.runs if r.error]
    every = [
        Table("Set-up", ["Part", "Version"], [list(item) for item in results.setup.items()]),
        Table("Side by side: median (range, samples)", ["Measure", *routers], medians),
        Table("Side by side: the worst sample", ["Measure", *routers], worsts),
        Table("genroutd divided by each peer", ["Measure", *peers], ratios),
        Table("genroutd alone", ["Measure", "Median (range, samples)", "Worst"], alone),
        Table("Targets", ["Measure", "Target", "Median", "Worst", "Verdict"], targets),
        Table("Failed measurements", ["Measure", "Router", "Repeat", "Error"], failures),
    ]
    return [table for table in every if table.rows]


def notes(results: Results) -> list[str]:
    ran = any(run.router == YGGDRASIL for run in results.runs)
    old = ran and is_old_yggdrasil(results.setup.get(YGGDRASIL, ""))
    return [NOTE, *[OLD_YGGDRASIL_NOTE] * old, *[QUICK_NOTE] * results.quick]


def markdown(results: Results) -> str:
    def line(cells: list[str]) -> str:
        plain = (re.sub(r"([\\|<\[`*])", r"\\\1", " ".join(text.split())) for text in cells)
        return f"| {' | '.join(plain)} |"

    blocks = []
    for title, header, rows in tables(results):
        lines = [line(header), "|---" * len(header) + "|", *map(line, rows)]
        blocks += [f"### {title}", "\n".join(lines)]
    return "\n\n".join([*blocks, *notes(results), *_methods(results)]) + "\n"


def _methods(results: Results) -> list[str]:
    ran = {name for run in results.runs for name in (run.measure, run.router)}
    texts = [
        f"- `{names}`: {text}"
        for names, text in (METHODS | SET_UPS).items()
        if ran.intersection(names.split(", "))
    ]
    caveats = (f"- {caveat}" for caveat in CAVEATS)
    return ["### Methods", "\n".join(texts), "### What may bias a figure", "\n".join(caveats)]


def document(results: Results) -> dict[str, Any]:
    """Return the results with their medians and verdicts, for scripts."""
    medians = [
        {
            "figure": figure,
            "router": router,
            **summary._asdict(),
            "worst": worst(figure, summary).median,
        }
        for figure in FIGURES
        for router in ROUTERS
        if (summary := results.summary(figure, router))
    ]
    targets = [
        {
            "figure": t.figure,
            "target": t.wording,
            "measured": v.measured,
            "met": v.met,
            "worst": _in_worst(t, results).measured,
        }
        for t in TARGETS
        if (v := judge(t, results)).measured is not None
    ]
    return results.document() | {"medians": medians, "targets": targets}
