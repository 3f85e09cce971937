"""How well the host's routes reach a prefix that it is told to announce.

Gateways reach theirs in many ways: by a route to the prefix, by routes to parts of it, by a default
route, or by being the address. All must count. Yet a default route must not stand in for a LAN that
has gone. So the ways are ranked, and a prefix is withdrawn while it is reached less well than it
has been.
"""

from collections.abc import Iterable
from enum import IntEnum

from genroutd.core.base.prefixes import Prefix, is_unroutable
from genroutd.daemon.linux.routes import LOCAL, LOOPBACK_INDEX, UNICAST, Route


class Reach(IntEnum):
    NONE = 0
    INDIRECT = 1  # By a wider route, or to single addresses in it.
    ADDRESS = 2  # The host has an address in it, which stays when its link fails.
    DIRECT = 3


def _inside(prefix: Prefix, routes: Iterable[Route]) -> list[Route]:
    return [
        route
        for route in routes
        if route.kind in (UNICAST, LOCAL)
        and prefix.covers(route.prefix)
        and not is_unroutable(route.prefix)
    ]


def _is_service(route: Route) -> bool:
    return route.kind == LOCAL and route.interface == LOOPBACK_INDEX


def reach_of(prefix: Prefix, routes: list[Route], *, forwards: bool) -> Reach:
    inside = _inside(prefix, routes)
    covered = any(r.kind in (UNICAST, LOCAL) and r.prefix.covers(prefix) for r in routes)
    if prefix.is_default:  # Every network of the host lies inside it, and proves nothing.
        if covered or any(route.prefix.is_default for route in inside):
            return Reach.DIRECT
        serves = not forwards and any(map(_is_service, inside))
        return Reach.INDIRECT if serves else Reach.NONE
    for route in inside:
        to_network = route.kind == UNICAST and (
            route.prefix == prefix or not route.prefix.is_address
        )
        if to_network or _is_service(route):
            return Reach.DIRECT
    if any(route.kind == LOCAL for route in inside):
        return Reach.ADDRESS
    return Reach.INDIRECT if covered or inside else Reach.NONE


def is_served_here(prefix: Prefix, routes: list[Route]) -> bool:
    """Whether it leads to nothing but the host's own addresses, and so needs no forwarding."""
    inside = _inside(prefix, routes)
    own = {route.prefix for route in inside if route.kind == LOCAL}
    beyond = [r for r in inside if r.prefix not in own and r.interface != LOOPBACK_INDEX]
    return bool(own) and not beyond
