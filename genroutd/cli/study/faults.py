"""`genroutd faults`: check the protocol under seeded random fault schedules."""

import argparse
import dataclasses
import shlex
import sys
from collections.abc import Callable
from functools import partial

from genroutd.cli.common import simflags
from genroutd.cli.common.inputs import print_result
from genroutd.cli.common.mapflags import add_reading_flags
from genroutd.cli.common.output import add_json_flag, printable
from genroutd.cli.common.settings import add_settings_flags, settings_from_flags
from genroutd.cli.study.topology import map_from_flags
from genroutd.core.base.settings import Settings, refuse_idle
from genroutd.errors import InputError
from genroutd.sim.faults import Outcome, Trial, run_on_map, run_seed, shrink
from genroutd.sim.parallel import run_each
from genroutd.sim.schedules import draw_schedule
from genroutd.topology import quality_as_loss

Run = Callable[[int, Settings, bool], Outcome]


def add_faults(parser: argparse.ArgumentParser) -> None:
    add_settings_flags(parser)
    parser.epilog = (
        "Without --scheme, each schedule runs under both schemes, and a map under lineage."
    )
    simflags.add_seeds_flag(parser, 1000, "schedules to run")
    parser.add_argument(
        "--first", type=simflags.SEED, default=0, metavar="SEED", help="first seed (default: 0)"
    )
    parser.add_argument(
        "--replay", type=simflags.SEED, metavar="SEED", help="run one schedule and tell its story"
    )
    parser.add_argument(
        "--shrink", action="store_true", help="with --replay: leave out faults that do not matter"
    )
    parser.add_argument("--private", action="store_true", help="make every mesh a private one")
    parser.add_argument(
        "--map",
        metavar="TOPOLOGY",
        help="for each seed, fail one link or node of this map under running flows",
    )
    parser.add_argument(
        "--quality-as-loss", action="store_true", help="turn the map's link quality into loss"
    )
    add_reading_flags(parser)
    simflags.add_jobs_flag(parser)
    add_json_flag(parser)
    parser.set_defaults(handler=_faults)


def _faults(arguments: argparse.Namespace) -> int:
    values = settings_from_flags(arguments)
    schemes = [values["scheme"]] if "scheme" in values else ["lineage", "drift"]
    if arguments.map:
        schemes = schemes[:1]
    refuse_idle(values, schemes)
    variants = [Settings().updated({**values, "scheme": scheme}) for scheme in schemes]
    if arguments.map:
        outcomes = _run_on_map(arguments, variants)
    elif arguments.quality_as_loss:
        raise InputError("--quality-as-loss needs --map")
    elif arguments.replay is not None:
        outcomes = [_replay(arguments, settings) for settings in variants]
    elif arguments.shrink:
        raise InputError("--shrink needs --replay SEED")
    else:
        outcomes = _run_many(run_seed, arguments, variants)
    failures = sorted((o for o in outcomes if o.invariant), key=lambda o: (o.seed, o.scheme))
    packets = sum(outcome.packets for outcome in outcomes)
    if arguments.json:
        listed = [dataclasses.asdict(failure) for failure in failures]
        print_result(arguments, {"runs": len(outcomes), "packets": packets, "failures": listed})
    else:
        print(f"{len(outcomes):,} runs, {packets:,} packets, {len(failures):,} failed")
        if failures and arguments.replay is None and not arguments.map:
            flags = ["--replay", str(failures[0].seed), "--scheme", failures[0].scheme]
            flags += [f"--set={assignment}" for assignment in arguments.set]
            flags += ["--private"] * arguments.private
            print(f"To see the first: genroutd faults {shlex.join(flags)} --shrink")
    return 1 if failures else 0


def _run_on_map(arguments: argparse.Namespace, variants: list[Settings]) -> list[Outcome]:
    if arguments.replay is not None or arguments.shrink:
        raise InputError("--map has one fault for each seed; run one with --first SEED --seeds 1")
    graph = map_from_flags(arguments, arguments.map)
    graph = quality_as_loss(graph) if arguments.quality_as_loss else graph
    return _run_many(partial(run_on_map, graph=graph), arguments, variants)


def _run_many(run: Run, arguments: argparse.Namespace, variants: list[Settings]) -> list[Outcome]:
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    calls = [(seed, settings, arguments.private) for seed in seeds for settings in variants]
    outcomes = []
    for _, outcome in run_each(run, calls, arguments.jobs, "fault schedules"):
        outcomes.append(outcome)
        _tell(outcome, arguments)
    return outcomes


def _replay(arguments: argparse.Namespace, settings: Settings) -> Outcome:
    schedule = draw_schedule(arguments.replay, arguments.private)
    trial = Trial(shrink(schedule, settings) if arguments.shrink else schedule, settings)
    outcome = trial.run()
    if not arguments.json:
        print(f"{settings.scheme}, radio={schedule.radio}, keyed={schedule.keyed}, {schedule.link}")
        print("links:", " ".join(f"{a}-{b}" for a, b in schedule.links))
        for time, text in trial.history:
            print(f"{time:11.6f}  {printable(text)}")
    _tell(outcome, arguments)
    return outcome


def _tell(outcome: Outcome, arguments: argparse.Namespace) -> None:
    if outcome.invariant or outcome.detail:
        verdict = outcome.invariant or "ok"
        line = f"seed {outcome.seed}, {outcome.scheme}: {verdict}: {outcome.detail}"
        print(printable(line), file=sys.stderr if arguments.json else sys.stdout, flush=True)
