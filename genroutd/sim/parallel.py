"""Run many independent simulations: on every core, or on a Dask cluster."""

import itertools
import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from genroutd import extras
from genroutd.errors import GenroutdError, InputError
from genroutd.sim.garbage import rare_collections
from genroutd.sim.progress import showing_progress

T = TypeVar("T")
Calls = Sequence[tuple[Any, ...]]

CONNECT_TIMEOUT_S = 10


def run_all(
    function: Callable[..., T], calls: Calls, jobs: int | None = None, label: str = "runs"
) -> list[T]:
    """Return `function(*call)` for each call, in order."""
    results = dict(run_each(function, calls, jobs, label))
    return [results[index] for index in range(len(calls))]


def run_each(
    function: Callable[..., T],
    calls: Calls,
    jobs: int | None = None,
    label: str = "runs",
    scheduler: str | None = None,
) -> Iterator[tuple[int, T]]:
    """Yield each call's index and result as it ends, and show progress on standard error."""
    jobs = min(jobs or len(os.sched_getaffinity(0)), len(calls))
    results: Iterable[tuple[int, T]]
    if scheduler and calls:
        results = _on_dask(function, calls, scheduler)
    elif jobs > 1:
        results = _on_cores(function, calls, jobs)
    else:
        results = ((index, _run(function, call)) for index, call in enumerate(calls))
    start, done = time.monotonic(), 0

    def progress() -> str:
        left = done and (time.monotonic() - start) / done * (len(calls) - done)
        return f"{label}: {done} of {len(calls)}" + f", about {left:.0f} s left" * bool(done)

    with showing_progress(progress):
        for result in results:
            done += 1
            yield result


def _run(function: Callable[..., T], call: tuple[Any, ...]) -> T:
    with rare_collections():
        return function(*call)


def _leave_interrupts_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _on_cores(function: Callable[..., T], calls: Calls, jobs: int) -> Iterator[tuple[int, T]]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, initializer=_leave_interrupts_to_parent)
    remaining = enumerate(calls)
    running: dict[Future[T], int] = {}
    try:
        while True:
            for index, call in itertools.islice(remaining, 2 * jobs - len(running)):
                running[pool.submit(_run, function, call)] = index
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    except BrokenProcessPool:
        raise GenroutdError("a worker died, perhaps for want of memory; try fewer --jobs") from None
    finally:
        if running:  # After Ctrl-C or a failure, nobody wants to wait for the rest.
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
        pool.shutdown(cancel_futures=True)


def _on_dask(function: Callable[..., T], calls: Calls, address: str) -> Iterator[tuple[int, T]]:
    extras.require("distributed", "dask", "a scheduler")
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{address}: not a scheduler's address: {error}") from None
    except OSError:
        raise GenroutdError(f"{address}: no Dask scheduler answers") from None
    with client:
        indexes = {client.submit(function, *call, pure=False): i for i, call in enumerate(calls)}
        for future in as_completed(indexes, loop=client.loop):
            yield indexes[future], future.result()
