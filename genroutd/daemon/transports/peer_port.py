"""The one UDP port that peers use, as three sockets among which the kernel sorts what arrives.

Each has its own queue. So neither a flood of handshakes nor more data than we can forward costs an
open link its keepalives. On the control port's own number, that socket keeps what is link-local.
"""

import asyncio
import contextlib
import errno
import socket
from collections.abc import Callable

from genroutd.core.base.outputs import Endpoint
from genroutd.daemon.linux.udp import (
    MAPPED,
    TIMEVAL,
    as_ipv6,
    attach_program,
    enlarge_buffers,
    waited_since,
)
from genroutd.daemon.transports.control_port import ControlPort, port_error
from genroutd.wire import CONTROL_PORT, auth
from genroutd.wire.control import EXCHANGE, SEALED_EXCHANGE
from genroutd.wire.packet import MAGIC

A_TURN = 64  # Datagrams from one socket. Then the others have theirs.
_BUFFER = 1 << 20
_SO_TIMESTAMP, _SO_ATTACH_REUSEPORT_CBPF = 29, 51
_IPV6_MULTICAST_ALL, _IPV6_ADDR_PREFERENCES, _PREFER_PUBLIC = 29, 72, 2
_ANCILLARY_SPACE = socket.CMSG_SPACE(TIMEVAL.size) + socket.CMSG_SPACE(20)

# Classic BPF.
_WORD, _HALF, _BYTE, _LENGTH, _AND, _EQUALS, _EXCEEDS, _RETURN = (
    0x20, 0x28, 0x30, 0x80, 0x54, 0x15, 0x25, 0x06,
)  # fmt: skip
_IP_HEADER = 2**32 - 0x100000  # Other offsets are from the UDP payload.
_TYPE_AT, _SIGNED_TYPE_AT = 2, auth.BODY_AT + 2

Receive = Callable[[Endpoint, str, bytes, float], None]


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


class PeerPort:
    def __init__(
        self, number: int, control: ControlPort, receive: Receive, settle: Callable[[], None]
    ) -> None:
        """`receive` is given the sender, our address, a datagram, and how long that waited."""
        self._receive, self._settle = receive, settle
        self._loop = asyncio.get_running_loop()
        self._sockets: list[socket.socket] = []
        shared = number == CONTROL_PORT
        if shared:
            control.share()
        try:
            for place in range(3):
                self._bind(number, first=not (shared or place))
            self._strangers, self._exchanges, self.data = self._sockets
            attach_program(self.data, _SO_ATTACH_REUSEPORT_CBPF, _sorter(int(shared)))
        except OSError as error:
            self.close()
            raise port_error(number, error) from None
        self._exchanges.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        for sock in self._strangers, self._exchanges:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            enlarge_buffers(sock, _BUFFER, _BUFFER)
            self._loop.add_reader(sock.fileno(), self._read, sock)

    def send(self, remote: Endpoint, local: str, datagram: bytes) -> None:
        target = as_ipv6(remote.ip), remote.port
        if local:
            info = socket.inet_pton(socket.AF_INET6, as_ipv6(local)) + bytes(4)
            origin = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, info
            try:
                self._exchanges.sendmsg((datagram,), [origin], 0, target)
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
        self._settle()
