"""`genroutd tune`: recommend settings for a map."""

import argparse
import sys

from genroutd.cli.common.inputs import print_result
from genroutd.cli.common.output import add_json_flag, printable
from genroutd.cli.common.settings import acting_settings, add_settings_flags
from genroutd.cli.study.appendix import bounded
from genroutd.cli.study.topology import add_map_arguments, map_from_flags
from genroutd.experiments.tune import Trial, as_config, as_document, describe, tune


def add_tune(parser: argparse.ArgumentParser) -> None:
    add_map_arguments(parser)
    add_settings_flags(parser)
    parser.add_argument(
        "--stretch",
        type=bounded(float, 1, 100),
        default=1.01,
        help="lineage: the most stretch to accept (default: 1.01)",
    )
    parser.add_argument(
        "--seeds", type=bounded(int, 1, 1000), default=2, help="runs in each trial (default: 2)"
    )
    parser.add_argument(
        "--pairs",
        type=bounded(int, 1, 1_000_000),
        default=400,
        help="test packets in each run (default: 400)",
    )
    add_json_flag(parser)
    parser.set_defaults(handler=_tune)


def _tune(arguments: argparse.Namespace) -> None:
    advice = tune(
        map_from_flags(arguments),
        acting_settings(arguments),
        stretch=arguments.stretch,
        seeds=range(arguments.seed, arguments.seed + arguments.seeds),
        pairs=arguments.pairs,
        tried=_show,
    )
    if not advice.goal_met:
        print("genroutd: warning: nothing tried met the goal; this came nearest", file=sys.stderr)
    if arguments.json:
        print_result(arguments, as_document(advice))
    else:
        print(as_config(advice), end="")


def _show(trial: Trial) -> None:
    values = " ".join(f"{key}={value}" for key, value in trial.settings.items() if key != "scheme")
    print(printable(f"tried {values}: {describe(trial)}"), file=sys.stderr)
