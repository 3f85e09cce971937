"""Showing on standard error how a long run is going."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

FIRST_S, ON_A_TERMINAL_S, IN_A_LOG_S = 2.0, 0.5, 10.0


@contextmanager
def showing_progress(describe: Callable[[], str]) -> Iterator[None]:
    """A thread calls `describe`, since one instant of a large mesh may take a minute."""
    ended, terminal = threading.Event(), sys.stderr.isatty()

    def show() -> None:
        gap = FIRST_S
        while not ended.wait(gap):
            print(describe(), end="\x1b[K\r" if terminal else "\n", file=sys.stderr, flush=True)
            gap = ON_A_TERMINAL_S if terminal else IN_A_LOG_S

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        if terminal:
            print("\x1b[K", end="", file=sys.stderr, flush=True)
