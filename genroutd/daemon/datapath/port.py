"""The data port: one UDP socket for every interface and unicast peer."""

import errno
import fcntl
import os
import socket
import struct
import sys
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from genroutd.core.neighbours.link import Link
from genroutd.wire import DATA_PORT, OUTER_HEADERS
from genroutd.wire.packet import FLOW

MAX_BATCH = 64  # Datagrams in one call: the limit of Linux before 6.9.
MAX_BATCH_BYTES = 65000
TURN_S = 0.002  # Of work on packets. Then the loop runs, so that probes are answered in a flood.

_LEAST_MTU = 1280
_MAX_TARGETS = 4096
_RECEIVE_BUFFER = 2 << 20
_SEND_BUFFER = 8 << 20  # Above a link's queue, so that one slow link does not hold up the rest.
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_UDP_SEGMENT, _UDP_GRO = 103, 104
_IP_MTU_DISCOVER, _IP_PMTUDISC_DONT = 10, 0
_IPV6_MTU, _IPV6_FLOWINFO_SEND = 24, 33
_SIOCGIFHWADDR, _ARPHRD_ETHER = 0x8927, 1
_ENDS = slice(FLOW.stop - 16, FLOW.stop)  # Destination and source.
_MAPPED = "::ffff:"
_IPV4_CLASS = socket.IPPROTO_IP, socket.IP_TOS
_IPV6_CLASS = socket.IPPROTO_IPV6, socket.IPV6_TCLASS
_INT = struct.Struct("i")
_HARDWARE_TYPE = slice(16, 18)  # In a struct ifreq, after the name.
_SHORT = struct.Struct("H")
_ANCILLARY_SPACE = 2 * socket.CMSG_SPACE(_INT.size)

Buffer = bytes | bytearray | memoryview
Ancillary = list[tuple[int, int, bytes]]
SocketAddress = tuple[str, int, int, int]


@dataclass(frozen=True, slots=True)
class Interface:
    name: str
    index: int
    mtu: int
    address: str


@dataclass(slots=True)
class Target:
    """How to reach one neighbour."""

    address: SocketAddress
    ancillary: Ancillary
    room: int  # The longest datagram that needs no fragments.
    batches: bool


