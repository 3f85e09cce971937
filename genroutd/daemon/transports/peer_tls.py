"""Peers over TLS, for networks that block UDP.

TLS is only there to pass such a network. Its certificate is made afresh and is not checked: the
link's own handshake proves who is a member, and payloads are sealed from end to end.

A frame is two lengths, of the whole and of each datagram in it, and then those datagrams. So a
batch stays one, and takes the data path's quick way at the far end.
"""

import asyncio
import contextlib
import socket
import ssl
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import cast

from genroutd.core.base.bounded import Rate
from genroutd.core.base.outputs import SendControl, SendToStranger
from genroutd.daemon.linux.udp import (
    MAPPED,
    Ancillary,
    SocketAddress,
    as_ipv6,
    segment_size,
    stay_outside,
)
from genroutd.daemon.transports.transport import Buffer, Driver, Target
from genroutd.errors import GenroutdError
from genroutd.wire.packet import MAGIC
from genroutd.wire.peering import TLS, Endpoint

MAX_UNPROVEN = 64
PROVEN_WITHIN = 10.0  # A connection that has had no link for so long is closed.
ACCEPTS_A_SECOND = 100
REVIEW_GAP = 1.0
ROOM = 9000
# Data is dropped while so much waits, as a full queue would drop it. Control has more room.
MOST_WAITING, MOST_WAITING_CONTROL = 256 << 10, 1 << 20
_UNSENT_IN_KERNEL = 64 << 10
_FRAME = struct.Struct("!HH")
_NOWHERE = ("", 0, 0, 0)


class _Stream(asyncio.Protocol):
    def __init__(self, owner: "PeerTls", driver: Driver, remote: Endpoint) -> None:
        self._owner, self._driver, self.remote = owner, driver, remote
        self._transport: asyncio.Transport | None = None
        self._unread = bytearray()
        self.opening: asyncio.Task[None] | None = None
        self.linked_at = driver.now()
        self.is_proven = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._owner.drop(self)

    def data_received(self, data: bytes) -> None:
        unread, at = self._unread, 0
        unread += data
        while at + _FRAME.size <= len(unread):
            length, size = _FRAME.unpack_from(unread, at)
            if not 0 < size <= length:
                self._driver.router.counters["dropped_malformed"] += 1
                self._owner.drop(self)
                return
            if (end := at + _FRAME.size + length) > len(unread):
                break
            self._take(unread[end - length : end], size)
            at = end
        del unread[:at]
        self._driver.path.end_turn()
        self._driver.pump()

    def sendmsg(
        self, buffers: Sequence[Buffer], ancillary: Ancillary, flags: int, address: SocketAddress, /
    ) -> object:
        (batch,) = buffers
        self.write(batch, segment_size(ancillary) or len(batch), MOST_WAITING)
        return None

    def write(self, batch: Buffer, size: int, most_waiting: int) -> None:
        if self._transport is None or self._transport.get_write_buffer_size() > most_waiting:
            raise BlockingIOError("the connection is not open, or is full")
        self._transport.write(_FRAME.pack(len(batch), size) + batch)

    def close(self) -> None:
        if self.opening:
            self.opening.cancel()
        if self._transport:
            self._transport.abort()

    def _take(self, batch: bytearray, size: int) -> None:
        driver = self._driver
        try:
            if not batch.startswith(MAGIC):
                driver.router.receive_from_peer(self.remote, "", bytes(batch), driver.now())
            elif tunnel := driver.router.tunnels.by_endpoint.get(self.remote):
                driver.path.take(*tunnel.link_key, memoryview(batch), size)
        except Exception as error:
            driver.report_fault(error)


