"""`genroutd sweep`: simulate a grid of maps, settings and seeds."""

import argparse
from pathlib import Path
from typing import Any

from genroutd.cli.common import simflags
from genroutd.cli.common.inputs import inputs_of, made_by
from genroutd.cli.common.mapflags import add_reading_flags
from genroutd.cli.common.output import add_json_flag, print_json, print_table, printable
from genroutd.cli.common.settings import add_settings_flags, settings_from_flags
from genroutd.cli.study.sim import graph_from_flags, setup_from_flags
from genroutd.cli.study.topology import TOPOLOGY_HELP
from genroutd.errors import InputError
from genroutd.experiments.sweep import PAGE, PATHS, check_grid_size, plan, sweep
from genroutd.experiments.sweep_store import JOURNAL, RESULTS, SUMMARY, Row
from genroutd.experiments.sweep_summary import draw_sweep, headlines, summarise
from genroutd.outputs import check_outputs, make_folder
from genroutd.sim.simulation import Setup
from genroutd.tomlfile import parse_value
from genroutd.topology.generators import is_generator
from genroutd.view.plots import check_plot_format, plot_file

_COMMON_INPUTS = "scenario", "traffic", "seconds", "quality_as_loss", "sha256"


def add_sweep(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("topologies", nargs="*", metavar="TOPOLOGY", help=TOPOLOGY_HELP)
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=A,B,...",
        help="try each value of a setting, or of rate, delay, loss or queue; may be repeated",
    )
    add_reading_flags(parser)
    add_settings_flags(parser)
    simflags.add_seeds_flag(parser, 3, "seeds for each combination")
    parser.add_argument(
        "--seed", type=simflags.SEED, default=0, metavar="N", help="the first of them (default: 0)"
    )
    simflags.add_pairs_flag(parser)
    simflags.add_world_flags(parser)
    parser.add_argument("--paths", type=Path, metavar="DIR", help="write each run's packets there")
    parser.add_argument("--html", type=Path, metavar="DIR", help="write each run's page there")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("sweep"),
        metavar="DIR",
        help=f"where {RESULTS} and the record of finished runs go (default: %(default)s)",
    )
    simflags.add_plot_flag(parser)
    simflags.add_jobs_flag(parser)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    simflags.add_traffic_flags(parser)
    simflags.add_link_flags(parser)
    add_json_flag(parser)
    parser.set_defaults(handler=_sweep)


def _sweep(arguments: argparse.Namespace) -> None:
    varied, fixed = _varied(arguments.vary), settings_from_flags(arguments)
    for key in varied:
        if key in fixed:
            raise InputError(f"{key} is both set and varied")
    specs = list(dict.fromkeys(arguments.topologies)) or [None]
    check_grid_size(len(specs), arguments.seeds, *map(len, varied.values()))
    setups = {spec or arguments.scenario: _setups(arguments, spec) for spec in specs}
    origin = made_by(arguments)
    runs = plan(setups, varied, fixed, {key: origin["inputs"][key] for key in _COMMON_INPUTS})
    if arguments.plot:
        check_plot_format(arguments.plot)
    folders = {end: at for end, at in ((PATHS, arguments.paths), (PAGE, arguments.html)) if at}
    for folder in arguments.out, *folders.values():
        make_folder(folder)
    outputs = [arguments.out / name for name in (JOURNAL, RESULTS, SUMMARY)]
    check_outputs([*outputs, arguments.plot], inputs_of(arguments))
    rows, done = sweep(runs, arguments.out, folders, arguments.jobs, arguments.scheduler)
    if arguments.plot:
        with plot_file(arguments.plot, origin, (10, 6)) as figure:
            draw_sweep(rows, list(varied), figure)
    if arguments.json:
        print_json({"simulated": done, "rows": rows, "summary": summarise(rows)} | origin)
        return
    labels, figures = ["topology", *varied], headlines(rows)
    table = (
        [*(row[key] for key in labels), *(_with_interval(row, key) for key in figures)]
        for row in summarise(rows)
    )
    print_table(table, [*labels, *figures])
    if failed := sum(bool(row["error"]) for row in rows):
        print(f"{failed} runs failed and are not in these means; the CSV says why.")
    print(printable(f"{len(rows)} runs, {done} of them new, are in {arguments.out / RESULTS}"))


def _setups(arguments: argparse.Namespace, spec: str | None) -> list[Setup]:
    """A file is read once, for all the seeds."""
    setups, graph = [], None
    for seed in range(arguments.seed, arguments.seed + arguments.seeds):
        if graph is None or (spec and is_generator(spec)):
            graph = graph_from_flags(arguments, spec, seed)
        setups.append(setup_from_flags(arguments, graph, seed))
    return setups


def _with_interval(row: Row, key: str) -> str | None:
    mean, half = row.get(key), row.get(f"{key}_ci95")
    return None if mean is None else _short(mean, 5) + (f" +-{_short(half, 2)}" if half else "")


def _short(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):.12g}"


def _varied(assignments: list[str]) -> dict[str, list[Any]]:
    varied: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, _, text = assignment.partition("=")
        key, words = key.strip().lower().replace("-", "_"), [w.strip() for w in text.split(",")]
        if not all(words):
            raise InputError(f"--vary {assignment}: expected KEY=A,B,...")
        if key in varied:
            raise InputError(f"--vary {key}: given twice")
        varied[key] = [parse_value(word) for word in dict.fromkeys(words)]
        if any(isinstance(value, list | dict) for value in varied[key]):
            raise InputError(f"--vary {key}: a list cannot be varied; use --set")
    return varied
