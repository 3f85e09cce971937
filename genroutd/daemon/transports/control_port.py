"""The UDP socket for control datagrams, shared by every interface."""

import asyncio
import contextlib
import errno
import fcntl
import socket
import struct
from collections import Counter
from collections.abc import Callable
from typing import Any, cast

from asyncio_dgram.aio import DatagramServer, Protocol

from genroutd.daemon.linux.udp import TIMEVAL, enlarge_buffers, waited_since
from genroutd.errors import GenroutdError
from genroutd.wire import CONTROL_PORT, MULTICAST_GROUP
from genroutd.wire.traffic_class import NETWORK_CONTROL

MAX_QUEUED = 256
_SOCKET_BUFFER = 1 << 20
_SIOCGSTAMP = 0x8906

Ancillary = list[tuple[int, int, bytes]]


class BoundedQueue(asyncio.Queue[Any]):
    """Drops and counts what does not fit. asyncio-dgram's own queues have no bound."""

    def __init__(self, counters: Counter[str], counter: str) -> None:
        super().__init__(MAX_QUEUED)
        self._counters = counters
        self._counter = counter

    def put_nowait(self, item: Any) -> None:
        if self.full():
            self._counters[self._counter] += 1
        else:
            super().put_nowait(item)


class StampedProtocol(Protocol):
    """Adds to each sender's address the time at which the kernel took its datagram in."""

    def __init__(self, sock: socket.socket, *parts: Any) -> None:
        super().__init__(*parts)
        self._descriptor = sock.fileno()
        self._arrival()  # The first call turns the stamps on.

    def datagram_received(self, data: bytes, addr: Any) -> None:
        super().datagram_received(data, (*addr, self._arrival()))

    def _arrival(self) -> bytes:
        try:
            return fcntl.ioctl(self._descriptor, _SIOCGSTAMP, bytes(TIMEVAL.size))
        except OSError:
            return bytes(TIMEVAL.size)


class ControlPort:
    def __init__(self) -> None:
        self._origins: dict[str, tuple[int, Ancillary]] = {}
        self._stream: DatagramServer | None = None
        try:
            self._socket = sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        except OSError as error:
            raise GenroutdError(f"genroutd needs IPv6 in the kernel: {error.strerror}") from None
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, NETWORK_CONTROL)
        enlarge_buffers(sock, _SOCKET_BUFFER, _SOCKET_BUFFER)
        try:
            sock.bind(("::", CONTROL_PORT))
        except OSError as error:
            sock.close()
            raise port_error(CONTROL_PORT, error) from None

    async def listen(
        self,
        receive: Callable[[int, str, bytes, float], None],
        settle: Callable[[], None],
        counters: Counter[str],
    ) -> None:
        """Call `receive(interface index, sender, datagram, seconds that it waited to be read)`,
        and `settle` after each batch.

        The index is 0 unless the sender's address is link-local.
        """
        queue = BoundedQueue(counters, "control_queue_drops")
        parts = queue, BoundedQueue(counters, "control_socket_errors"), asyncio.Event()
        transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: StampedProtocol(self._socket, *parts), sock=self._socket
        )
        stream = self._stream = DatagramServer(cast(Any, transport), *parts)  # Its stub is wrong.
        while True:
            try:
                datagram, sender = await stream.recv()
            except OSError:
                counters["control_socket_errors"] += 1
            else:
                address, _, _, index, arrival = cast("tuple[str, int, int, int, bytes]", sender)
                receive(index, address, datagram, waited_since(arrival))
            if queue.empty():
                settle()

    def close(self) -> None:
        (self._stream or self._socket).close()

    def share(self) -> None:
        """Let the peers' sockets bind beside this one."""
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)

    def attach(self, interface: str, index: int, source: str) -> None:
        """Join the group on `interface`, and send from `source` there."""
        if interface not in self._origins:
            self._set_membership(index, socket.IPV6_JOIN_GROUP)
        info = socket.inet_pton(socket.AF_INET6, source) + struct.pack("I", index)
        self._origins[interface] = index, [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, info)]

    def detach(self, interface: str) -> None:
        index, _ = self._origins.pop(interface)
        with contextlib.suppress(OSError):
            self._set_membership(index, socket.IPV6_LEAVE_GROUP)

    def send(self, interface: str, address: str | None, datagram: bytes, reachable: bool) -> None:
        # The MAC covers the source address, which only sendmsg can pin; asyncio has no sendmsg.
        # Sending at once also means that a full link drops genes, and nothing queues here.
        if origin := self._origins.get(interface):
            target = address or MULTICAST_GROUP, CONTROL_PORT, 0, origin[0]
            # Else the kernel probes, and when three probes are lost it drops all that we send.
            flags = socket.MSG_CONFIRM if reachable else 0
            self._socket.sendmsg((datagram,), origin[1], flags, target)

    def _set_membership(self, index: int, option: int) -> None:
        group = socket.inet_pton(socket.AF_INET6, MULTICAST_GROUP)
        self._socket.setsockopt(socket.IPPROTO_IPV6, option, group + struct.pack("I", index))


def port_error(port: int, error: OSError) -> GenroutdError:
    taken = error.errno == errno.EADDRINUSE
    hint = "; is another genroutd running in this network namespace?" if taken else ""
    return GenroutdError(f"cannot listen on UDP port {port}: {error.strerror}{hint}")
