"""Waiting on conditions, and running many requests a few at a time."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from genroutd.errors import GenroutdError

T = TypeVar("T")
R = TypeVar("R")

Progress = Callable[[str, int, int], None]  # The stage, how much of it is done, and its size.


def no_progress(stage: str, done: int, total: int) -> None:
    pass


async def until_none(obstacle: Callable[[], Awaitable[str | None]], timeout_s: float) -> None:
    """Wait until `obstacle` names none. On a time-out, raise the last that it named."""
    deadline = time.monotonic() + timeout_s
    while True:
        started = time.monotonic()
        problem = await obstacle()
        if problem is None:
            return
        if time.monotonic() > deadline:
            raise GenroutdError(f"after {timeout_s:g} s, {problem}")
        # Leave the routers at least half of the time.
        await asyncio.sleep(min(1, max(0.02, time.monotonic() - started)))


async def map_bounded(work: Callable[[T], Awaitable[R]], items: Sequence[T], most: int) -> list[R]:
    """Return the results of `work` in order, with at most `most` under way at once."""
    results: dict[int, R] = {}
    queue = enumerate(items)

    async def worker() -> None:
        for index, item in queue:
            results[index] = await work(item)

    workers = [asyncio.create_task(worker()) for _ in range(min(most, len(items)))]
    try:
        await asyncio.gather(*workers)
    finally:
        for task in workers:
            task.cancel()
        await asyncio.gather(*workers, return_exceptions=True)
    return [results[index] for index in range(len(items))]
