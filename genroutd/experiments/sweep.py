"""Simulate every combination of maps, settings and seeds, and keep what has been done."""

import dataclasses
import hashlib
import itertools
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from genroutd import __version__
from genroutd.core.base.settings import Settings, refuse_idle
from genroutd.errors import GenroutdError, InputError
from genroutd.experiments.sweep_store import FORMAT, RESULTS, SUMMARY, Journal, Row, write_csv
from genroutd.experiments.sweep_summary import summarise
from genroutd.outputs import write_output
from genroutd.sim.links import LINK_KEYS, link_with
from genroutd.sim.parallel import run_each
from genroutd.sim.report import Report
from genroutd.sim.simulation import Setup
from genroutd.topology.events import Scenario
from genroutd.view.replay import Replay

MAX_RUNS = 100_000
FIGURES_LEFT_OUT = ("scheme", "seed", "scenario", "weakly_linked", "traffic")
PATHS, PAGE = ".jsonl", ".html"


class Run(NamedTuple):
    labels: Row  # The topology, the varied keys and the seed.
    setup: Setup  # Its map travels with it, so a worker needs no file.
    inputs: Row  # All others.
    key: str  # A digest of all that the result depends on.
    files: tuple[str, ...] = ()  # The suffixes of those that it is to make.


def check_grid_size(*sizes: int) -> None:
    if (count := math.prod(sizes)) > MAX_RUNS:
        raise InputError(f"the grid has {count:,} runs; the limit is {MAX_RUNS:,}")


def plan(
    setups: Mapping[str, Sequence[Setup]],
    varied: Mapping[str, Sequence[Any]],
    fixed: Mapping[str, Any],
    common: Row,
) -> list[Run]:
    """Return the grid of runs, having checked every value in it.

    `setups` has one for each seed of each map. `common` are the inputs that those do not show.
    """
    points = [dict(zip(varied, row, strict=True)) for row in itertools.product(*varied.values())]
    settings = [
        Settings().updated({**fixed, **{k: v for k, v in point.items() if k not in LINK_KEYS}})
        for point in points
    ]
    refuse_idle([*fixed, *varied], sorted({one.scheme for one in settings}))
    runs = []
    for name, seeded in setups.items():
        worlds = {id(setup.world): setup for setup in seeded}
        digests = {key: _digest(_content(setup)) for key, setup in worlds.items()}
        for (point, its_settings), base in itertools.product(
            zip(points, settings, strict=True), seeded
        ):
            link = link_with(base.link, {key: point[key] for key in point if key in LINK_KEYS})
            setup = base._replace(settings=its_settings, link=link)
            labels = {"topology": name, "scheme": its_settings.scheme, **point, "seed": setup.seed}
            inputs = _inputs(setup) | common | {"map_digest": digests[id(setup.world)]}
            traffic = setup.traffic and dataclasses.asdict(setup.traffic)
            # The digests of the map and the traffic stand for their files, which others may join.
            code = {file: one for file, one in common["sha256"].items() if file.endswith(".py")}
            key = _digest([inputs | {"sha256": code}, setup.seed, traffic])
            runs.append(Run(labels, setup, inputs, key))
    return runs


def _inputs(setup: Setup) -> Row:
    link = dataclasses.asdict(setup.link)
    return {
        "version": __version__,
        "most_pairs": setup.pairs,
        **{key: getattr(setup, key) for key in ("radio", "airtime", "private")},
        **{f"link_{key}": None if value == math.inf else value for key, value in link.items()},
        **dataclasses.asdict(setup.settings),
    }


def _content(setup: Setup) -> str:
    world = setup.world
    played = (world.events, world.duration_s, world.radio) if isinstance(world, Scenario) else ()
    graphs = (world.graph, world.full_graph) if isinstance(world, Scenario) else (world,)
    return repr([*((list(g), list(g.edges(data=True))) for g in graphs), played])


def sweep(
    runs: Sequence[Run],
    directory: Path,
    folders: Mapping[str, Path],
    jobs: int | None = None,
    scheduler: str | None = None,
) -> tuple[list[Row], int]:
    """Do the runs that `directory` lacks, and write the tables. Return the rows and the runs done.

    `folders` says where each run's `PATHS` and `PAGE` go, if they are wanted.
    """

    def lacking(run: Run) -> tuple[str, ...]:
        return tuple(end for end, at in folders.items() if not (at / (run.key + end)).exists())

    with Journal(directory) as journal:
        wanted = (run._replace(files=lacking(run)) for run in {r.key: r for r in runs}.values())
        missing = [run for run in wanted if run.files or run.key not in journal.results]
        try:
            calls = [(run,) for run in missing]
            for index, (figures, files) in run_each(perform, calls, jobs, "sweep", scheduler):
                run = missing[index]
                for suffix, text in files.items():
                    write_output(folders[suffix] / (run.key + suffix), text.encode())
                journal.add(run.key, figures, run.inputs | run.labels)
        except KeyboardInterrupt:  # Whoever stops a sweep wants to see what it has so far.
            _write_tables(directory, runs, journal.results)
            raise
        return _write_tables(directory, runs, journal.results), len(missing)


def _write_tables(directory: Path, runs: Sequence[Run], results: Mapping[str, Row]) -> list[Row]:
    done = [run for run in runs if run.key in results]
    figures = dict.fromkeys(key for run in done for key in results[run.key] if key != "error")
    rows = [
        run.labels
        | {key: results[run.key].get(key) for key in (*figures, "error")}
        | {"format": FORMAT, "run": run.key}
        | {key: value for key, value in run.inputs.items() if key not in run.labels}
        for run in done
    ]
    if rows:
        write_csv(directory / RESULTS, rows)
        write_csv(directory / SUMMARY, summarise(rows))
    return rows


def perform(run: Run) -> tuple[Row, dict[str, str]]:
    """Return its figures and its files."""
    made_by, files = {"version": __version__, "inputs": run.inputs | run.labels}, {}
    try:
        if PAGE in run.files:
            replay = Replay(run.setup, run.setup.network(), made_by)
            report, files[PAGE] = replay.report, replay.page()
        else:
            report = run.setup.run()
    except InputError:
        raise
    except GenroutdError as error:  # That a mesh does not converge is a result.
        return {"error": str(error)}, {}
    if PATHS in run.files:
        files[PATHS] = report.paths_as_lines(made_by)
    return _figures(report), files


def _figures(report: Report) -> Row:
    figures = {key: value for key, value in report.as_dict().items() if key not in FIGURES_LEFT_OUT}
    for part, values in ("traffic", report.traffic), ("scenario", report.scenario):
        figures |= {f"{part}_{k}": v for k, v in (values or {}).items() if not isinstance(v, list)}
    return {**figures, "error": None}


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]
