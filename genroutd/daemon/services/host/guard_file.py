"""What the state directory remembers of the guards, so that they return after a reboot."""

from collections.abc import Iterable
from pathlib import Path

from genroutd.core.base.prefixes import Prefix, parse_prefix
from genroutd.daemon.state import State
from genroutd.errors import GenroutdError

NAME = "guards"


def read(state: State) -> list[Prefix]:
    """Return them in the order in which they were first taken."""
    try:
        return list(map(parse_prefix, (state.read(NAME) or {"prefixes": []})["prefixes"]))
    except (ValueError, TypeError, KeyError, AttributeError):
        raise GenroutdError(f"{_path(state)}: damaged; restore it, or delete it") from None


def write(state: State, prefixes: Iterable[Prefix]) -> None:
    state.write(NAME, {"prefixes": list(map(str, prefixes))})


def forget(state: State, chosen: set[Prefix]) -> set[Prefix]:
    """Forget these prefixes, and return those that were remembered. With none, delete the file."""
    if not chosen:
        _path(state).unlink(missing_ok=True)
        return set()
    prefixes = read(state)
    if forgotten := chosen.intersection(prefixes):
        write(state, (prefix for prefix in prefixes if prefix not in chosen))
    return forgotten


def _path(state: State) -> Path:
    return state.directory / f"{NAME}.json"
