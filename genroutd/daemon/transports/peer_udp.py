"""The one UDP port that peers use, as three sockets among which the kernel sorts what arrives.

Each has its own queue. So neither a flood of handshakes nor more data than we can forward costs an
open link its keepalives. Further sockets come and go, to pass a NAT that changes ports.
"""

import asyncio
import contextlib
import errno
import socket
import struct
from functools import partial

from genroutd.core.base.outputs import SendControl, SendToStranger
from genroutd.daemon.linux.udp import (
    MAPPED,
    TIMEVAL,
    SocketAddress,
    as_ipv6,
    attach_program,
    enlarge_buffers,
    port_error,
    route_room,
    sent_from,
    stay_outside,
    waited_since,
)
from genroutd.daemon.transports.transport import Driver, Target
from genroutd.wire import auth
from genroutd.wire.control import EXCHANGE, SEALED_EXCHANGE
from genroutd.wire.ip import V4_HEADER, V6_HEADER
from genroutd.wire.packet import MAGIC
from genroutd.wire.peering import TLS, UDP, Endpoint
from genroutd.wire.traffic_class import toward_peer

A_TURN = 64  # Datagrams from one socket. Then the others have theirs.
_BUFFER = 1 << 20
_SO_TIMESTAMP, _SO_ATTACH_REUSEPORT_CBPF = 29, 51
_IPV6_MULTICAST_ALL, _IPV6_ADDR_PREFERENCES, _PREFER_PUBLIC = 29, 72, 2
_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _PMTUDISC_DO = 10, 23, 2
_IPV4_HOP_LIMIT = socket.IPPROTO_IP, socket.IP_TTL
_IPV6_HOP_LIMIT = socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT
_ANCILLARY_SPACE = socket.CMSG_SPACE(TIMEVAL.size) + socket.CMSG_SPACE(20)

# Classic BPF, whose offsets are from the UDP payload.
_WORD, _HALF, _BYTE, _LENGTH, _EQUALS, _EXCEEDS, _RETURN = 0x20, 0x28, 0x30, 0x80, 0x15, 0x25, 0x06
_TYPE_AT, _SIGNED_TYPE_AT = 2, auth.BODY_AT + 2


def _sorter() -> list[tuple[int, int, int, int]]:
    """Its result is a socket's place in the order of binding."""
    strangers, exchanges, data = range(3)
    return [
        (_LENGTH, 0, 0, 0),
        (_EXCEEDS, 0, 11, _SIGNED_TYPE_AT),
        (_WORD, 0, 0, 0),
        (_EQUALS, 0, 1, int.from_bytes(MAGIC)),
        (_RETURN, 0, 0, data),
        (_HALF, 0, 0, 0),
        (_EQUALS, 2, 0, int.from_bytes(auth.MARK)),
        (_BYTE, 0, 0, _TYPE_AT),
        (_EQUALS, 3, 4, EXCHANGE),
        (_BYTE, 0, 0, _SIGNED_TYPE_AT),
        (_EQUALS, 1, 0, SEALED_EXCHANGE),
        (_EQUALS, 0, 1, EXCHANGE),
        (_RETURN, 0, 0, exchanges),
        (_RETURN, 0, 0, strangers),
    ]


def prefer_lasting_source(sock: socket.socket) -> None:
    """A temporary address is not the one that a peer has listed, and goes within days."""
    sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_ADDR_PREFERENCES, _PREFER_PUBLIC)


