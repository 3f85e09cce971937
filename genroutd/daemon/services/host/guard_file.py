"""What the state directory remembers of the guards, so that they return after a reboot."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from genroutd.core.base.prefixes import Prefix, parse_prefix
from genroutd.daemon.state import State
from genroutd.errors import GenroutdError

NAME = "guards"


class Remembered(NamedTuple):
    prefixes: list[Prefix]  # In the order in which they were first taken.
    callers: list[Prefix]  # Addresses in those from which peers have dialled us.


def read(state: State) -> Remembered:
    content = state.read(NAME) or {"prefixes": [], "callers": []}
    try:
        return Remembered(*(list(map(parse_prefix, content[key])) for key in Remembered._fields))
    except (ValueError, TypeError, KeyError, AttributeError):
        raise GenroutdError(f"{_path(state)}: damaged; restore it, or delete it") from None


def write(state: State, prefixes: Iterable[Prefix], callers: Iterable[Prefix]) -> None:
    state.write(NAME, {"prefixes": list(map(str, prefixes)), "callers": list(map(str, callers))})


def forget(state: State, chosen: set[Prefix]) -> set[Prefix]:
    """Forget these prefixes, and return those that were remembered. With none, delete the file."""
    if not chosen:
        _path(state).unlink(missing_ok=True)
        return set()
    prefixes, callers = read(state)
    if forgotten := chosen.intersection(prefixes):
        write(state, (prefix for prefix in prefixes if prefix not in chosen), callers)
    return forgotten


def _path(state: State) -> Path:
    return state.directory / f"{NAME}.json"