class DataPort:
    def __init__(self, counters: Counter[str], *, offloads: bool) -> None:
        self.socket = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            self.socket.bind(("::", DATA_PORT))
        except OSError:
            self.socket.close()
            raise
        for forced, capped, size in (
            (_SO_RCVBUFFORCE, socket.SO_RCVBUF, _RECEIVE_BUFFER),
            (_SO_SNDBUFFORCE, socket.SO_SNDBUF, _SEND_BUFFER),
        ):
            if not self._set(socket.SOL_SOCKET, forced, size):
                self._set(socket.SOL_SOCKET, capped, size)
        # IPv4 routers between two peers may fragment, so a narrow path is no black hole.
        self._set(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_DONT)
        self.gso = offloads and self._set(socket.IPPROTO_UDP, _UDP_SEGMENT, 0)
        self.gro = offloads and self._set(socket.IPPROTO_UDP, _UDP_GRO, 1)
        self._set(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
        self._set(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        self._labels = self._set(socket.IPPROTO_IPV6, _IPV6_FLOWINFO_SEND, 1)
        self.buffer = bytearray(1 << 16)
        self.interfaces: dict[str, Interface] = {}
        self._counters = counters
        self._names: dict[int, str] = {}
        self._peers: dict[str, str] = {}  # Address to pseudo-interface.
        self._targets: dict[tuple[str, str], Target] = {}

    def _set(self, level: int, option: int, value: int) -> bool:
        try:
            self.socket.setsockopt(level, option, value)
        except OSError:
            return False
        return True

    def is_ethernet(self, name: str) -> bool:
        try:
            answer = fcntl.ioctl(self.socket, _SIOCGIFHWADDR, struct.pack("40s", os.fsencode(name)))
        except OSError:
            return False
        return answer[_HARDWARE_TYPE] == _SHORT.pack(_ARPHRD_ETHER)

    def add_interface(self, interface: Interface) -> None:
        self.remove_interface(interface.name)
        self.interfaces[interface.name] = interface
        self._names[interface.index] = interface.name

    def remove_interface(self, name: str) -> None:
        gone = self.interfaces.pop(name, None)
        if gone and self._names.get(gone.index) == name:  # A new name may have come first.
            del self._names[gone.index]
        self._targets.clear()

    def set_peers(self, name: str, addresses: Iterable[str]) -> None:
        others = {address: owner for address, owner in self._peers.items() if owner != name}
        self._peers = others | dict.fromkeys(addresses, name)
        self._targets.clear()

    def receive(self) -> tuple[str, str, int, int, int] | None:
        """Read a batch into `buffer`. Return its interface, sender and length, each datagram's
        size, and their traffic class.

        The last datagram may be shorter. The interface is "" if it is none of ours.
        """
        try:
            length, ancillary, _, sender = self.socket.recvmsg_into(
                (self.buffer,), _ANCILLARY_SPACE
            )
        except OSError:
            return None
        size, outer_class = length, 0
        for level, _, value in ancillary:
            if level == socket.IPPROTO_UDP:
                size = int.from_bytes(value, sys.byteorder)
            else:
                outer_class = int.from_bytes(value, sys.byteorder)
        address, _, _, scope = sender
        if scope:
            return self._names.get(scope, ""), address, length, size, outer_class
        address = address.removeprefix(_MAPPED)
        return self._peers.get(address, ""), address, length, size, outer_class

    def target(self, interface: str, address: str) -> Target | None:
        target = self._targets.get((interface, address))
        if target is None and (target := self._find_target(interface, address)):
            if len(self._targets) >= _MAX_TARGETS:
                self._targets.clear()
            self._targets[interface, address] = target
        return target

    def _find_target(self, name: str, address: str) -> Target | None:
        if interface := self.interfaces.get(name):
            source = socket.inet_pton(socket.AF_INET6, interface.address or "::")
            origin = (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, source + _INT.pack(interface.index))
            to = (address, DATA_PORT, 0, interface.index)
            return Target(to, [origin], interface.mtu - OUTER_HEADERS, self.gso)
        if self._peers.get(address) == name:
            to = (address if ":" in address else _MAPPED + address, DATA_PORT, 0, 0)
            return Target(to, [], _route_mtu(to) - OUTER_HEADERS, self.gso)
        return None

    def send_on(self, link: Link, batch: Buffer, size: int, outer_class: int) -> None:
        """Send as `send_batch` does, but in fragments where the link drops that size."""
        target = self.target(link.interface, link.address)
        outer_class &= link.class_mask
        if not link.narrow:
            self.send_batch(target, batch, size, outer_class)
            return
        # One by one, since a filter that drops large packets may take a batch for one.
        for at in range(0, len(batch), size):
            for fragment in link.fragments.split(bytes(batch[at : at + size]), link.data.room):
                self.send(target, fragment, outer_class)

    def send(self, target: Target | None, datagram: Buffer, outer_class: int) -> None:
        """Send one datagram. The kernel fragments it if the link needs that."""
        if target is None:
            self._counters["data_send_failed"] += 1
            return
        try:
            self._transmit(target, datagram, target.ancillary, outer_class)
        except OSError:
            self._counters["data_send_failed"] += 1

    def send_batch(self, target: Target | None, batch: Buffer, size: int, outer_class: int) -> None:
        """Send datagrams of `size` bytes that lie end to end. The last may be shorter."""
        if len(batch) <= size:
            self.send(target, batch, outer_class)
            return
        view = memoryview(batch)
        step = size * max(1, min(MAX_BATCH, MAX_BATCH_BYTES // size))
        for start in range(0, len(view), step):
            part = view[start : start + step]
            if not (target and self._send_whole(target, part, size, outer_class)):
                for at in range(0, len(part), size):
                    self.send(target, part[at : at + size], outer_class)

    def _send_whole(self, target: Target, batch: memoryview, size: int, outer_class: int) -> bool:
        if not target.batches or size > target.room:
            return False
        cut = (socket.IPPROTO_UDP, _UDP_SEGMENT, _SHORT.pack(size))
        try:
            self._transmit(target, batch, [*target.ancillary, cut], outer_class)
        except BlockingIOError:
            self._counters["data_send_failed"] += -(-len(batch) // size)
        except OSError as error:
            if error.errno == errno.EIO:  # Before Linux 6.11, a device with no checksum offload.
                target.batches = False
            elif error.errno in (errno.EMSGSIZE, errno.EINVAL):  # The path has narrowed.
                target.room = min(target.room, _route_mtu(target.address) - OUTER_HEADERS)
            return False
        return True

    def _transmit(
        self, target: Target, data: Buffer, ancillary: Ancillary, outer_class: int
    ) -> None:
        address, port, _, scope = target.address
        if outer_class:
            level, option = _IPV4_CLASS if address.startswith(_MAPPED) else _IPV6_CLASS
            ancillary = [*ancillary, (level, option, _INT.pack(outer_class))]
        if not (scope and self._labels):
            self.socket.sendmsg((data,), ancillary, 0, target.address)
            return
        # A label for each pair of ends keeps the neighbour's GRO from mixing flows in a batch,
        # which its kernel path could not forward.
        label = zlib.crc32(data[_ENDS]) & 0xFFFFF
        try:
            self.socket.sendmsg((data,), ancillary, 0, (address, port, label, scope))
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            self.socket.sendmsg((data,), ancillary, 0, target.address)
            self._labels = False  # They need a lease once any program here has taken one.

    def close(self) -> None:
        self.socket.close()


def _route_mtu(address: SocketAddress) -> int:
    """What the kernel knows of the path's MTU. Sends nothing."""
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.connect(address)
            return probe.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU)
    except OSError:
        return _LEAST_MTU
