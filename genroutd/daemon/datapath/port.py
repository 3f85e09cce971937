"""The data port: sends and receives data in batches, on the sockets of every transport."""

import errno
import fcntl
import os
import socket
import struct
import sys
import zlib
from collections import Counter
from dataclasses import dataclass

from genroutd.core.neighbours.data_check import FULL
from genroutd.core.neighbours.link import Link
from genroutd.daemon.linux.udp import (
    MAPPED,
    UDP_SEGMENT,
    Ancillary,
    enlarge_buffers,
    last_stamp,
    route_room,
    segmented,
)
from genroutd.daemon.transports.transport import Buffer, Identify, Target, Transport
from genroutd.errors import GenroutdError
from genroutd.wire.packet import FLOW, KIND_AT, SIZE_PROBE

MAX_BATCH = 64  # Datagrams in one call: the limit of Linux before 6.9.
MAX_BATCH_BYTES = 65000
TURN_S = 0.002  # Of work on packets. Then the loop runs, so that probes are answered in a flood.

_MAX_TARGETS = 4096
_RECEIVE_BUFFER = 2 << 20
_SEND_BUFFER = 8 << 20  # Above a link's queue, so that one slow link does not hold up the rest.
_UDP_NO_CHECK6_TX, _UDP_NO_CHECK6_RX, _UDP_GRO = 101, 102, 104
_IPV6_FLOWINFO_SEND = 33
_SIOCGIFHWADDR, _ARPHRD_ETHER = 0x8927, 1
_ENDS = slice(FLOW.stop - 16, FLOW.stop)  # Destination and source.
_IPV4_CLASS = socket.IPPROTO_IP, socket.IP_TOS
_IPV6_CLASS = socket.IPPROTO_IPV6, socket.IPV6_TCLASS
_INT = struct.Struct("i")
_HARDWARE_TYPE = slice(16, 18)  # In a struct ifreq, after the name.
_SHORT = struct.Struct("H")
_ANCILLARY_SPACE = 2 * socket.CMSG_SPACE(_INT.size)


@dataclass(frozen=True, slots=True)
class Interface:
    name: str
    index: int
    mtu: int
    address: str


