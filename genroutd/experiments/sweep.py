"""Simulate every combination of maps, settings and seeds, and keep what has been done."""

import dataclasses
import hashlib
import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from genroutd import __version__, topology
from genroutd.core.base.settings import Settings
from genroutd.errors import GenroutdError, InputError
from genroutd.experiments.sweep_store import Journal, Row, write_csv
from genroutd.sim import LinkSpec, Traffic, load_demands, simulate
from genroutd.sim.links import LINK_KEYS, link_with
from genroutd.sim.load.trial import DEFAULT_SECONDS
from genroutd.sim.parallel import run_each
from genroutd.topology import Map

MAX_RUNS = 100_000
FIGURES_LEFT_OUT = ("scheme", "seed", "scenario", "weakly_linked", "traffic")


@dataclass(frozen=True)
class Load:
    traffic: str | None = None  # A file, or a generator.
    seconds: float = DEFAULT_SECONDS
    airtime: bool = False


@dataclass(frozen=True)
class Run:
    labels: Row  # The topology, the varied keys and the seed.
    source: Map | str  # A map travels with its run, so a worker needs no file. Text is a generator.
    settings: Settings
    link: LinkSpec
    seed: int
    pairs: int
    airtime: bool
    traffic: Traffic | None
    key: str  # Of all that the result depends on.


def plan(
    maps: Mapping[str, Map | str],
    varied: Mapping[str, Sequence[Any]],
    fixed: Mapping[str, Any],
    link: LinkSpec,
    seeds: range,
    pairs: int,
    load: Load,
) -> list[Run]:
    """Return the grid of runs, having checked every value in it."""
    count = math.prod(map(len, (maps, seeds, *varied.values())))
    if count > MAX_RUNS:
        raise InputError(f"the grid has {count:,} runs; the limit is {MAX_RUNS:,}")
    runs = []
    for name, source in maps.items():
        content = source if isinstance(source, str) else _digest(_links_of(source))
        for values in itertools.product(*varied.values()):
            point = dict(zip(varied, values, strict=True))
            changes = {key: value for key, value in point.items() if key not in LINK_KEYS}
            settings = Settings().updated({**fixed, **changes})
            spec = link_with(link, {key: point[key] for key in point if key in LINK_KEYS})
            given = [__version__, content, dataclasses.asdict(settings), dataclasses.asdict(spec)]
            for seed in seeds:
                labels = {"topology": name, "scheme": settings.scheme, **point, "seed": seed}
                traffic = _traffic(load, source, seed)
                loaded = [load.airtime, traffic and dataclasses.asdict(traffic)]
                key = _digest([*given, seed, pairs, *(loaded if any(loaded) else ())])
                runs.append(
                    Run(labels, source, settings, spec, seed, pairs, load.airtime, traffic, key)
                )
    return runs


def _graph(source: Map | str, seed: int) -> Map:
    return topology.load(source, seed=seed) if isinstance(source, str) else source


def _traffic(load: Load, source: Map | str, seed: int) -> Traffic | None:
    if load.traffic is None:
        return None
    return Traffic(load_demands(load.traffic, _graph(source, seed), seed), load.seconds)


def sweep(
    runs: Sequence[Run], directory: Path, jobs: int | None = None, scheduler: str | None = None
) -> tuple[list[Row], int]:
    """Do the runs that `directory` lacks, and write the CSV. Return the rows and the runs done."""
    with Journal(directory) as journal:
        missing = list({run.key: run for run in runs if run.key not in journal.results}.values())
        try:
            calls = [(run,) for run in missing]
            for index, figures in run_each(perform, calls, jobs, "sweep", scheduler):
                journal.add(missing[index].key, figures)
        except KeyboardInterrupt:  # Whoever stops a sweep wants to see what it has so far.
            if rows := _rows(runs, journal.results):
                write_csv(directory, rows)
            raise
        rows = _rows(runs, journal.results)
        write_csv(directory, rows)
    return rows, len(missing)


def perform(run: Run) -> Row:
    try:
        report = simulate(
            _graph(run.source, run.seed),
            run.settings,
            seed=run.seed,
            pairs=run.pairs,
            link=run.link,
            airtime=run.airtime,
            traffic=run.traffic,
        )
    except InputError:
        raise
    except GenroutdError as error:  # That a mesh does not converge is a result.
        return {"error": str(error)}
    figures = {key: value for key, value in report.as_dict().items() if key not in FIGURES_LEFT_OUT}
    for key, value in (report.traffic or {}).items():
        if not isinstance(value, list):
            figures[f"traffic_{key}"] = value
    return {**figures, "error": None}


def _rows(runs: Sequence[Run], results: Mapping[str, Row]) -> list[Row]:
    return [{**run.labels, **results[run.key]} for run in runs if run.key in results]


def _links_of(graph: Map) -> list[Any]:
    return [list(graph), list(graph.edges(data=True))]


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