class PeerUdp:
    def __init__(self, driver: Driver, number: int, *, or_any: bool) -> None:
        """With `or_any`, another port will do if that one is taken."""
        self._driver, self._tunnels = driver, driver.router.tunnels
        self._loop = asyncio.get_running_loop()
        self._sockets: list[socket.socket] = []
        self._further: dict[int, socket.socket] = {}
        self._with_data: set[int] = set()
        try:
            self.port = _free_port(number, or_any)
            for _ in range(3):
                self._sockets.append(_bind(self.port))
            self._strangers, self._exchanges, self._data = self._sockets
            attach_program(self._data, _SO_ATTACH_REUSEPORT_CBPF, _sorter())
        except OSError as error:
            self.close()
            raise port_error(number, error) from None
        self._carry_data(self._data, UDP)
        self._exchanges.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        for sock in self._strangers, self._exchanges:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            enlarge_buffers(sock, _BUFFER, _BUFFER)
            self._loop.add_reader(sock.fileno(), self._read, sock, UDP)

    def carries(self, interface: str) -> bool:
        tunnel = self._tunnels.by_interface.get(interface)
        return bool(tunnel and not tunnel.by_tls)

    def send_control(self, output: SendControl) -> None:
        interface, _, datagram, _ = output
        tunnel = self._tunnels.by_interface[interface]
        for remote in tunnel.targets:
            self._driver.try_send(interface, self._send, remote, tunnel.local, datagram)

    def send_to_stranger(self, output: SendToStranger) -> None:
        with contextlib.suppress(OSError):  # Its address may be forged, and have no route.
            self._send(*output)

    def follow_tunnels(self) -> None:
        """Close the further sockets that have found nothing, and let the others carry data."""
        for via in self._further.keys() - self._tunnels.sockets_in_use():
            self._close(self._further.pop(via))
            self._with_data.discard(via)
        linked = {end.via for end in self._tunnels.by_endpoint} if self._further else set()
        for via in linked & self._further.keys() - self._with_data:
            self._carry_data(self._further[via], via)

    def target(self, interface: str, address: str) -> Target | None:
        tunnel = self._tunnels.by_interface[interface]
        if not tunnel.targets:
            return None

        def too_large(size: int) -> None:
            if link := self._tunnels.link_of(tunnel):
                link.data.note_too_large(size)

        ip, port, via = tunnel.targets[0]
        to, source = (as_ipv6(ip), port, 0, 0), sent_from(tunnel.local) if tunnel.local else []
        sock = self._further.get(via, self._data)
        return Target(sock, to, source, route_room(to), remark=toward_peer, too_large=too_large)

    def header_saving(self, interface: str) -> int:
        remote = self._tunnels.by_interface[interface].remote
        return V6_HEADER - V4_HEADER if remote and ":" not in remote.ip else 0

    def close(self) -> None:
        for sock in *self._sockets, *self._further.values():
            self._close(sock)

    def _close(self, sock: socket.socket) -> None:
        self._driver.path.unwatch(sock)
        sock.close()

    def _carry_data(self, sock: socket.socket, via: int) -> None:
        # Neither this host nor a router may fragment, so that probes find the path's true MTU.
        sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_DO)
        sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_DO)
        self._with_data.add(via)
        self._driver.path.watch(sock, partial(self._identify, via))

    def _identify(
        self, via: int, sender: SocketAddress, batch: bytearray, length: int, size: int
    ) -> tuple[str, str, int]:
        """A further socket is not sorted, and a batch only by its first datagram."""
        remote = Endpoint(sender[0].removeprefix(MAPPED), sender[1], via)
        tunnel = self._tunnels.by_endpoint.get(remote)
        last = (length - 1) // size * size if length > size else 0
        data = 0 if batch[0] != MAGIC[0] else last if batch[last] != MAGIC[0] else length
        if data < length:
            for at in range(data, length, size):
                self._receive(remote, "", bytes(batch[at : min(at + size, length)]), 0)
            self._driver.pump_soon()
        return (*tunnel.link_key, data) if tunnel else ("", "", data)

    def _receive(self, remote: Endpoint, local: str, datagram: bytes, waited: float) -> None:
        """The kernel sorts a batch by its first datagram, so data may come this way too."""
        router, now = self._driver.router, self._driver.now()
        try:
            if not datagram.startswith(MAGIC):
                router.receive_from_peer(remote, local, datagram, now, waited)
            elif tunnel := self._tunnels.by_endpoint.get(remote):
                router.receive_data(*tunnel.link_key, datagram, now)
        except Exception as error:
            self._driver.report_fault(error)

    def _send(self, remote: Endpoint, local: str, datagram: bytes, hop_limit: int = 0) -> None:
        assert remote.via != TLS
        sock = self._exchanges if remote.via == UDP else self._further_socket(remote.via)
        target = as_ipv6(remote.ip), remote.port
        option = _IPV6_HOP_LIMIT if ":" in remote.ip else _IPV4_HOP_LIMIT
        limit = [(*option, struct.pack("i", hop_limit))] if hop_limit else []
        if local:
            try:
                sock.sendmsg((datagram,), sent_from(local) + limit, 0, target)
                return
            except OSError as error:  # That address may have gone.
                if error.errno not in (errno.EINVAL, errno.ENETUNREACH):
                    raise
        sock.sendmsg((datagram,), limit, 0, target)

    def _further_socket(self, via: int) -> socket.socket:
        if via not in self._further:
            sock = self._further[via] = _bind(0)
            self._loop.add_reader(sock.fileno(), self._read, sock, via)
        return self._further[via]

    def _read(self, sock: socket.socket, via: int) -> None:
        for _ in range(A_TURN):
            try:
                datagram, ancillary, _, sender = sock.recvmsg(1 << 16, _ANCILLARY_SPACE)
            except OSError:
                break
            local, waited = "", 0.0
            for level, kind, value in ancillary:
                # A 32-bit C library may add a copy of the stamp, in a wider form.
                if (level, kind) == (socket.SOL_SOCKET, _SO_TIMESTAMP):
                    waited = waited_since(value)
                elif level == socket.IPPROTO_IPV6:
                    local = socket.inet_ntop(socket.AF_INET6, value[:16]).removeprefix(MAPPED)
            ip, port, _, scope = sender
            if not scope:
                remote = Endpoint(ip.removeprefix(MAPPED), port, via)
                self._receive(remote, local, datagram, waited)
        self._driver.pump()


def _free_port(number: int, or_any: bool) -> int:
    """Sockets that share a port would share it with another daemon's too, so one that shares
    nothing tries it first. In IPv4, it does not meet those of the interfaces."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as trial:
        try:
            trial.bind(("", number))
        except OSError as error:
            if not (or_any and error.errno == errno.EADDRINUSE):
                raise
            trial.bind(("", 0))
        return int(trial.getsockname()[1])


def _bind(number: int) -> socket.socket:
    sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    try:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        with contextlib.suppress(OSError):  # Before Linux 4.20 it hears the hellos of links.
            sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_MULTICAST_ALL, 0)
        prefer_lasting_source(sock)
        stay_outside(sock)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, bool(number))
        sock.bind(("::", number))
    except OSError:
        sock.close()
        raise
    return sock
