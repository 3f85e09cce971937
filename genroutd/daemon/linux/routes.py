"""The kernel's routes, in all its tables.

A host that runs another router may have a million, so they are parsed here: pyroute2 would take
fifty times as long. `glance` is cheaper still, and tells whether a route is worth parsing.
"""

import contextlib
import socket
import struct
from collections.abc import Container, Iterator
from typing import NamedTuple

from genroutd.core.base.prefixes import Prefix
from genroutd.daemon.linux.netlink import ask, ask_in_parts, attribute, open_netlink, pack
from genroutd.daemon.linux.rtnl import NLM_F_DUMP, rtnl

UNICAST, LOCAL, BLACKHOLE, UNREACHABLE, PROHIBIT = 1, 2, 6, 7, 8
LOOPBACK_INDEX = 1

_ROUTE = struct.Struct("BBBxBBxBI")
# The kernel always puts the table's attribute first, and the destination's next.
_GLANCE = struct.Struct("BB3xBxB8xI")
_LENGTH_AT, _PROTOCOL_AT, _DESTINATION_AT = 1, 5, _GLANCE.size + 4
_ATTRIBUTE = struct.Struct("HH")
_NEXT_HOP = struct.Struct("HBxi")
_NUMBER = struct.Struct("I")
_DESTINATION, _INTERFACE, _GATEWAY, _METRIC, _MULTIPATH, _TABLE, _VIA = 1, 4, 5, 6, 9, 15, 18
_DEAD_OR_NO_CARRIER, _CLONED, _TRUE_TABLE, _WHOLE_ENTRY = 0x11, 0x200, 0x1000, 0x2000
_SOL_NETLINK, _STRICT_CHECK = 270, 12
_ADDRESS_SIZES: dict[int, int] = {socket.AF_INET: 4, socket.AF_INET6: 16}


class Route(NamedTuple):
    prefix: Prefix
    table: int
    protocol: int
    kind: int
    metric: int
    interface: int  # Of several next hops, this and `gateway` are the first living one's.
    gateway: bytes  # Empty if the prefix is on the link.
    alive: bool
    by_source: bool  # It serves only some source addresses.


def list_routes(sock: socket.socket, table: int = 0, protocol: int = 0) -> Iterator[list[bytes]]:
    """Yield the routes as unparsed messages, a few hundred at a time. Raises OSError.

    The kernel leaves out the routes of other tables and protocols, if these are given.
    """
    with contextlib.suppress(OSError):  # Before Linux 4.20 it lists them all.
        sock.setsockopt(_SOL_NETLINK, _STRICT_CHECK, bool(table or protocol))
    request = _ROUTE.pack(socket.AF_UNSPEC, 0, 0, table, protocol, 0, 0)
    for part in ask_in_parts(sock, pack(rtnl.RTM_GETROUTE, NLM_F_DUMP, request)):
        yield [content for _, content in part]


def read_routes(*, table: int = 0, protocol: int = 0) -> Iterator[Route]:
    with open_netlink() as sock:
        for part in list_routes(sock, table, protocol):
            for route in filter(None, map(parse, part)):
                if table in (0, route.table) and protocol in (0, route.protocol):
                    yield route


def route_to(address: bytes) -> Route | None:
    """Return the route that the kernel would use. None if it has none, or one that refuses."""
    family = socket.AF_INET if len(address) == 4 else socket.AF_INET6
    request = _ROUTE.pack(family, 8 * len(address), 0, 0, 0, 0, _TRUE_TABLE | _WHOLE_ENTRY)
    request += attribute(_DESTINATION, address)
    with open_netlink() as sock, contextlib.suppress(OSError):
        return parse(ask(sock, pack(rtnl.RTM_GETROUTE, 0, request))[0][1])
    return None


def sift(messages: list[bytes], heads: Container[bytes], protocols: Container[int]) -> list[bytes]:
    """Leave out each route that has none of these protocols, and whose addresses all begin with two
    bytes that are not in `heads`. This is much quicker even than a glance."""
    head = slice(_DESTINATION_AT, _DESTINATION_AT + 2)
    return [
        m
        for m in messages
        if m[head] in heads or m[_PROTOCOL_AT] in protocols or m[_LENGTH_AT] < 16
    ]


def glance(content: bytes) -> tuple[bytes, int, int, int, int]:
    """Return a route's address, length, protocol, kind and table. If not IP's, no address."""
    family, length, protocol, kind, table = _GLANCE.unpack_from(content)
    size = _ADDRESS_SIZES.get(family, 0)
    address = content[_DESTINATION_AT : _DESTINATION_AT + size] if length else bytes(size)
    return address, length, protocol, kind, table


def parse(content: bytes) -> Route | None:
    family, length, source_length, table, protocol, kind, flags = _ROUTE.unpack_from(content)
    if family not in _ADDRESS_SIZES or flags & _CLONED:
        return None
    found = _attributes(content[_ROUTE.size :])

    def number(name: int, default: int = 0) -> int:
        return int(_NUMBER.unpack(found[name])[0]) if name in found else default

    own_hop = flags, number(_INTERFACE), _gateway(found)
    hops = list(_next_hops(found[_MULTIPATH])) if _MULTIPATH in found else [own_hop]
    living = [hop for hop in hops if not hop[0] & _DEAD_OR_NO_CARRIER]
    _, interface, gateway = (living or hops)[0]
    return Route(
        Prefix(found.get(_DESTINATION, bytes(_ADDRESS_SIZES[family])), length),
        number(_TABLE, table),
        protocol,
        kind,
        number(_METRIC),
        interface,
        gateway,
        alive=bool(living),
        by_source=bool(source_length),
    )


def _attributes(packed: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at < len(packed):
        size, name = _ATTRIBUTE.unpack_from(packed, at)
        found[name] = packed[at + _ATTRIBUTE.size : at + size]
        at += max(size + 3 & ~3, _ATTRIBUTE.size)
    return found


def _gateway(attributes: dict[int, bytes]) -> bytes:
    """A gateway of the other IP version comes behind two bytes that name its family."""
    return attributes.get(_GATEWAY) or attributes.get(_VIA, b"")[2:]


def _next_hops(packed: bytes) -> Iterator[tuple[int, int, bytes]]:
    at = 0
    while at < len(packed):
        size, flags, interface = _NEXT_HOP.unpack_from(packed, at)
        yield flags, interface, _gateway(_attributes(packed[at + _NEXT_HOP.size : at + size]))
        at += max(size + 3 & ~3, _NEXT_HOP.size)
