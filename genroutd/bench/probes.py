"""Judging any router from outside, by pings."""

import asyncio
import contextlib
import os
import random
import signal
import subprocess
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

import networkx as nx

from genroutd.errors import GenroutdError
from genroutd.lab import Lab
from genroutd.lab.traffic.ping import Pinger
from genroutd.lab.waiting import map_bounded

Pair = tuple[str, str]

SAMPLED_PAIRS = 100
READY_LIMIT_S = 90
BEAT_S = 0.01
_PAIRS_AT_ONCE = 16  # Yggdrasil drops handshakes that come in larger bursts.
_RETRY_S = 0.25
_LATEST_ANSWER_S = 5


def all_pairs(graph: "nx.Graph[str]") -> list[Pair]:
    """Return each connected pair once, in a fixed random order. A ping tests both ways."""
    rng = random.Random(0)
    parts = sorted(sorted(part) for part in nx.connected_components(graph))
    pairs = [(a, b) for part in parts for a in part for b in part if a < b]
    rng.shuffle(pairs)
    return [(a, b) if rng.random() < 0.5 else (b, a) for a, b in pairs]


async def open_sockets(lab: Lab, pinger: Pinger) -> None:
    """Open the pinger's sockets before a clock starts."""
    for name in lab.nodes:
        await pinger.ping(name, name)


async def until_answered(
    pinger: Pinger,
    pairs: Sequence[Pair],
    since: float,
    limit_s: float,
    retry_s: float = _RETRY_S,
    spare: int = 0,
) -> float | None:
    """Return the time from `since` until all but `spare` pairs have answered, or None."""
    times: list[float] = []
    needed = len(pairs) - spare

    async def reach(pair: Pair) -> None:
        answered = asyncio.Event()

        async def ping(source: str, target: str) -> None:
            if await pinger.ping(source, target, timeout=_LATEST_ANSWER_S):
                answered.set()

        # Earlier pings stay open: a router may hold one while it looks for the way.
        pings: list[asyncio.Task[None]] = []
        try:
            while not answered.is_set():
                # The ends take turns: Yggdrasil can stay stuck if only one of them tries.
                ends = pair[::-1] if len(pings) % 2 else pair
                pings.append(asyncio.create_task(ping(*ends)))
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(retry_s):
                        await answered.wait()
        finally:
            for task in pings:
                task.cancel()
        times.append(time.monotonic())
        if spare and len(times) == needed and not limit.expired():
            limit.reschedule(0)

    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(since + limit_s - time.monotonic()) as limit:
            await map_bounded(reach, pairs, _PAIRS_AT_ONCE)
    return max(times, default=time.monotonic()) - since if len(times) >= needed else None


async def ready(lab: Lab, limit_s: float = READY_LIMIT_S) -> None:
    """Wait until 95% of sampled pairs have answered. One stuck pair must not end a measure."""
    with Pinger(lab) as pinger:
        pairs = all_pairs(lab.graph())[:SAMPLED_PAIRS]
        spare = len(pairs) // 20
        if await until_answered(pinger, pairs, time.monotonic(), limit_s, spare=spare) is None:
            raise GenroutdError(f"too few sampled pairs had answered after {limit_s:g} s")


@dataclass
class Beat:
    sent_at: float
    answered_at: float | None = None


@contextlib.asynccontextmanager
async def beating(lab: Lab, source: str, target: str) -> AsyncIterator[list[Beat]]:
    """Ping every 10 ms throughout the block. On leaving it, wait for the last answers."""
    beats: list[Beat] = []
    pings: list[asyncio.Task[None]] = []

    async def ping(beat: Beat) -> None:
        if await pinger.ping(source, target):
            beat.answered_at = time.monotonic()

    async def keep_time() -> None:
        started = time.monotonic()
        while True:
            beats.append(Beat(time.monotonic()))
            pings.append(asyncio.create_task(ping(beats[-1])))
            await asyncio.sleep(started + len(beats) * BEAT_S - time.monotonic())

    with Pinger(lab) as pinger:
        clock = asyncio.create_task(keep_time())
        try:
            yield beats
        finally:
            clock.cancel()
            await asyncio.gather(clock, *pings, return_exceptions=True)


@contextlib.asynccontextmanager
async def running(lab: Lab, name: str, *words: str) -> AsyncIterator[asyncio.subprocess.Process]:
    """Run a program in a node for no longer than the block."""
    process = await asyncio.create_subprocess_exec(
        *lab.command(name, ["env", "LC_ALL=C", *words]),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    try:
        yield process
    finally:
        if process.returncode is None:
            # `process.kill` would reap a program that has just ended, behind asyncio's back.
            with contextlib.suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGKILL)
        await process.communicate()


async def output_of(lab: Lab, name: str, *words: str, limit_s: float = 20) -> str:
    async with running(lab, name, *words) as process:
        try:
            output, _ = await asyncio.wait_for(process.communicate(), limit_s)
        except TimeoutError:
            raise GenroutdError(f"{words[0]} had not ended after {limit_s:g} s") from None
    return output.decode(errors="replace")
