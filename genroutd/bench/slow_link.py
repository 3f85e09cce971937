"""One TCP upload that fills a slow link with a deep queue."""

import asyncio
import contextlib
import socket

from genroutd.bench.probes import ready
from genroutd.bench.trial import Trial
from genroutd.lab import Lab
from genroutd.topology import load

RATE_BPS = 1e6
QUEUE_PACKETS = 1000  # 12 s at that rate.
UPLOAD_S = 60  # TCP needs half of this to recover from the queue's first overflow.
_BLOCK = bytes(1 << 16)


async def slow_link(trial: Trial) -> None:
    length_s = trial.pick(UPLOAD_S, 2)
    async with await trial.up(load("line:2")) as lab:
        await lab.set_link("0", "1", rate_bps=RATE_BPS, queue_packets=QUEUE_PACKETS)
        await lab.converged()
        await ready(lab)
        before = await _closed(lab)
        received = await _upload(lab, "0", "1", length_s)
        after = await _closed(lab)
        trial.note("slow_link_closed", max(after[name] - before[name] for name in lab.nodes))
        trial.note("slow_link_goodput_percent", 100 * 8 * received / length_s / RATE_BPS)


async def _closed(lab: Lab) -> dict[str, int]:
    statuses = {name: await lab.ask(name, "status") for name in lab.nodes}
    return {name: status["counters"].get("links_lost", 0) for name, status in statuses.items()}


async def _upload(lab: Lab, source: str, target: str, length_s: float) -> int:
    """Return the bytes that arrived in time. iperf3's own report would wait in the queue."""
    loop, received = asyncio.get_running_loop(), 0

    async def send() -> None:
        await loop.sock_connect(client, (lab.ip(target), server.getsockname()[1]))
        while True:
            await loop.sock_sendall(client, _BLOCK)

    with (
        lab.socket(target, socket.AF_INET6, socket.SOCK_STREAM) as server,
        lab.socket(source, socket.AF_INET6, socket.SOCK_STREAM) as client,
    ):
        # Every kernel has Reno, which fills the queue at once. CUBIC is slow to, and BBR does not.
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
        server.setblocking(False)
        client.setblocking(False)
        server.bind(("::", 0))
        server.listen()
        sender = asyncio.create_task(send())
        try:
            with contextlib.suppress(TimeoutError, ConnectionError):
                async with asyncio.timeout(length_s):
                    accepted, _ = await loop.sock_accept(server)
                    with accepted:
                        while block := await loop.sock_recv(accepted, len(_BLOCK)):
                            received += len(block)
        finally:
            sender.cancel()
            await asyncio.gather(sender, return_exceptions=True)
    return received