class PeerTls:
    """A listed endpoint is connected to when something is to be sent there."""

    def __init__(self, driver: Driver) -> None:
        self._driver, self._tunnels = driver, driver.router.tunnels
        self._loop = asyncio.get_running_loop()
        self._streams: dict[Endpoint, _Stream] = {}
        self._listener: socket.socket | None = None
        self._accepts = Rate(ACCEPTS_A_SECOND, 2 * ACCEPTS_A_SECOND)
        self._review_due: asyncio.TimerHandle | None = None
        self.host_names: dict[str, str] = {}  # By address. Some proxies pass only a named host.

    def listen(self, port: int | None) -> None:
        """With no port, stop."""
        if self._listener and not port:
            self._loop.remove_reader(self._listener)
            self._listener.close()
            self._listener = None
        elif port and not self._listener:
            from genroutd.daemon.transports.tls_context import server_context

            try:
                sock = socket.create_server(
                    ("::", port), family=socket.AF_INET6, dualstack_ipv6=True
                )
            except OSError as error:
                raise GenroutdError(f"cannot listen on TCP port {port}: {error.strerror}") from None
            self._listener = _prepared(sock)
            self._loop.add_reader(sock, self._accept, sock, server_context())

    def carries(self, interface: str) -> bool:
        tunnel = self._tunnels.by_interface.get(interface)
        return bool(tunnel and tunnel.by_tls)

    def send_control(self, output: SendControl) -> None:
        tunnel = self._tunnels.by_interface[output.interface]
        for remote in tunnel.targets:
            if remote in self._streams:
                self.send_to_stranger(SendToStranger(remote, "", output.datagram))
            elif tunnel.listed:
                self._dial(remote, output.datagram)

    def send_to_stranger(self, output: SendToStranger) -> None:
        if stream := self._streams.get(output.remote):
            with contextlib.suppress(BlockingIOError):
                stream.write(output.datagram, len(output.datagram), MOST_WAITING_CONTROL)

    def target(self, interface: str, address: str) -> Target | None:
        remote = self._tunnels.by_interface[interface].remote
        stream = self._streams.get(remote) if remote else None
        return Target(stream, _NOWHERE, [], ROOM) if stream else None

    def header_saving(self, interface: str) -> int:
        return 0

    def hang_up(self, remotes: Sequence[Endpoint]) -> None:
        for stream in [self._streams[remote] for remote in remotes if remote in self._streams]:
            self.drop(stream)

    def drop(self, stream: _Stream) -> None:
        if self._streams.get(stream.remote) is stream:
            del self._streams[stream.remote]
            self._driver.path.forget_targets()
            stream.close()

    def close(self) -> None:
        self.listen(None)
        self.hang_up(list(self._streams))
        if self._review_due:
            self._review_due.cancel()

    def _add(self, remote: Endpoint) -> _Stream:
        self.hang_up([remote])
        stream = self._streams[remote] = _Stream(self, self._driver, remote)
        self._driver.path.forget_targets()
        self._review_due = self._review_due or self._loop.call_later(REVIEW_GAP, self._review)
        return stream

    def _dial(self, remote: Endpoint, first: bytes) -> None:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        name = self.host_names.get(remote.ip, "")

        async def connect() -> None:
            sock = _prepared(socket.socket(socket.AF_INET6, socket.SOCK_STREAM))
            with self._opening(stream, sock):
                await self._loop.sock_connect(sock, (as_ipv6(remote.ip), remote.port, 0, 0))
                await self._loop.create_connection(
                    lambda: stream, sock=sock, ssl=context, server_hostname=name
                )
                stream.write(first, len(first), MOST_WAITING_CONTROL)

        stream = self._add(remote)
        stream.opening = self._loop.create_task(connect())

    def _accept(self, listener: socket.socket, context: ssl.SSLContext) -> None:
        try:
            sock, (ip, port, *_) = listener.accept()
        except OSError:
            return
        counters = self._driver.router.counters
        unproven = [stream for stream in self._streams.values() if not stream.is_proven]
        if not self._accepts.allows(self._driver.now()):
            counters["tls_refused"] += 1
            sock.close()
            return
        if len(unproven) >= MAX_UNPROVEN:
            # One address that opens many cannot keep the others out.
            ((greediest, _),) = Counter(stream.remote.ip for stream in unproven).most_common(1)
            counters["tls_refused"] += 1
            self.drop(next(stream for stream in unproven if stream.remote.ip == greediest))

        async def shake_hands() -> None:
            with self._opening(stream, sock):
                await self._loop.connect_accepted_socket(
                    lambda: stream, _prepared(sock), ssl=context
                )

        stream = self._add(Endpoint(ip.removeprefix(MAPPED), port, TLS))
        stream.opening = self._loop.create_task(shake_hands())
        stream.opening.add_done_callback(partial(_close_unless_begun, sock))

    @contextlib.contextmanager
    def _opening(self, stream: _Stream, sock: socket.socket) -> Iterator[None]:
        try:
            yield
        except OSError:
            sock.close()
            self.drop(stream)
        except asyncio.CancelledError:
            sock.close()
            raise
        finally:
            stream.opening = None

    def _review(self) -> None:
        now = self._driver.now()
        for stream in list(self._streams.values()):
            tunnel = self._tunnels.by_endpoint.get(stream.remote)
            if tunnel and tunnel.remote == stream.remote and self._tunnels.link_of(tunnel):
                stream.linked_at, stream.is_proven = now, True
            elif now > stream.linked_at + PROVEN_WITHIN or (stream.is_proven and not tunnel):
                self.drop(stream)
        self._review_due = (
            self._loop.call_later(REVIEW_GAP, self._review) if self._streams else None
        )


def _close_unless_begun(sock: socket.socket, task: "asyncio.Task[None]") -> None:
    if task.cancelled():
        sock.close()


def _prepared(sock: socket.socket) -> socket.socket:
    sock.setblocking(False)
    stay_outside(sock)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_IN_KERNEL)
    return sock
