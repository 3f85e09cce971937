"""Whether an address beyond the host answers: an uplink can be up, and routed, and yet dead."""

import asyncio
import contextlib
import secrets
import socket
from collections.abc import Callable

from genroutd.core.base.prefixes import parse_prefix
from genroutd.daemon.config.options import split_target
from genroutd.daemon.linux.udp import stay_outside
from genroutd.errors import GenroutdError
from genroutd.wire.ip import checksum

INTERVAL, PATIENCE = 1.0, 2.0
IN_A_ROW = 3  # Tries that must agree, before the verdict changes either way.
_ECHO = {
    socket.AF_INET: (socket.IPPROTO_ICMP, 8, 0),
    socket.AF_INET6: (socket.IPPROTO_ICMPV6, 128, 129),
}
_ECHO_SIZE = 16


class UplinkCheck:
    def __init__(self, target: str, changed: Callable[[], None]) -> None:
        self.target = target
        self._ip, self._port = split_target(target)
        self.address = parse_prefix(self._ip)
        self._family = socket.AF_INET6 if ":" in self._ip else socket.AF_INET
        self._changed = changed
        self.alive = True
        self._contrary = 0
        try:
            self._open().close()
        except OSError as error:
            advice = "give ADDRESS:PORT to try TCP, or set net.ipv4.ping_group_range"
            problem = f"cannot ping {target} ({error.strerror}); {advice}"
            raise GenroutdError(f"uplink_check: {problem}") from None

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tries:
            while True:
                tries.create_task(self._try())
                await asyncio.sleep(INTERVAL)

    async def _try(self) -> None:
        answered = False
        with contextlib.suppress(OSError), self._open() as sock:  # TimeoutError is one.
            stay_outside(sock)  # An answer through the mesh would prove nothing.
            async with asyncio.timeout(PATIENCE):
                await (self._connect(sock) if self._port else self._ping(sock))
                answered = True
        self._contrary = 0 if answered == self.alive else self._contrary + 1
        if self._contrary == IN_A_ROW:
            self.alive, self._contrary = answered, 0
            self._changed()

    def _open(self) -> socket.socket:
        if self._port:
            return socket.socket(self._family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        protocol = _ECHO[self._family][0]
        try:
            return socket.socket(self._family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, protocol)
        except PermissionError:
            return socket.socket(self._family, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)

    async def _connect(self, sock: socket.socket) -> None:
        # A refusal does not count: a firewall on a dead uplink's modem may give one.
        await asyncio.get_running_loop().sock_connect(sock, (self._ip, self._port))

    async def _ping(self, sock: socket.socket) -> None:
        _, request, reply = _ECHO[self._family]
        body = secrets.token_bytes(_ECHO_SIZE - 4)
        sock.connect((self._ip, 0))
        sock.send(bytes([request, 0]) + checksum(bytes([request, 0]) + body).to_bytes(2) + body)
        while True:
            # A raw IPv4 socket puts the IP header first, and a ping socket has its own identifier.
            echo = (await asyncio.get_running_loop().sock_recv(sock, 2000))[-_ECHO_SIZE:]
            if echo[0] == reply and echo.endswith(body[4:]):
                return
