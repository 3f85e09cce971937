"""The kernel's routes, in all its tables.

They are read afresh after each change, because IPv4 drops routes without a word when their link or
address goes. A host that runs another router has thousands, so they are parsed here: pyroute2
would take fifty times as long.
"""

import os
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from genroutd.core.base.prefixes import Prefix
from genroutd.daemon.linux.netlink import BUFFER, open_netlink, raw_messages
from genroutd.daemon.linux.rtnl import NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, rtnl

UNICAST, LOCAL = 1, 2
LOOPBACK_INDEX = 1

_ROUTE = struct.Struct("BBBxBBxBI")
_ATTRIBUTE = struct.Struct("HH")
_NEXT_HOP = struct.Struct("HBxi")
_NUMBER = struct.Struct("I")
_DESTINATION, _INTERFACE, _GATEWAY, _METRIC, _MULTIPATH, _TABLE, _VIA = 1, 4, 5, 6, 9, 15, 18
_DEAD_OR_NO_CARRIER, _CLONED = 0x11, 0x200
_ADDRESS_SIZES: dict[int, int] = {socket.AF_INET: 4, socket.AF_INET6: 16}


class Route(NamedTuple):
    prefix: Prefix
    table: int
    protocol: int
    kind: int
    metric: int
    interface: int
    has_gateway: bool
    alive: bool
    by_source: bool  # It serves only some source addresses.


def read_routes() -> Iterator[list[Route]]:
    """Yield them in pieces, so that the caller can do other work between."""
    with open_netlink() as netlink:
        request = struct.pack("IHH20x", 28, rtnl.RTM_GETROUTE, NLM_F_REQUEST | NLM_F_DUMP)
        netlink.send(request)
        while True:
            piece = []
            for kind, content in raw_messages(netlink.recv(BUFFER)):
                if kind not in (NLMSG_DONE, NLMSG_ERROR):
                    piece.append(_parse(content))
                elif error := struct.unpack_from("i", content)[0]:
                    raise OSError(-error, os.strerror(-error))
                else:
                    yield list(filter(None, piece))
                    return
            yield list(filter(None, piece))


def _parse(content: bytes) -> Route | None:
    family, length, source_length, table, protocol, kind, flags = _ROUTE.unpack_from(content)
    if family not in _ADDRESS_SIZES or flags & _CLONED:
        return None
    found, at = {}, _ROUTE.size
    while at < len(content):
        size, name = _ATTRIBUTE.unpack_from(content, at)
        found[name] = content[at + _ATTRIBUTE.size : at + size]
        at += max(size + 3 & ~3, _ATTRIBUTE.size)

    def number(name: int, default: int = 0) -> int:
        return int(_NUMBER.unpack(found[name])[0]) if name in found else default

    hops = _next_hops(found[_MULTIPATH]) if _MULTIPATH in found else [(flags, number(_INTERFACE))]
    living = [interface for state, interface in hops if not state & _DEAD_OR_NO_CARRIER]
    return Route(
        Prefix(found.get(_DESTINATION, bytes(_ADDRESS_SIZES[family])), length),
        number(_TABLE, table),
        protocol,
        kind,
        number(_METRIC),
        living[0] if living else number(_INTERFACE),
        has_gateway=not found.keys().isdisjoint((_GATEWAY, _VIA, _MULTIPATH)),
        alive=bool(living),
        by_source=bool(source_length),
    )


def _next_hops(packed: bytes) -> list[tuple[int, int]]:
    hops, at = [], 0
    while at < len(packed):
        size, flags, interface = _NEXT_HOP.unpack_from(packed, at)
        hops.append((flags, interface))
        at += max(size + 3 & ~3, _NEXT_HOP.size)
    return hops
