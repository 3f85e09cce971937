"""`genroutd bench`: measure real daemons."""

import argparse
import asyncio
import dataclasses
import os
import sys

from genroutd.cli.output import add_json_flag, print_json


def add_bench(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--soak", action="store_true", help="run the soak")
    parser.add_argument("--minutes", type=float, default=30, help="length of the soak")
    parser.add_argument("--topology", default="grid:5x10", help="map of the soak")
    add_json_flag(parser)
    parser.set_defaults(handler=_soak)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _soak(arguments: argparse.Namespace) -> int:
    from genroutd.bench.soak import soak

    report = asyncio.run(soak(arguments.topology, arguments.minutes, f"bench-{os.getpid()}", _say))
    print_json(dataclasses.asdict(report))
    return 1 if report.problems else 0
