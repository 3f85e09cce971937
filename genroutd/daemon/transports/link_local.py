"""Neighbours on the host's own links: each interface has UDP sockets for hellos, control and data.

They are bound to its addresses, so another mesh's daemon can have the same ports on others.
"""

import asyncio
import contextlib
import socket
import struct
from collections import Counter
from functools import partial
from typing import Any, NamedTuple, cast

from asyncio_dgram.aio import DatagramServer, Protocol

from genroutd.core.base.outputs import SendControl
from genroutd.daemon.linux.udp import (
    SocketAddress,
    enlarge_buffers,
    last_stamp,
    waited_since,
)
from genroutd.daemon.transports.transport import Driver, Target
from genroutd.wire import CONTROL_PORT, DATA_PORT, MULTICAST_GROUP, OUTER_HEADERS
from genroutd.wire.traffic_class import NETWORK_CONTROL

MAX_QUEUED = 256
_SOCKET_BUFFER = 1 << 20
_IPV6_FREEBIND = 78


class _Attached(NamedTuple):
    number: int
    mtu: int
    address: str
    control: socket.socket
    data: socket.socket
    undo: contextlib.ExitStack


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
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._attached: dict[str, _Attached] = {}

    def attach(self, interface: str, index: int, mtu: int, source: str) -> None:
        """Listen on `interface`, and send from `source` there. Raises OSError."""
        known = self._attached.get(interface)
        if known and (known.number, known.address) == (index, source):
            self._attached[interface] = known._replace(mtu=mtu)
            return
        with contextlib.ExitStack() as undo:
            data = undo.enter_context(_bind(source, DATA_PORT, index))
            control = undo.enter_context(_bind(source, CONTROL_PORT, index))
            hellos = undo.enter_context(_bind(MULTICAST_GROUP, CONTROL_PORT, index))
            group = socket.inet_pton(socket.AF_INET6, MULTICAST_GROUP) + struct.pack("I", index)
            hellos.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group)
            control.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
            control.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, NETWORK_CONTROL)
            self._driver.path.watch(data, partial(_identify, interface), on_link=True)
            undo.callback(self._driver.path.unwatch, data)
            for sock in control, hellos:
                enlarge_buffers(sock, _SOCKET_BUFFER, _SOCKET_BUFFER)
                undo.callback(asyncio.create_task(self._listen(interface, sock)).cancel)
            if known:
                known.undo.close()
            self._attached[interface] = _Attached(index, mtu, source, control, data, undo.pop_all())

    def detach(self, interface: str) -> None:
        self._attached.pop(interface).undo.close()

    def close(self) -> None:
        for interface in self.interfaces:
            self.detach(interface)

    async def _listen(self, interface: str, bound: socket.socket) -> None:
        counters, sock = self._driver.router.counters, bound.dup()  # The stream closes this one.
        queue = BoundedQueue(counters, "control_queue_drops")
        parts = queue, BoundedQueue(counters, "control_socket_errors"), asyncio.Event()
        transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: StampedProtocol(sock, *parts), sock=sock
        )
        # Its stub is wrong.
        with contextlib.closing(DatagramServer(cast(Any, transport), *parts)) as stream:
            while True:
                try:
                    datagram, sender = await stream.recv()
                except OSError:
                    counters["control_socket_errors"] += 1
                else:
                    address, _, _, scope, stamp = cast("tuple[str, int, int, int, bytes]", sender)
                    self._receive(interface if scope else "", address, datagram, stamp)
                if queue.empty():
                    self._driver.pump_soon()

    @property
    def interfaces(self) -> list[str]:
        return list(self._attached)

    def index_of(self, interface: str) -> int:
        """Return 0 if it is not attached."""
        return self._attached[interface].number if interface in self._attached else 0

    def carries(self, interface: str) -> bool:
        return interface in self._attached

    def send_control(self, output: SendControl) -> None:
        # Sending at once means that a full link drops genes, and nothing queues here.
        interface, address, datagram, reachable = output
        index, _, _, control, *_ = self._attached[interface]
        to = address or MULTICAST_GROUP, CONTROL_PORT, 0, index
        # Else the kernel probes, and when three probes are lost it drops all that we send.
        flags = socket.MSG_CONFIRM if reachable else 0
        self._driver.try_send(interface, control.sendto, datagram, flags, to)

    def target(self, interface: str, address: str) -> Target:
        index, mtu, _, _, data, _ = self._attached[interface]
        return Target(data, (address, DATA_PORT, 0, index), [], mtu - OUTER_HEADERS)

    def header_saving(self, interface: str) -> int:
        return 0

    def _receive(self, interface: str, sender: str, datagram: bytes, stamp: bytes) -> None:
        driver = self._driver
        if not interface:
            driver.router.counters["control_from_outside"] += 1
            return
        try:
            now, waited = driver.now(), waited_since(stamp)
            driver.router.receive_control(interface, sender, datagram, now, waited)
        except Exception as error:  # No datagram may end the task that reads them all.
            driver.report_fault(error)


def _identify(
    interface: str, sender: SocketAddress, batch: bytearray, length: int, size: int
) -> tuple[str, str, int]:
    return interface if sender[3] else "", sender[0], length


def _bind(address: str, port: int, index: int) -> socket.socket:
    """The peers' sockets may have the control port too, on all addresses."""
    sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, port == CONTROL_PORT)
        sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_FREEBIND, 1)  # It may just have been removed.
        sock.bind((address, port, 0, index))
    except OSError:
        sock.close()
        raise
    return sock
