"""The `--scheme` and `--set` flags, which every command that starts routers shares."""

import argparse
from typing import Any

from genroutd.core.base.settings import SCHEMES, Settings, refuse_idle
from genroutd.tomlfile import parse_assignments


def add_settings_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheme", choices=SCHEMES, help="address scheme (default: lineage)")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a setting, such as gene_count=8; may be repeated",
    )


def settings_from_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the settings that the flags give, for `Settings.updated`."""
    values = parse_assignments(arguments.set)
    if arguments.scheme:
        values["scheme"] = arguments.scheme
    return values


def acting_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The same, for a command that runs one scheme. It refuses those of the other."""
    values = settings_from_flags(arguments)
    refuse_idle(values, [Settings(scheme=values.get("scheme", Settings.scheme)).scheme])
    return values
