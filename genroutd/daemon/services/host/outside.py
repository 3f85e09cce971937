"""The host's own ways, as they would be with no mesh, for the packets that must stay outside it.

The links to peers bear a mark. A rule gives those packets a table of their own, with a copy of the
host's way for each prefix that the mesh has taken. So no link runs through the mesh, whatever
prefixes it has, and programs still reach a peer's address through it.
"""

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
        way = self._covering(Prefix.host(address))
        return way if way and way.kind == UNICAST else None

    def copy(self, prefix: Prefix, table: int) -> GuardRoute:
        """Return a route to `prefix` that leads where the host's does, or else nowhere."""
        way = self._covering(prefix)
        hop = (way.interface, way.gateway) if way and way.kind == UNICAST else (0, b"")
        return GuardRoute(prefix, table, _METRIC, *hop)

    def beats(self, prefix: Prefix, ours: Place) -> bool:
        own = self._best.get(prefix)
        return bool(own and ours.table == MAIN_TABLE and own.metric < ours.metric)

    def copies(self, taken: Iterable[Prefix], ours: Place, table: int) -> Iterator[GuardRoute]:
        """A copy would hide the host's narrower routes within it, so those are copied too."""
        lost = PrefixSet(prefix for prefix in taken if not self.beats(prefix, ours))
        within = (prefix for prefix in self._best if lost.covers(prefix))
        for prefix in lost.prefixes.union(within):
            if not ipaddress.ip_address(prefix.address).is_link_local:
                yield self.copy(prefix, table)

    def _covering(self, prefix: Prefix) -> Route | None:
        wider = (p for p in self._prefixes.matches(prefix.address) if p.length <= prefix.length)
        return next(map(self._best.get, wider), None)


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
