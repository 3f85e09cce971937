"""The one UDP port that peers use, as three sockets among which the kernel sorts what arrives.

Each has its own queue. So neither a flood of handshakes nor more data than we can forward costs an
open link its keepalives. On the control port's own number, that socket keeps what is link-local.
"""

import asyncio
import contextlib
import errno
import socket

from genroutd.core.base.outputs import Endpoint, SendControl, SendToStranger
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
    waited_since,
)
from genroutd.daemon.transports.link_local import LinkLocal
from genroutd.daemon.transports.transport import Driver, Target
from genroutd.wire import CONTROL_PORT, auth
from genroutd.wire.control import EXCHANGE, SEALED_EXCHANGE
from genroutd.wire.ip import V4_HEADER, V6_HEADER
from genroutd.wire.packet import MAGIC
from genroutd.wire.traffic_class import toward_peer

A_TURN = 64  # Datagrams from one socket. Then the others have theirs.
_BUFFER = 1 << 20
_SO_TIMESTAMP, _SO_ATTACH_REUSEPORT_CBPF = 29, 51
_IPV6_MULTICAST_ALL, _IPV6_ADDR_PREFERENCES, _PREFER_PUBLIC = 29, 72, 2
_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _PMTUDISC_DO = 10, 23, 2
_ANCILLARY_SPACE = socket.CMSG_SPACE(TIMEVAL.size) + socket.CMSG_SPACE(20)

# Classic BPF.
_WORD, _HALF, _BYTE, _LENGTH, _AND, _EQUALS, _EXCEEDS, _RETURN = (
    0x20, 0x28, 0x30, 0x80, 0x54, 0x15, 0x25, 0x06,
)  # fmt: skip
_IP_HEADER = 2**32 - 0x100000  # Other offsets are from the UDP payload.
_TYPE_AT, _SIGNED_TYPE_AT = 2, auth.BODY_AT + 2


def _sorter(first: int) -> list[tuple[int, int, int, int]]:
    """Its result is a socket's place in the order of binding. Ours begin at `first`."""
    strangers, exchanges, data = range(first, first + 3)
    return [
        (_BYTE, 0, 0, _IP_HEADER),
        (_AND, 0, 0, 0xF0),
        (_EQUALS, 0, 4, 0x60),
        (_HALF, 0, 0, _IP_HEADER + 8),
        (_AND, 0, 0, 0xFFC0),
        (_EQUALS, 0, 1, 0xFE80),
        (_RETURN, 0, 0, 0),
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
    def __init__(self, driver: Driver, number: int, link_local: LinkLocal) -> None:
        self._driver, self._tunnels = driver, driver.router.tunnels
        self._loop = asyncio.get_running_loop()
        self._sockets: list[socket.socket] = []
        shared = number == CONTROL_PORT
        if shared:
            link_local.share()
        try:
            for place in range(3):
                self._bind(number, first=not (shared or place))
            self._strangers, self._exchanges, self.data = self._sockets
            attach_program(self.data, _SO_ATTACH_REUSEPORT_CBPF, _sorter(int(shared)))
        except OSError as error:
            self.close()
            raise port_error(number, error) from None
        # Neither this host nor a router may fragment, so that probes find the path's true MTU.
        self.data.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_DO)
        self.data.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_DO)
        self._exchanges.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        for sock in self._strangers, self._exchanges:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            enlarge_buffers(sock, _BUFFER, _BUFFER)
            self._loop.add_reader(sock.fileno(), self._read, sock)

    def carries(self, interface: str) -> bool:
        return interface in self._tunnels.by_interface

    def send_control(self, output: SendControl) -> None:
        interface, _, datagram, _ = output
        tunnel = self._tunnels.by_interface[interface]
        for remote in tunnel.targets:
            self._driver.try_send(interface, self._send, remote, tunnel.local, datagram)

    def send_to_stranger(self, output: SendToStranger) -> None:
        with contextlib.suppress(OSError):  # Its address may be forged, and have no route.
            self._send(*output)

    def target(self, interface: str, address: str) -> Target | None:
        tunnel = self._tunnels.by_interface[interface]
        if not tunnel.targets:
            return None

        def too_large(size: int) -> None:
            if link := self._tunnels.link_of(tunnel):
                link.data.note_too_large(size)

        ip, port = tunnel.targets[0]
        to, source = (as_ipv6(ip), port, 0, 0), sent_from(tunnel.local) if tunnel.local else []
        return Target(
            self.data, to, source, route_room(to), remark=toward_peer, too_large=too_large
        )

    def identify(
        self, sender: SocketAddress, batch: bytearray, length: int, size: int
    ) -> tuple[str, str, int]:
        """The kernel sorts a batch by its first datagram, so a control datagram may end it."""
        remote = Endpoint(sender[0].removeprefix(MAPPED), sender[1])
        tunnel = self._tunnels.by_endpoint.get(remote)
        last = (length - 1) // size * size if length > size else 0
        if last and batch[last] != MAGIC[0]:
            self._receive(remote, "", bytes(batch[last:length]), 0)
            length = last
        return (*tunnel.link_key, length) if tunnel else ("", "", length)

    def header_saving(self, interface: str) -> int:
        remote = self._tunnels.by_interface[interface].remote
        return V6_HEADER - V4_HEADER if remote and ":" not in remote.ip else 0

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

    def _send(self, remote: Endpoint, local: str, datagram: bytes) -> None:
        target = as_ipv6(remote.ip), remote.port
        if local:
            try:
                self._exchanges.sendmsg((datagram,), sent_from(local), 0, target)
                return
            except OSError as error:  # That address may have gone.
                if error.errno not in (errno.EINVAL, errno.ENETUNREACH):
                    raise
        self._exchanges.sendto(datagram, target)

    def close(self) -> None:
        for sock in self._sockets:
            self._loop.remove_reader(sock.fileno())
            sock.close()

    def _bind(self, number: int, *, first: bool) -> None:
        """The first binds alone, and so fails if any other program has the port."""
        sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._sockets.append(sock)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        with contextlib.suppress(OSError):  # Before Linux 4.20 it hears the hellos of links.
            sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_MULTICAST_ALL, 0)
        prefer_lasting_source(sock)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, not first)
        sock.bind(("::", number))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)

    def _read(self, sock: socket.socket) -> None:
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
                remote = Endpoint(ip.removeprefix(MAPPED), port)
                self._receive(remote, local, datagram, waited)
        self._driver.pump()
