"""The data port: one UDP socket for every interface, and another on the peers' port."""

import errno
import fcntl
import os
import socket
import struct
import sys
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from genroutd.core.base.outputs import Endpoint
from genroutd.core.neighbours.data_check import FULL
from genroutd.core.neighbours.link import Link
from genroutd.core.peers.tunnel import Tunnel
from genroutd.core.peers.tunnels import Tunnels
from genroutd.daemon.linux.udp import MAPPED, as_ipv6, enlarge_buffers
from genroutd.wire import DATA_PORT, OUTER_HEADERS
from genroutd.wire.packet import FLOW, KIND_AT, MAGIC, SIZE_PROBE
from genroutd.wire.traffic_class import toward_peer

MAX_BATCH = 64  # Datagrams in one call: the limit of Linux before 6.9.
MAX_BATCH_BYTES = 65000
TURN_S = 0.002  # Of work on packets. Then the loop runs, so that probes are answered in a flood.

_LEAST_MTU = 1280
_MAX_TARGETS = 4096
_RECEIVE_BUFFER = 2 << 20
_SEND_BUFFER = 8 << 20  # Above a link's queue, so that one slow link does not hold up the rest.
_UDP_NO_CHECK6_TX, _UDP_NO_CHECK6_RX, _UDP_SEGMENT, _UDP_GRO = 101, 102, 103, 104
_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _PMTUDISC_DO = 10, 23, 2
_IPV4_OUTER_HEADERS = 28
_IPV6_MTU, _IPV6_FLOWINFO_SEND = 24, 33
_SIOCGIFHWADDR, _ARPHRD_ETHER = 0x8927, 1
_ENDS = slice(FLOW.stop - 16, FLOW.stop)  # Destination and source.
_IPV4_CLASS = socket.IPPROTO_IP, socket.IP_TOS
_IPV6_CLASS = socket.IPPROTO_IPV6, socket.IPV6_TCLASS
_INT = struct.Struct("i")
_HARDWARE_TYPE = slice(16, 18)  # In a struct ifreq, after the name.
_SHORT = struct.Struct("H")
_ANCILLARY_SPACE = 2 * socket.CMSG_SPACE(_INT.size)

Buffer = bytes | bytearray | memoryview
Ancillary = list[tuple[int, int, bytes]]
SocketAddress = tuple[str, int, int, int]
Stray = Callable[[Endpoint, str, bytes, float], None]


@dataclass(frozen=True, slots=True)
class Interface:
    name: str
    index: int
    mtu: int
    address: str


@dataclass(slots=True)
class Target:
    """How to reach one neighbour."""

    socket: socket.socket
    address: SocketAddress
    ancillary: Ancillary
    room: int  # The longest datagram that needs no fragments.
    batches: bool
    tunnel: Tunnel | None = None


