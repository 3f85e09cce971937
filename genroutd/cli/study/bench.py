"""`genroutd bench`: measure real daemons beside their peers, or soak them."""

import argparse
import asyncio
import dataclasses
import os
import sys
from pathlib import Path

from genroutd.bench import plots, radio_map, report, results, runner, soak
from genroutd.bench.catalogue import MEASURES
from genroutd.bench.routers import ROUTERS
from genroutd.bench.trial import Choices
from genroutd.cli.common.inputs import inputs_of
from genroutd.cli.common.output import add_json_flag, print_json, print_table, printable
from genroutd.cli.study.topology import load_map
from genroutd.core.base.settings import suggestion
from genroutd.errors import GenroutdError, InputError
from genroutd.outputs import check_outputs, make_folder, write_output

DEFAULT_MINUTES = 30
MAX_MINUTES = 10_080
MAX_REPEATS = 100
REPORT_FILE = "results.md"


def add_bench(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("measures", nargs="*", metavar="MEASURE", help=f"all by default: {', '.join(MEASURES)}")
    add(
        "--routers",
        nargs="+",
        type=str.lower,
        choices=ROUTERS,
        default=list(ROUTERS),
        metavar="ROUTER",
        help=f"all by default: {', '.join(ROUTERS)}",
    )
    add("--repeats", type=int, metavar="N", help="repeats of each measure; see --list for defaults")
    add(
        "--minutes",
        type=float,
        help="leave out repeats that would end later than this, or soak for this long"
        f" (default {DEFAULT_MINUTES}; no limit with --repeats)",
    )
    add(
        "--output",
        type=Path,
        default=Path("bench-results"),
        metavar="DIR",
        help="for the JSON, Markdown and plots; what it holds is kept (default bench-results)",
    )
    add("--quick", action="store_true", help="small maps and short waits, to try the set-up")
    add(
        "--map",
        metavar="MAP",
        help="for lossy-map: a map with link qualities or losses (default: a generated one)",
    )
    add(
        "--sample-only",
        action="store_true",
        help="in cold-start and links-up, time 100 pairs and not all",
    )
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--list", action="store_true", help="list the measures and how long each takes")
    mode("--report", action="store_true", help="print and plot what --output holds; run nothing")
    mode("--soak", action="store_true", help="instead, run daemons under traffic and churn")
    add("--topology", metavar="MAP", help=f"the soak's map (default {soak.TOPOLOGY})")
    add("--markdown", action="store_true", help="print the tables as Markdown")
    add_json_flag(parser)
    parser.set_defaults(handler=_bench)


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def _check(arguments: argparse.Namespace) -> None:
    for name in arguments.measures:
        if name not in MEASURES:
            hint = suggestion(name, list(MEASURES)) or "; see --list"
            raise InputError(f"no such measure: {name!r}{hint}")
    if arguments.repeats is not None and not 1 <= arguments.repeats <= MAX_REPEATS:
        raise InputError(f"--repeats must be from 1 to {MAX_REPEATS}")
    if arguments.minutes is not None and not 0 < arguments.minutes <= MAX_MINUTES:
        raise InputError(f"--minutes must be above 0 and at most {MAX_MINUTES}")
    if arguments.topology and not arguments.soak:
        raise InputError("--topology goes with --soak: each measure has its own map")
    others = arguments.measures, arguments.repeats, arguments.quick, arguments.sample_only
    if arguments.soak and (any(others) or arguments.map):
        raise InputError("--soak takes only --minutes, --topology and --json")
    if arguments.map is not None and "lossy-map" not in (arguments.measures or MEASURES):
        raise InputError("--map goes with the measure lossy-map")


def _bench(arguments: argparse.Namespace) -> int:
    _check(arguments)
    if arguments.list:
        return _list(arguments)
    if arguments.soak:
        return _soak(arguments)
    if arguments.report:
        found = results.load(arguments.output / runner.RESULTS_FILE)
        _check_outputs(arguments)
    else:
        minutes = arguments.minutes or (None if arguments.repeats else DEFAULT_MINUTES)
        graph = None if arguments.map is None else radio_map.read(arguments.map)
        plan = runner.Plan(
            arguments.measures or list(MEASURES),
            arguments.routers,
            arguments.repeats,
            Choices(arguments.quick, arguments.sample_only, graph),
            minutes and minutes * 60,
        )
        runner.check_can_run(plan)
        make_folder(arguments.output)
        _check_outputs(arguments, runner.RESULTS_FILE)
        found = asyncio.run(runner.run(plan, arguments.output, _say))
    _show(found, arguments)
    write_output(arguments.output / REPORT_FILE, report.markdown(found).encode(errors="replace"))
    try:
        plots.draw(found, arguments.output)
    except GenroutdError as error:
        _say(str(error))
    _say(f"results are in {arguments.output}")
    return int(any(run.error for run in found.runs))


def _check_outputs(arguments: argparse.Namespace, *more: str) -> None:
    outputs = [arguments.output / name for name in (*more, REPORT_FILE, *plots.FILES)]
    stored = [arguments.output / runner.RESULTS_FILE] if arguments.report else []
    check_outputs(outputs, [*stored, *inputs_of(arguments)])


def _show(found: results.Results, arguments: argparse.Namespace) -> None:
    if arguments.json:
        print_json(report.document(found))
    elif arguments.markdown:
        print("\n".join(map(printable, report.markdown(found).splitlines())))
    else:
        for title, header, rows in report.tables(found):
            print(title)
            print_table(rows, header)
            print()
        print("\n".join(report.notes(found)))


def _list(arguments: argparse.Namespace) -> int:
    keys = ("measure", "repeats", "repeat_s", "routers", "summary")
    rows = [(name, m.repeats, m.round_s, m.routers, m.summary) for name, m in MEASURES.items()]
    if arguments.json:
        print_json([dict(zip(keys, row, strict=True)) for row in rows])
        return 0
    header = ("measure", "repeats", "s each", "routers", "what")
    print_table(((*row[:3], " ".join(row[3]), row[4]) for row in rows), header)
    print(f"About {sum(row[1] * row[2] for row in rows) / 60:.0f} minutes in all, on two cores.")
    return 0


def _soak(arguments: argparse.Namespace) -> int:
    graph = load_map(arguments.topology or soak.TOPOLOGY)
    runner.require_root()
    minutes = arguments.minutes or DEFAULT_MINUTES
    found = asyncio.run(soak.soak(graph, minutes, f"bench-{os.getpid()}", _say))
    if arguments.json:
        print_json(dataclasses.asdict(found))
    else:
        print_table(
            [
                ("daemons", found.nodes),
                ("faults", found.faults),
                ("pings answered meanwhile", f"{found.answered} of {found.pings}"),
                ("most growth in the second half", f"{found.memory_growth_mb} MB"),
                ("most descriptors gained", found.descriptor_growth),
                ("delivered at the end", f"{found.delivered:.2%} of {found.pairs} pairs"),
            ]
        )
        for problem in found.problems:
            print("\n".join(map(printable, f"FAILED: {problem}".splitlines())))
    return int(bool(found.problems))