class DataPort:
    def __init__(self, counters: Counter[str], *, offloads: bool) -> None:
        self.buffer = bytearray(1 << 16)
        self.transports: list[Transport] = []
        self.sockets: dict[socket.socket, Identify] = {}
        self._counters = counters
        self._targets: dict[tuple[str, str], Target] = {}
        self._takes_wrapped = False
        with _udp_socket() as trial:
            self._labels = _set(trial, socket.IPPROTO_IPV6, _IPV6_FLOWINFO_SEND, 1)
            self.gso = offloads and _set(trial, socket.IPPROTO_UDP, UDP_SEGMENT, 0)
            self.gro = offloads and _set(trial, socket.IPPROTO_UDP, _UDP_GRO, 1)

    def add(self, sock: socket.socket, identify: Identify, *, on_link: bool) -> None:
        """Only what is `on_link` is ever wrapped, so only that has labels and zero checksums."""
        self.sockets[sock] = identify
        enlarge_buffers(sock, _RECEIVE_BUFFER, _SEND_BUFFER)
        last_stamp(sock)
        _set(sock, socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
        _set(sock, socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        _set(sock, socket.IPPROTO_UDP, _UDP_GRO, self.gro)
        _set(sock, socket.IPPROTO_IPV6, _IPV6_FLOWINFO_SEND, on_link)
        _set(sock, socket.IPPROTO_UDP, _UDP_NO_CHECK6_RX, on_link and self._takes_wrapped)

    def transport_of(self, interface: str) -> Transport | None:
        return next((one for one in self.transports if one.carries(interface)), None)

    def take_wrapped(self) -> bool:
        """A wrapped packet has no UDP checksum, which RFC 6935 allows a tunnel's ends."""
        with _udp_socket() as trial:
            self._takes_wrapped = _set(trial, socket.IPPROTO_UDP, _UDP_NO_CHECK6_RX, 1)
        return self._takes_wrapped

    def forget_targets(self) -> None:
        self._targets.clear()

    def receive(self, sock: socket.socket) -> tuple[str, str, int, int, int] | None:
        """Read a batch into `buffer`. Return its interface, sender and length, each datagram's
        size, and their traffic class.

        The last datagram may be shorter. The interface is "" if it is none of ours.
        """
        try:
            length, ancillary, _, sender = sock.recvmsg_into((self.buffer,), _ANCILLARY_SPACE)
        except OSError:
            return None
        size, outer_class = length, 0
        for level, _, value in ancillary:
            if level == socket.IPPROTO_UDP:
                size = int.from_bytes(value, sys.byteorder)
            else:
                outer_class = int.from_bytes(value, sys.byteorder)
        interface, address, length = self.sockets[sock](sender, self.buffer, length, size)
        return interface, address, length, size, outer_class

    def target(self, interface: str, address: str) -> Target | None:
        if target := self._targets.get((interface, address)):
            return target
        transport = self.transport_of(interface)
        if transport and (target := transport.target(interface, address)):
            if len(self._targets) >= _MAX_TARGETS:
                self._targets.clear()
            target.batches &= self.gso
            self._targets[interface, address] = target
        return target

    def send_on(self, link: Link, batch: Buffer, size: int, outer_class: int) -> None:
        """Send as `send_batch` does, but in fragments where the link drops that size."""
        target = self.target(link.interface, link.address)
        # A narrow link is no surprise if the host knows of it too. Otherwise a filter may be the
        # cause, which may take a batch for one large packet, so datagrams go one by one.
        if target and size <= link.room >= min(target.room, FULL):
            self.send_batch(target, batch, size, outer_class)
            return
        for at in range(0, len(batch), size):
            for fragment in link.fragments.split(bytes(batch[at : at + size]), link.room):
                self.send(target, fragment, outer_class)

    def send(self, target: Target | None, datagram: Buffer, outer_class: int) -> None:
        """Send one datagram. The kernel fragments it if need be, where the transport allows."""
        if target is None:
            self._counters["data_send_failed"] += 1
            return
        try:
            self._transmit(target, datagram, target.ancillary, outer_class)
        except OSError as error:
            if error.errno == errno.EMSGSIZE and target.too_large:
                target.room = route_room(target.address)
                self._counters["data_send_failed"] += datagram[KIND_AT] != SIZE_PROBE
                target.too_large(len(datagram))
            else:
                self._counters["data_send_failed"] += 1

    def send_without_checksum(self, target: Target | None, probe: bytes, outer_class: int) -> None:
        """As the kernel path sends. Only a link's neighbour is ever sent such a probe."""
        if target and isinstance(sock := target.socket, socket.socket):
            _set(sock, socket.IPPROTO_UDP, _UDP_NO_CHECK6_TX, 1)
            self.send(target, probe, outer_class)
            _set(sock, socket.IPPROTO_UDP, _UDP_NO_CHECK6_TX, 0)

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
        try:
            self._transmit(target, batch, [*target.ancillary, segmented(size)], outer_class)
        except BlockingIOError:
            self._counters["data_send_failed"] += -(-len(batch) // size)
        except OSError as error:
            if error.errno == errno.EIO:  # Before Linux 6.11, a device with no checksum offload.
                target.batches = False
            elif error.errno in (errno.EMSGSIZE, errno.EINVAL):  # The path has narrowed.
                target.room = min(target.room, route_room(target.address))
            return False
        return True

    def _transmit(
        self, target: Target, data: Buffer, ancillary: Ancillary, outer_class: int
    ) -> None:
        address, port, _, scope = target.address
        if outer_class := target.remark(outer_class) if target.remark else outer_class:
            level, option = _IPV4_CLASS if address.startswith(MAPPED) else _IPV6_CLASS
            ancillary = [*ancillary, (level, option, _INT.pack(outer_class))]
        if not (scope and self._labels):
            target.socket.sendmsg((data,), ancillary, 0, target.address)
            return
        label = flow_label(data)
        try:
            target.socket.sendmsg((data,), ancillary, 0, (address, port, label, scope))
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            target.socket.sendmsg((data,), ancillary, 0, target.address)
            self._labels = False  # They need a lease once any program here has taken one.


def is_ethernet(name: str) -> bool:
    try:
        with _udp_socket() as sock:
            answer = fcntl.ioctl(sock, _SIOCGIFHWADDR, struct.pack("40s", os.fsencode(name)))
    except OSError:
        return False
    return answer[_HARDWARE_TYPE] == _SHORT.pack(_ARPHRD_ETHER)


def _udp_socket() -> socket.socket:
    try:
        return socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    except OSError as error:
        raise GenroutdError(f"genroutd needs IPv6 in the kernel: {error.strerror}") from None


def flow_label(datagram: Buffer) -> int:
    """One for each pair of ends keeps the neighbour's GRO from mixing flows in a batch, which its
    kernel path could not forward."""
    return zlib.crc32(datagram[_ENDS]) & 0xFFFFF


def _set(sock: socket.socket, level: int, option: int, value: int) -> bool:
    try:
        sock.setsockopt(level, option, value)
    except OSError:
        return False
    return True