class DataPort:
    def __init__(self, counters: Counter[str], tunnels: Tunnels, *, offloads: bool) -> None:
        self.socket = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            self.socket.bind(("::", DATA_PORT))
        except OSError:
            self.socket.close()
            raise
        self._offloads = offloads
        self.gso, self.gro = self._prepare(self.socket)
        self._labels = _set(self.socket, socket.IPPROTO_IPV6, _IPV6_FLOWINFO_SEND, 1)
        self.buffer = bytearray(1 << 16)
        self.interfaces: dict[str, Interface] = {}
        self._counters = counters
        self._tunnels = tunnels
        self._names: dict[int, str] = {}
        self._peer_socket = self.socket
        self._stray: Stray = lambda *_: None
        self._targets: dict[tuple[str, str], Target] = {}

    def _prepare(self, sock: socket.socket) -> tuple[bool, bool]:
        """Return whether it sends batches, and whether it receives them."""
        enlarge_buffers(sock, _RECEIVE_BUFFER, _SEND_BUFFER)
        _set(sock, socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
        _set(sock, socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        return (
            self._offloads and _set(sock, socket.IPPROTO_UDP, _UDP_SEGMENT, 0),
            self._offloads and _set(sock, socket.IPPROTO_UDP, _UDP_GRO, 1),
        )

    def take_wrapped(self) -> bool:
        """A wrapped packet has no UDP checksum, which RFC 6935 allows a tunnel's ends."""
        return _set(self.socket, socket.IPPROTO_UDP, _UDP_NO_CHECK6_RX, 1)

    def add_peer_socket(self, sock: socket.socket, stray: Stray) -> None:
        """`stray` is given a control datagram that came at the end of a batch."""
        self._prepare(sock)
        # Neither this host nor a router may fragment, so that probes find the path's true MTU.
        _set(sock, socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_DO)
        _set(sock, socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_DO)
        self._peer_socket, self._stray = sock, stray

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
        address, port, _, scope = sender
        if scope:
            return self._names.get(scope, ""), address, length, size, outer_class
        remote = Endpoint(address.removeprefix(MAPPED), port)
        tunnel = None if sock is self.socket else self._tunnels.by_endpoint.get(remote)
        last = (length - 1) // size * size if length > size else 0
        if sock is not self.socket and last and self.buffer[last] != MAGIC[0]:
            self._stray(remote, "", bytes(self.buffer[last:length]), 0)
            length = last
        return *(tunnel.link_key if tunnel else ("", "")), length, size, outer_class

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
            return Target(self.socket, to, [origin], interface.mtu - OUTER_HEADERS, self.gso)
        tunnel = self._tunnels.by_interface.get(name)
        if not (tunnel and tunnel.targets):
            return None
        ip, port = tunnel.targets[0]
        to, origins = (as_ipv6(ip), port, 0, 0), []
        if tunnel.local:
            source = socket.inet_pton(socket.AF_INET6, as_ipv6(tunnel.local))
            origins.append((socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, source + _INT.pack(0)))
        return Target(self._peer_socket, to, origins, _route_room(to), self.gso, tunnel)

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
        """Send one datagram. Unless it is for a peer, the kernel fragments it if need be."""
        if target is None:
            self._counters["data_send_failed"] += 1
            return
        try:
            self._transmit(target, datagram, target.ancillary, outer_class)
        except OSError as error:
            if error.errno == errno.EMSGSIZE and target.tunnel:
                self._on_too_large(target, target.tunnel, datagram)
            else:
                self._counters["data_send_failed"] += 1

    def _on_too_large(self, target: Target, tunnel: Tunnel, datagram: Buffer) -> None:
        target.room = _route_room(target.address)
        self._counters["data_send_failed"] += datagram[KIND_AT] != SIZE_PROBE
        if link := self._tunnels.link_of(tunnel):
            link.data.note_too_large(len(datagram))

    def send_without_checksum(self, target: Target | None, probe: bytes, outer_class: int) -> None:
        """As the kernel path sends. Only a link's neighbour is ever sent such a probe."""
        _set(self.socket, socket.IPPROTO_UDP, _UDP_NO_CHECK6_TX, 1)
        self.send(target, probe, outer_class)
        _set(self.socket, socket.IPPROTO_UDP, _UDP_NO_CHECK6_TX, 0)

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
                target.room = min(target.room, _route_room(target.address))
            return False
        return True

    def _transmit(
        self, target: Target, data: Buffer, ancillary: Ancillary, outer_class: int
    ) -> None:
        address, port, _, scope = target.address
        if outer_class := toward_peer(outer_class) if target.tunnel else outer_class:
            level, option = _IPV4_CLASS if address.startswith(MAPPED) else _IPV6_CLASS
            ancillary = [*ancillary, (level, option, _INT.pack(outer_class))]
        if not (scope and self._labels):
            target.socket.sendmsg((data,), ancillary, 0, target.address)
            return
        label = flow_label(data)
        try:
            self.socket.sendmsg((data,), ancillary, 0, (address, port, label, scope))
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            self.socket.sendmsg((data,), ancillary, 0, target.address)
            self._labels = False  # They need a lease once any program here has taken one.

    def close(self) -> None:
        self.socket.close()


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


def _route_room(address: SocketAddress) -> int:
    """The longest datagram that fits what the kernel knows of the path's MTU. Sends nothing."""
    headers = _IPV4_OUTER_HEADERS if address[0].startswith(MAPPED) else OUTER_HEADERS
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.connect(address)
            return probe.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU) - headers
    except OSError:
        return _LEAST_MTU - headers
