"""Routes to single addresses that a guard must not cut off, since the mesh's links need them."""

import contextlib
import ipaddress
from collections.abc import Iterable, Iterator
from pathlib import Path

from genroutd.core.base.prefixes import Prefix, PrefixSet
from genroutd.daemon.linux.guard_routes import GuardRoute
from genroutd.daemon.linux.netlink import MAIN_TABLE, Place
from genroutd.daemon.linux.routes import UNICAST, Route

_METRIC = 1  # IPv6 would take 0 for 1024.
# Where the first names only systemd-resolved, the second has the servers that it asks.
_RESOLVER_FILES = Path("/etc/resolv.conf"), Path("/run/systemd/resolve/resolv.conf")


class HostWays:
    """Where the main table would lead if there were no mesh."""

    def __init__(self, routes: Iterable[Route] = ()) -> None:
        usable = (r for r in routes if r.table == MAIN_TABLE and not r.by_source)
        self._best = {r.prefix: r for r in sorted(usable, key=lambda route: -route.metric)}
        self._prefixes = PrefixSet(self._best)

    def to(self, address: bytes) -> Route | None:
        prefix = next(self._prefixes.matches(address), None)
        return self._best[prefix] if prefix and self._best[prefix].kind == UNICAST else None


def bypasses(
    addresses: Iterable[bytes], guarded: PrefixSet, place: Place, ways: HostWays
) -> Iterator[GuardRoute]:
    """Yield a copy of the host's own route for each address that would else go to the mesh."""
    for address in addresses:
        guard, way = next(guarded.matches(address), None), ways.to(address)
        if guard and way:
            beats = (guard.length, -place.metric) >= (way.prefix.length, -way.metric)
            if beats or place.table != MAIN_TABLE:
                host = Prefix.host(address)
                yield GuardRoute(host, place.table, _METRIC, way.interface, way.gateway)


def name_servers() -> set[bytes]:
    found = set()
    for path in _RESOLVER_FILES:
        with contextlib.suppress(OSError):
            for line in path.read_text(errors="replace").splitlines():
                with contextlib.suppress(ValueError):
                    key, value, *_ = line.split()
                    server = ipaddress.ip_address(value)
                    if key == "nameserver" and not (server.is_loopback or server.is_link_local):
                        found.add(server.packed)
    return found
