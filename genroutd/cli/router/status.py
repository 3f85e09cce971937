"""`genroutd status`."""

import argparse
from typing import Any

from genroutd.cli.common.output import print_json, print_table
from genroutd.cli.router.node import add_node_flags, ask, words
from genroutd.daemon.reports.ways import describe_way

Row = tuple[str, str]

_IDENTITY = ("name", "ip", "ipv4", "mode", "version")
_CONNECTION = ("converged", "neighbours", "mesh_size", "interfaces", "exit")


def add_status(parser: argparse.ArgumentParser) -> None:
    add_node_flags(parser)
    parser.add_argument("--all", action="store_true", help="also print every key and counter")
    parser.set_defaults(handler=_status)


def _status(arguments: argparse.Namespace) -> None:
    status = ask(arguments, "status")
    if arguments.json:
        print_json(status)
        return
    gap = [("", "")]
    ways = [("way", describe_way(row)) for row in status.pop("direct", [])]
    rows = _take(status, _IDENTITY) + gap + _take(status, _CONNECTION) + ways + gap
    print_table(rows + _troubles(ask(arguments, "doctor", probe=False)))
    print()
    if not arguments.all:
        print("`genroutd status --all` has every key and counter.")
        return
    counters = status.pop("counters")
    status.pop("address", None)  # Too long to read, and in --json.
    print_table(_take(status, tuple(status)))
    print()
    print_table(sorted(counters.items()), ("COUNTER", "VALUE"))


def _take(status: dict[str, Any], keys: tuple[str, ...]) -> list[Row]:
    rows = []
    for key in keys:
        value = status.pop(key, None)
        if isinstance(value, dict):
            rows += [(f"{key}.{part}", words(item)) for part, item in value.items()]
        elif value not in (None, [], ""):
            rows.append((key, words(value)))
    return rows


def _troubles(findings: list[dict[str, str]]) -> list[Row]:
    """Return what the doctor finds, the worst first."""
    rows = [(row["level"], f"{row['subject']}: {row['text']}") for row in findings]
    problems = [row for row in rows if row[0] == "problem"]
    warnings = [row for row in rows if row[0] == "warning"]
    return (problems or [("problems", "none")]) + warnings
