"""A peer's host name, which is resolved again for as long as its link is down."""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable

from genroutd.daemon.reports.log import Logger

FIRST_WAIT, LONGEST_WAIT = 1.0, 30.0
WATCH_GAP = 2.0
MAX_ADDRESSES = 8


class HostName:
    def __init__(
        self, name: str, log: Logger, linked: Callable[[], bool], changed: Callable[[], None]
    ) -> None:
        self._name = name
        self._log = log
        self._linked = linked
        self._changed = changed
        self.addresses: list[str] = []  # The last that were found. A failure leaves them.
        self.problem: str | None = "its name is being resolved"

    async def follow(self, turns: asyncio.Semaphore) -> None:
        wait = FIRST_WAIT
        while True:
            async with turns:
                self._take(await _resolve(self._name))
            await asyncio.sleep(wait)
            wait = min(2 * wait, LONGEST_WAIT)
            while self._linked():
                wait = FIRST_WAIT
                await asyncio.sleep(WATCH_GAP)

    def _take(self, found: list[str] | OSError) -> None:
        if isinstance(found, OSError):
            before, self.problem = self.problem, f"its name does not resolve ({found.strerror})"
            if self.problem != before:
                self._log.warning("peer", f"{self._name}: {self.problem}; it will be tried again")
            return
        self.problem = None
        if set(found) != set(self.addresses):
            self.addresses = found
            self._changed()


async def _resolve(name: str) -> list[str] | OSError:
    """In a thread of its own: the loop's would hold up a stop until the resolver timed out."""
    loop = asyncio.get_running_loop()
    results: asyncio.Queue[list[str] | OSError] = asyncio.Queue(1)

    def work() -> None:
        found: list[str] | OSError
        try:
            rows = socket.getaddrinfo(name, None, type=socket.SOCK_DGRAM)
            found = list(dict.fromkeys(str(row[4][0]) for row in rows))[:MAX_ADDRESSES]
        except OSError as error:
            found = error
        with contextlib.suppress(RuntimeError):  # The daemon has stopped.
            loop.call_soon_threadsafe(results.put_nowait, found)

    threading.Thread(target=work, daemon=True).start()
    return await results.get()
