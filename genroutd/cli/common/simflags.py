"""Flags that the simulator's commands share."""

import argparse
from collections.abc import Callable
from pathlib import Path

from genroutd.errors import InputError
from genroutd.sim.links import LINK_KEYS, LinkSpec, link_with
from genroutd.sim.load.trial import DEFAULT_SECONDS, MAX_SECONDS, START_S
from genroutd.sim.simulation import DEFAULT_PAIRS, MAX_PAIRS
from genroutd.topology.demands import GENERATORS

MAX_JOBS = 1024
MAX_SEEDS = 1_000_000


def whole_number(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.strip().isdecimal() or len(text) > 30 or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"must be a whole number from {least} to {most:,}")
        return int(text)

    return parse


SEED = whole_number(0, 2**63 - 1)


def add_jobs_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs",
        type=whole_number(1, MAX_JOBS),
        metavar="N",
        help="processes to run at once (default: one a core)",
    )


def add_seeds_flag(parser: argparse.ArgumentParser, default: int | None, meaning: str) -> None:
    parser.add_argument(
        "--seeds",
        type=whole_number(1, MAX_SEEDS),
        default=default,
        metavar="N",
        help=meaning + (f" (default: {default})" if default else ""),
    )


def add_plot_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the plot, as PNG or SVG")


def add_world_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--scenario", metavar="FILE", help="play timed events, and spread the packets over them")
    add("--radio", action="store_true", help="give each node one radio, which its neighbours share")
    add("--private", action="store_true", help="make the nodes members, and encrypt their packets")
    add("--quality-as-loss", action="store_true", help="turn the map's link quality into loss")


def add_link_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("links, where the map does not say")
    group.add_argument("--rate", help="such as 10mbit or 10KB/s (default: no limit)")
    group.add_argument("--delay", metavar="MS", help="one way (default: 1)")
    group.add_argument("--loss", metavar="PERCENT", help="each way (default: 0)")
    group.add_argument("--queue", metavar="N", help="datagrams that may wait (default: 1000)")
    group.add_argument(
        "--control-first", action="store_true", help="give control traffic a queue of its own"
    )
    group.add_argument(
        "--hidden-rates", action="store_true", help="leave the routers to find the rates out"
    )


def add_traffic_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("load")
    group.add_argument(
        "--traffic", metavar="FILE", help=f"a table of source, target and rate; or {GENERATORS}"
    )
    group.add_argument(
        "--seconds",
        type=whole_number(1, int(MAX_SECONDS)),
        metavar="N",
        help=f"of traffic to measure, after its first {START_S:g} (default: {DEFAULT_SECONDS:g})",
    )
    group.add_argument(
        "--airtime",
        action="store_true",
        help="give each node one radio, and have those in range take turns",
    )


def seconds_from_flags(arguments: argparse.Namespace) -> float:
    if arguments.seconds and arguments.traffic is None:
        raise InputError("--seconds needs --traffic")
    return float(arguments.seconds or DEFAULT_SECONDS)


def link_from_flags(arguments: argparse.Namespace) -> LinkSpec:
    written = {key: getattr(arguments, key) for key in LINK_KEYS}
    spec = LinkSpec(control_first=arguments.control_first, hidden=arguments.hidden_rates)
    return link_with(spec, {key: text for key, text in written.items() if text is not None})


def add_pairs_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--pairs",
        type=whole_number(0, MAX_PAIRS),
        default=DEFAULT_PAIRS,
        metavar="N",
        help="most pairs to send a packet between (default: %(default)s)",
    )


def percent(share: float | None) -> str:
    if share is None:
        return "-"
    # One loss in many must not round up to 100%.
    return f"{min(share, 0.999) if share < 1 else share:.1%}"
