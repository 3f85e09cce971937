"""Prints docs/reference.md from the parsers and the settings: `python scripts/reference.py`."""

import argparse
import dataclasses
import json
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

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


class Command(NamedTuple):
    title: str
    summary: str
    arguments: dict[str, str]


def key(name: str, default: Any, meaning: str, *notes: str) -> str:
    spelled = name if default is None else f"{name} = {json.dumps(default, default=str)}"
    noted = "; ".join(filter(None, notes))
    return f"- `{spelled}`: {meaning}" + f" ({noted})" * bool(noted)


def allowed(field: "dataclasses.Field[Any]") -> str:
    if limits := field.metadata["limits"]:
        return " to ".join(f"{limit:,.10g}" for limit in limits)
    return ", ".join(field.metadata["choices"])


def configuration() -> Iterator[str]:
    yield "## Settings\n"
    yield "The protocol's settings, with their defaults: keys of the config file, and of `--set`."
    yield "A *shared* one must be the same on every node, and needs a restart.\n"
    for field in dataclasses.fields(Settings):
        notes = allowed(field), "shared" * field.metadata["shared"]
        yield key(field.name, field.default, field.metadata["meaning"], *notes)
    yield "\n## Options\n"
    yield "The daemon's other [config keys](operations.md#the-config-file).\n"
    for name, field in OPTIONS.items():
        note = "needs a restart" * (not field.metadata["live"])
        yield key(name, field.default_factory(), field.metadata["meaning"], note)
    yield ""


def commands(parser: argparse.ArgumentParser, summary: str) -> Iterator[Command]:
    formatter, arguments, below = parser._get_formatter(), {}, []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            below += [(action.choices[c.dest], c.help) for c in action._choices_actions]
        elif not isinstance(action, argparse._HelpAction) and action.help != argparse.SUPPRESS:
            if not action.help:
                raise SystemExit(f"{parser.prog}: {action.dest} has no help")
            arguments[formatter._format_action_invocation(action)] = formatter._expand_help(action)
    yield Command(parser.prog, summary, arguments)
    for subparser, its_summary in below:
        yield from commands(subparser, its_summary)


def command_pages() -> Iterator[str]:
    """An argument that several commands share is explained once, by its commonest meaning."""
    parser = build_parser()
    every = [one for one in commands(parser, parser.description) if one.arguments]
    uses = Counter(argument for command in every for argument in command.arguments.items())
    shared: dict[str, str] = {}
    for (name, meaning), count in uses.most_common():
        if count > 1:
            shared.setdefault(name, meaning)
    yield "## Shared arguments\n"
    yield definitions({name: shared[name] for name in sorted(shared, key=str.lower)})
    yield "## Commands\n"
    for title, summary, arguments in every:
        common = [name for name, meaning in arguments.items() if shared.get(name) == meaning]
        listed = "`" + " ".join(name.split()[0] for name in common) + "`"
        yield f"### `{title}`\n"
        yield f"{summary[0].upper()}{summary[1:].rstrip('.')}." + f" Takes {listed}." * bool(common)
        yield definitions({name: text for name, text in arguments.items() if name not in common})


def definitions(meanings: Mapping[str, str]) -> str:
    return "".join(f"- `{name}`: {meaning}\n" for name, meaning in meanings.items())


def reference() -> str:
    counters = "## Counters\n", definitions(MEANINGS)
    return "\n".join([INTRODUCTION, *configuration(), *command_pages(), *counters])


if __name__ == "__main__":
    os.environ.pop("GENROUTD_SOCKET", None)
    print(reference(), end="")
