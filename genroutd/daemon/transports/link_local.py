"""Neighbours on the host's own links: one UDP socket for control and one for data serve all."""

import asyncio
import contextlib
import socket
import struct
from collections import Counter
from typing import Any, NamedTuple, cast

from asyncio_dgram.aio import DatagramServer, Protocol

from genroutd.core.base.outputs import SendControl
from genroutd.daemon.linux.udp import (
    Ancillary,
    SocketAddress,
    enlarge_buffers,
    last_stamp,
    port_error,
    sent_from,
    waited_since,
)
from genroutd.daemon.transports.transport import Driver, Target
from genroutd.errors import GenroutdError
from genroutd.wire import CONTROL_PORT, DATA_PORT, MULTICAST_GROUP, OUTER_HEADERS
from genroutd.wire.traffic_class import NETWORK_CONTROL

MAX_QUEUED = 256
_SOCKET_BUFFER = 1 << 20


class _Attached(NamedTuple):
    number: int
    mtu: int
    source: Ancillary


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
        self._socket = sock
        last_stamp(sock)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        super().datagram_received(data, (*addr, last_stamp(self._socket)))


class LinkLocal:
    """It binds its ports at once, so that a second daemon is refused before it touches anything."""

    driver: Driver  # The daemon sets this, before any other call but `close`.

    def __init__(self) -> None:
        self._attached: dict[str, _Attached] = {}
        self._names: dict[int, str] = {}  # Of interfaces, by index.
        self._stream: DatagramServer | None = None
        with contextlib.ExitStack() as undo:
            self._socket = sock = undo.enter_context(_bind(CONTROL_PORT))
            self.data = _bind(DATA_PORT)
            undo.pop_all()
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, NETWORK_CONTROL)
        enlarge_buffers(sock, _SOCKET_BUFFER, _SOCKET_BUFFER)

    async def listen(self) -> None:
        counters = self.driver.router.counters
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
                self._receive(index, address, datagram, waited_since(arrival))
            if queue.empty():
                self.driver.pump()

    def close(self) -> None:
        (self._stream or self._socket).close()
        self.data.close()

    def share(self) -> None:
        """Let the peers' sockets bind beside this one."""
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)

    def attach(self, interface: str, index: int, mtu: int, source: str) -> None:
        """Join the group on `interface`, and send from `source` there."""
        if interface not in self._attached:
            self._set_membership(index, socket.IPV6_JOIN_GROUP)
        self._attached[interface] = _Attached(index, mtu, sent_from(source, index))
        self._names[index] = interface

    def detach(self, interface: str) -> None:
        index = self._attached.pop(interface).number
        if self._names.get(index) == interface:  # A new name may have come first.
            del self._names[index]
        with contextlib.suppress(OSError):
            self._set_membership(index, socket.IPV6_LEAVE_GROUP)

    @property
    def interfaces(self) -> list[str]:
        return list(self._attached)

    def index_of(self, interface: str) -> int:
        """Return 0 if it is not attached."""
        return self._attached[interface].number if interface in self._attached else 0

    def carries(self, interface: str) -> bool:
        return interface in self._attached

    def send_control(self, output: SendControl) -> None:
        # The MAC covers the source address, which only sendmsg can pin; asyncio has no sendmsg.
        # Sending at once also means that a full link drops genes, and nothing queues here.
        interface, address, datagram, reachable = output
        index, _, source = self._attached[interface]
        to = address or MULTICAST_GROUP, CONTROL_PORT, 0, index
        # Else the kernel probes, and when three probes are lost it drops all that we send.
        flags = socket.MSG_CONFIRM if reachable else 0
        self.driver.try_send(interface, self._socket.sendmsg, (datagram,), source, flags, to)

    def target(self, interface: str, address: str) -> Target:
        index, mtu, source = self._attached[interface]
        return Target(self.data, (address, DATA_PORT, 0, index), source, mtu - OUTER_HEADERS)

    def identify(
        self, sender: SocketAddress, batch: bytearray, length: int, size: int
    ) -> tuple[str, str, int]:
        return self._names.get(sender[3], ""), sender[0], length

    def header_saving(self, interface: str) -> int:
        return 0

    def _receive(self, index: int, sender: str, datagram: bytes, waited: float) -> None:
        """The index is 0 unless the sender's address is link-local."""
        driver, interface = self.driver, self._names.get(index)
        if interface is None:
            driver.router.counters["control_from_outside"] += 1
            return
        try:
            driver.router.receive_control(interface, sender, datagram, driver.now(), waited)
        except Exception as error:  # No datagram may end the task that reads them all.
            driver.report_fault(error)

    def _set_membership(self, index: int, option: int) -> None:
        group = socket.inet_pton(socket.AF_INET6, MULTICAST_GROUP)
        self._socket.setsockopt(socket.IPPROTO_IPV6, option, group + struct.pack("I", index))


def _bind(port: int) -> socket.socket:
    try:
        sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    except OSError as error:
        raise GenroutdError(f"genroutd needs IPv6 in the kernel: {error.strerror}") from None
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
    try:
        sock.bind(("::", port))
    except OSError as error:
        sock.close()
        raise port_error(port, error) from None
    return sock
