"""The `--scheme` and `--set` flags, which every command that starts routers shares."""

import argparse
import tomllib
from typing import Any

from genroutd.errors import InputError


def add_settings_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scheme", choices=("lineage", "drift"), help="address scheme (default: lineage)"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a setting, such as gene_count=8; may be repeated",
    )


def parse_value(text: str) -> Any:
    """Read `text` as a TOML value, or else as plain text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def settings_from_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the settings that the flags give, for `Settings.updated`."""
    values = {}
    for assignment in arguments.set:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: expected KEY=VALUE")
        values[key.strip().lower().replace("-", "_")] = parse_value(text.strip())
    if arguments.scheme:
        values["scheme"] = arguments.scheme
    return values
