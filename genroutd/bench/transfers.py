"""TCP transfers, counted as they arrive. iperf3's own report would wait in a full queue."""

import asyncio
import contextlib
import socket
import struct
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

from genroutd.lab import Lab

_BLOCK = bytes(1 << 16)


@dataclass
class Transfer:
    received: int = 0


@contextlib.asynccontextmanager
async def transferring(
    lab: Lab, source: str, target: str, connections: int = 1, algorithm: str = ""
) -> AsyncIterator[Transfer]:
    """Send throughout the block. Without an `algorithm`, congestion control is the host's."""
    loop, transfer = asyncio.get_running_loop(), Transfer()

    async def send(client: socket.socket) -> None:
        await loop.sock_connect(client, (lab.ip(target), server.getsockname()[1]))
        while True:
            await loop.sock_sendall(client, _BLOCK)

    async def receive(accepted: socket.socket) -> None:
        while block := await loop.sock_recv(accepted, len(_BLOCK)):
            transfer.received += len(block)
            await asyncio.sleep(0)  # Or a socket that is never empty would starve the others.

    with contextlib.ExitStack() as sockets:
        server, *clients = (
            sockets.enter_context(lab.socket(name, socket.AF_INET6, socket.SOCK_STREAM))
            for name in [target] + [source] * connections
        )
        for one in server, *clients:
            one.setblocking(False)
            # Closing it then drops what is unsent, which would load the next measure.
            one.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            if algorithm:
                one.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, algorithm.encode())
        server.bind(("::", 0))
        server.listen(connections)

        async def accept_all() -> None:
            for _client in clients:
                accepted, _ = await loop.sock_accept(server)
                tasks.append(asyncio.create_task(receive(sockets.enter_context(accepted))))

        tasks = [asyncio.create_task(job) for job in (accept_all(), *map(send, clients))]
        try:
            yield transfer
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


async def goodputs(transfers: Sequence[Transfer], after_s: float, length_s: float) -> list[float]:
    """Wait, and then measure each transfer's bit/s."""
    await asyncio.sleep(after_s)
    before, began = [transfer.received for transfer in transfers], time.monotonic()
    await asyncio.sleep(length_s)
    took = time.monotonic() - began
    return [8 * (one.received - had) / took for one, had in zip(transfers, before, strict=True)]
