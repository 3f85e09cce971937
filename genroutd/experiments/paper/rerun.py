"""Rerun every row of both tables, and set the results beside the paper's."""

import statistics
from collections.abc import Sequence
from typing import Any

from genroutd.core.base.settings import Settings
from genroutd.experiments.paper.counter_example import counter_example
from genroutd.experiments.paper.measure import Figures, measure_drift, measure_lineage, row_settings
from genroutd.experiments.paper.networks import paper_network
from genroutd.experiments.paper.tables import TABLE_1, TABLE_2, PaperRow
from genroutd.experiments.spread import Spread, spread_of
from genroutd.sim.parallel import run_all

Shape = tuple[int, str, float]  # Nodes, density and width.


def rerun(
    settings: Settings,
    seeds: range,
    jobs: int | None = None,
    tables: tuple[Sequence[PaperRow], Sequence[PaperRow]] = (TABLE_1, TABLE_2),
) -> dict[str, Any]:
    lineage = settings.updated({"scheme": "lineage"})
    # Rows of one shape share their networks, and so their runs of lineage.
    calls = list(
        dict.fromkeys(
            (row[:3], scheme, seed)
            for table in tables
            for row in table
            for scheme in (row_settings(row, settings), lineage)
            for seed in seeds
        )
    )
    results = dict(zip(calls, run_all(_measure, calls, jobs, "paper"), strict=True))

    def report(row: PaperRow) -> dict[str, Any]:
        drift, ours = (
            _spreads([results[row[:3], scheme, seed] for seed in seeds])
            for scheme in (row_settings(row, settings), lineage)
        )
        parameters = row._asdict()
        paper = {key: parameters.pop(key) for key in ("convergence_ms", "efficiency")}
        paper["overhead_bytes_s"] = parameters.pop("overhead")
        links = statistics.fmean(results[row[:3], lineage, seed]["links"] or 0 for seed in seeds)
        return {**parameters, "links": links, "paper": paper, "drift": drift, "lineage": ours}

    return {
        "seeds": len(seeds),
        "distribution": settings.distribution,
        "table1": [report(row) for row in tables[0]],
        "table2": [report(row) for row in tables[1]],
        "counter_example": counter_example(row_settings(TABLE_2[1], settings)),
    }


def _measure(shape: Shape, settings: Settings, seed: int) -> Figures:
    graph = paper_network(*shape, seed)
    measure = measure_drift if settings.scheme == "drift" else measure_lineage
    return {**measure(graph, settings, seed), "links": graph.number_of_edges()}


def _spreads(runs: Sequence[Figures]) -> dict[str, Spread | None]:
    return {key: spread_of(runs, key) for key in runs[0] if key != "links"}
