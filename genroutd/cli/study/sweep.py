"""`genroutd sweep`: simulate a grid of maps, settings and seeds."""

import argparse
from pathlib import Path
from typing import Any

from genroutd.cli.common import simflags
from genroutd.cli.common.inputs import inputs_of
from genroutd.cli.common.mapflags import add_reading_flags
from genroutd.cli.common.output import add_json_flag, print_json, print_table, printable
from genroutd.cli.common.settings import add_settings_flags, settings_from_flags
from genroutd.cli.study.topology import TOPOLOGY_HELP, map_from_flags
from genroutd.errors import InputError
from genroutd.experiments.spread import mean_of
from genroutd.experiments.sweep import Load, plan, sweep
from genroutd.experiments.sweep_store import JOURNAL, RESULTS
from genroutd.experiments.sweep_summary import draw_sweep, grouped, headlines
from genroutd.outputs import check_outputs, make_folder
from genroutd.tomlfile import parse_value
from genroutd.topology import Map
from genroutd.topology.generators import is_generator
from genroutd.view.plots import check_plot_format, plot_file


def add_sweep(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("topologies", nargs="+", metavar="TOPOLOGY", help=TOPOLOGY_HELP)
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
    simflags.add_pairs_flag(parser)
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
    maps: dict[str, Map | str] = {}
    for spec in arguments.topologies:
        graph = map_from_flags(arguments, spec)
        maps[spec] = spec if is_generator(spec) else graph
    link = simflags.link_from_flags(arguments)
    load = Load(arguments.traffic, simflags.seconds_from_flags(arguments), arguments.airtime)
    runs = plan(maps, varied, fixed, link, range(arguments.seeds), arguments.pairs, load)
    if arguments.plot:
        check_plot_format(arguments.plot)
    make_folder(arguments.out)
    outputs = [arguments.out / JOURNAL, arguments.out / RESULTS, arguments.plot]
    check_outputs(outputs, inputs_of(arguments))
    rows, done = sweep(runs, arguments.out, arguments.jobs, arguments.scheduler)
    if arguments.plot:
        with plot_file(arguments.plot, (10, 6)) as figure:
            draw_sweep(rows, list(varied), figure)
    if arguments.json:
        print_json({"simulated": done, "rows": rows})
        return
    table = []
    for values, members in grouped(rows, ["topology", *varied]).items():
        means = (mean_of(members, key) for key in headlines(rows))
        table.append([*values, *(None if mean is None else f"{mean:.6g}" for mean in means)])
    print_table(table, ["topology", *varied, *headlines(rows)])
    if failed := sum(bool(row.get("error")) for row in rows):
        print(f"{failed} runs failed and are not in these means; the CSV says why.")
    print(printable(f"{len(rows)} runs, {done} of them new, are in {arguments.out / RESULTS}"))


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
