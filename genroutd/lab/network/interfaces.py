"""Raising and lowering interfaces by bare netlink.

The time that this takes is part of what the benchmark measures, and pyroute2 takes far longer
than the kernel does.
"""

import os
import socket
import struct
from collections.abc import Iterable
from typing import NamedTuple

_RTM_GETLINK, _RTM_SETLINK = 18, 19
_REQUEST, _ACK = 0x1, 0x4
_IFF_UP = 1
_IFLA_IFNAME, _IFLA_GSO_MAX_SEGS = 3, 40
_HEADER = struct.Struct("=IHH8x")
_BODY = struct.Struct("=8xII HH16s HHI")  # ifinfomsg's flags and their mask, and two attributes.
_QUERY = struct.Struct("=16x HH16s")
_ERROR = struct.Struct("=16xi")


class Setting(NamedTuple):
    interface: str
    up: bool
    segments: int  # The most that one packet may stand for.


def apply(settings: Iterable[Setting]) -> None:
    """Change interfaces of this thread's namespace."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as netlink:
        for interface, up, segments in settings:
            name = (4 + 16, _IFLA_IFNAME, interface.encode())
            body = _BODY.pack(_IFF_UP * up, _IFF_UP, *name, 4 + 4, _IFLA_GSO_MAX_SEGS, segments)
            header = _HEADER.pack(_HEADER.size + len(body), _RTM_SETLINK, _REQUEST | _ACK)
            netlink.send(header + body)
            if code := -_ERROR.unpack_from(netlink.recv(4096))[0]:
                raise OSError(code, f"{interface}: {os.strerror(code)}")


def publish_carriers(names: Iterable[str]) -> None:
    """The kernel acts on 100 changes of carrier a second, in all namespaces together. From Linux
    6.8, asking about an interface brings its turn forward."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as netlink:
        for name in names:
            body = _QUERY.pack(4 + 16, _IFLA_IFNAME, name.encode())
            netlink.send(_HEADER.pack(_HEADER.size + len(body), _RTM_GETLINK, _REQUEST) + body)
            netlink.recv(_HEADER.size)
