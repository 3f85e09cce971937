"""Prints docs/reference.md from the parsers and the settings: `python scripts/reference.py`."""

import argparse
import dataclasses
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from genroutd.bench.methods import CAVEATS, METHODS, SET_UPS
from genroutd.cli.main import build_parser
from genroutd.core.base.settings import Settings
from genroutd.daemon.config.options import OPTIONS
from genroutd.daemon.reports.counters import MEANINGS

INTRODUCTION = """\
# Reference

Every command, flag, option, setting and counter. `python scripts/reference.py > docs/reference.md`
writes this page, and a test keeps it current. [Status](status.md) explains what a daemon reports.

With `--json`, standard output holds one JSON document and nothing else. The exit status is 0 for
success, 1 for a failed check or operation, and 2 for bad usage or input.
"""


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    for row in (header, ["---"] * len(header), *rows):
        yield "| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |"
    yield ""


def literal(value: Any) -> str:
    return "" if value is None else f"`{json.dumps(value, default=str)}`"


def allowed(field: "dataclasses.Field[Any]") -> str:
    if limits := field.metadata["limits"]:
        return " to ".join(f"{limit:,.10g}" for limit in limits)
    return ", ".join(field.metadata["choices"])


def configuration() -> Iterator[str]:
    yield "## Settings\n"
    yield "The protocol's settings: keys of the config file, and of `--set` on any command that"
    yield "starts routers. A *shared* one must be the same on every node, and needs a restart.\n"
    yield from table(
        ["Setting", "Default", "Range", "Meaning"],
        (
            [
                f"`{field.name}`" + " (shared)" * field.metadata["shared"],
                literal(field.default),
                allowed(field),
                field.metadata["meaning"],
            ]
            for field in dataclasses.fields(Settings)
        ),
    )
    yield "## Options\n"
    yield "The daemon's other [config keys](operations.md#the-config-file).\n"
    yield from table(
        ["Option", "Default", "Changes on", "Meaning"],
        (
            [
                f"`{name}`",
                literal(field.default_factory()),
                "reload" if field.metadata["live"] else "restart",
                field.metadata["meaning"],
            ]
            for name, field in OPTIONS.items()
        ),
    )


def command(parser: argparse.ArgumentParser, summary: str) -> Iterator[str]:
    yield f"### `{parser.prog}`\n"
    yield f"{summary[0].upper()}{summary[1:].rstrip('.')}.\n"
    formatter, rows, below = parser._get_formatter(), [], []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            below += [(action.choices[c.dest], c.help) for c in action._choices_actions]
        elif not isinstance(action, argparse._HelpAction) and action.help != argparse.SUPPRESS:
            if not action.help:
                raise SystemExit(f"{parser.prog}: {action.dest} has no help")
            name = formatter._format_action_invocation(action)
            rows.append([f"`{name}`", formatter._expand_help(action)])
    if rows:
        yield from table(["Argument", "Meaning"], rows)
    for subparser, its_summary in below:
        yield from command(subparser, its_summary)


def counters() -> Iterator[str]:
    yield "## Counters\n"
    yield from table(["Counter", "Counts"], ([f"`{n}`", text] for n, text in MEANINGS.items()))


def benchmark() -> Iterator[str]:
    yield "## Benchmark methods\n"
    for heading, rows in (["Measure", "Method"], METHODS), (["Router", "How it runs"], SET_UPS):
        yield from table(heading, ([f"`{name}`", text] for name, text in rows.items()))
    yield "".join(f"- {caveat}\n" for caveat in CAVEATS)


def reference() -> str:
    parser = build_parser()
    commands = command(parser, parser.description)
    parts = *configuration(), "## Commands\n", *commands, *counters(), *benchmark()
    return "\n".join([INTRODUCTION, *parts])


if __name__ == "__main__":
    os.environ.pop("GENROUTD_SOCKET", None)
    print(reference(), end="")
