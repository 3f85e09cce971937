"""The DNS server's sockets. They are on loopback, so only this host can ask."""

import asyncio
import contextlib
import socket
from collections.abc import Coroutine
from typing import Any

from genroutd.daemon.daemon import Daemon

MAX_PENDING = 256  # Questions and connections.
MAX_CONNECTIONS = 32
IDLE = 10.0
_IP_FREEBIND = 15


class DnsServer:
    def __init__(self, daemon: Daemon, endpoint: tuple[str, int]) -> None:
        """Raise OSError."""
        self.endpoint = endpoint
        self._daemon = daemon
        self._loop = asyncio.get_running_loop()
        self._pending = self._connections = 0
        family = socket.AF_INET6 if ":" in endpoint[0] else socket.AF_INET
        with contextlib.ExitStack() as opened:
            self._udp = opened.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            self._tcp = opened.enter_context(socket.socket(family))
            self._tcp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            for sock in self._udp, self._tcp:
                sock.setblocking(False)
                sock.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)  # Loopback may be down yet.
                sock.bind(endpoint)
            self._tcp.listen()
            opened.pop_all()
        self._loop.add_reader(self._udp.fileno(), self._on_datagram)
        self._loop.add_reader(self._tcp.fileno(), self._on_connection)

    def close(self) -> None:
        for sock in self._udp, self._tcp:
            self._loop.remove_reader(sock.fileno())
            sock.close()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        async def counted() -> None:
            try:
                with contextlib.suppress(OSError, EOFError):  # The client has gone.
                    await work
            finally:
                self._pending -= 1

        self._pending += 1
        self._daemon.spawn(counted())

    async def _answer(self, query: bytes, *, over_udp: bool) -> bytes | None:
        from genroutd.daemon.services.names.zone import answer  # Costs memory, so only if asked.

        self._daemon.counters["dns_queries"] += 1
        reply = await answer(self._daemon, query, over_udp=over_udp)
        self._daemon.counters["dns_dropped"] += reply is None
        return reply

    def _on_datagram(self) -> None:
        async def reply() -> None:
            if datagram := await self._answer(query, over_udp=True):
                self._udp.sendto(datagram, client)

        with contextlib.suppress(OSError):
            query, client = self._udp.recvfrom(4096)
            if self._pending < MAX_PENDING:
                self._spawn(reply())
            else:
                self._daemon.counters["dns_dropped"] += 1

    def _on_connection(self) -> None:
        with contextlib.suppress(OSError):
            connection, _ = self._tcp.accept()
            if self._connections < MAX_CONNECTIONS:
                self._connections += 1
                self._spawn(self._converse(connection))
            else:
                self._daemon.counters["dns_dropped"] += 1
                connection.close()

    async def _converse(self, connection: socket.socket) -> None:
        try:
            reader, writer = await asyncio.open_connection(sock=connection)
            with contextlib.closing(writer):
                while True:
                    async with asyncio.timeout(IDLE):
                        await writer.drain()
                        size = int.from_bytes(await reader.readexactly(2))
                        query = await reader.readexactly(size)
                    if not (reply := await self._answer(query, over_udp=False)):
                        return
                    writer.write(len(reply).to_bytes(2) + reply)
        finally:
            self._connections -= 1
