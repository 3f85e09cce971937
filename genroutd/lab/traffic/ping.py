"""ICMPv6 echoes between nodes, from one process: a `ping` for each would swamp the routers."""

import asyncio
import contextlib
import itertools
import secrets
import socket
import struct
import sys
import time
from typing import NamedTuple, Protocol, Self

from genroutd.lab.network.limits import raise_open_files

HOP_LIMIT = 64  # What Linux starts a reply with.
_ECHO_REQUEST, _ECHO_REPLY = 128, 129
_ECHO = struct.Struct("!B7xQ")  # The kernel fills the checksum in. The payload names the echo.


class Nodes(Protocol):
    """What pinging needs of a testbed."""

    def ip(self, name: str) -> str: ...
    def socket(self, name: str, family: int, kind: int, protocol: int, /) -> socket.socket: ...


class Echo(NamedTuple):
    rtt_s: float
    hop_limit: int  # What was left of the reply's.


class Pinger:
    def __init__(self, lab: Nodes) -> None:
        self._lab = lab
        self._loop = asyncio.get_running_loop()
        self._sockets: dict[str, socket.socket] = {}
        self._waiting: dict[int, asyncio.Future[int]] = {}
        self._numbers = itertools.count(secrets.randbits(62))
        raise_open_files()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for raw in self._sockets.values():
            self._loop.remove_reader(raw)
            raw.close()

    async def ping(self, source: str, target: str, timeout: float = 1) -> Echo | None:
        """Send one echo request from one node to another, and wait for the reply."""
        raw, number = self._socket(source), next(self._numbers)
        reply = self._waiting[number] = self._loop.create_future()
        try:
            started = time.monotonic()
            raw.sendto(_ECHO.pack(_ECHO_REQUEST, number), (self._lab.ip(target), 0))
            hop_limit = await asyncio.wait_for(reply, timeout)
            return Echo(time.monotonic() - started, hop_limit)
        except OSError:  # No route yet, or no reply in time.
            return None
        finally:
            del self._waiting[number]

    def _socket(self, name: str) -> socket.socket:
        if name not in self._sockets:
            raw = self._lab.socket(name, socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
            raw.setblocking(False)
            raw.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
            self._loop.add_reader(raw, self._receive, raw)
            self._sockets[name] = raw
        return self._sockets[name]

    def _receive(self, raw: socket.socket) -> None:
        with contextlib.suppress(OSError, struct.error):
            message, ancillary, *_ = raw.recvmsg(2048, socket.CMSG_SPACE(4))
            kind, number = _ECHO.unpack(message)
            reply = self._waiting.get(number)
            if kind == _ECHO_REPLY and reply and not reply.done():
                reply.set_result(int.from_bytes(ancillary[0][2], sys.byteorder))
