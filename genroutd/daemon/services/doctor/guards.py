"""The guards that are at work, with a daemon or without one."""

import contextlib
from collections.abc import Iterable, Iterator

from genroutd.core.base.prefixes import Prefix, PrefixSet, parse_prefix
from genroutd.daemon.linux.guard_routes import read_guard_routes
from genroutd.daemon.linux.instance import INSTANCES
from genroutd.daemon.linux.routes import route_to
from genroutd.daemon.services.doctor.finding import PROBLEM, WARNING, Finding

_MOST_LISTED = 10


def guard_over(address: bytes, guarded: Iterable[Prefix]) -> Prefix | None:
    """Return the guard that refuses packets for an address, unless some route comes before it."""
    return None if route_to(address) else next(PrefixSet(guarded).matches(address), None)


def examine_guards(
    guarded: list[Prefix], *, running: bool, level: str = WARNING
) -> Iterator[Finding]:
    cause = "the mesh has no route to it now" if running else "no daemon runs"
    for prefix in guarded[:_MOST_LISTED]:
        text = (
            f"{cause}, and a guard keeps its traffic from leaving by a wider route;"
            f" `genroutd unguard {prefix}` lifts that"
        )
        yield Finding(level, str(prefix), text)
    if unlisted := guarded[_MOST_LISTED:]:
        text = f"{len(unlisted)} more are at work; `genroutd unguard` lifts them all"
        yield Finding(level, "guards", text)


def examine_left_guards(ip: str | None) -> Iterator[Finding]:
    """Explain the guards that a daemon has left in the kernel, or the one that stops `ip`."""
    guarded = sorted(
        {
            route.prefix
            for instance in INSTANCES
            for route in read_guard_routes(instance.guard_protocol)
            if not route.interface and route.table != instance.outside_table
        }
    )
    with contextlib.suppress(ValueError):  # With no daemon, a name leads to no address.
        guard = guard_over(parse_prefix(ip or "").address, guarded)
        return examine_guards([guard] if guard else [], running=False, level=PROBLEM)
    return examine_guards(guarded, running=False)
