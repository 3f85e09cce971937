"""The log: a line an event on standard error, at a limited rate for each topic."""

import contextlib
import os
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import TextIO

BURST = 30  # Lines of one topic at once.
INTERVAL = 10.0  # Then one line in this many seconds.
MAX_LINE = 1000

# Syslog priorities, and the words that stand for them on a terminal.
ERROR, WARNING, INFO = 3, 4, 6
_WORDS = {ERROR: "error: ", WARNING: "warning: ", INFO: ""}


@dataclass(slots=True)
class _Allowance:
    lines: float
    counted_at: float
    withheld: int = 0


class Logger:
    """A topic is a fixed word, never text from outside, so there are only so many."""

    def __init__(
        self, stream: TextIO | None = None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._stream = stream or sys.stderr
        self._clock = clock
        self._journal = _is_journal(self._stream)
        self._topics: dict[str, _Allowance] = {}

    def info(self, topic: str, text: str) -> None:
        self._log(INFO, topic, text)

    def warning(self, topic: str, text: str) -> None:
        self._log(WARNING, topic, text)

    def fault(self, error: BaseException) -> None:
        """Report a fault in genroutd itself, with all that a bug report needs."""
        if self._log(ERROR, "fault", f"internal fault, please report it: {error!r}"):
            for line in "".join(traceback.format_exception(error)).splitlines():
                self._write(ERROR, line)

    def close(self) -> None:
        for topic, allowance in self._topics.items():
            if allowance.withheld:
                self._write(INFO, f"{allowance.withheld} more lines on {topic} were withheld")

    def _log(self, priority: int, topic: str, text: str) -> bool:
        now = self._clock()
        allowance = self._topics.setdefault(topic, _Allowance(BURST, now))
        allowance.lines = min(BURST, allowance.lines + (now - allowance.counted_at) / INTERVAL)
        allowance.counted_at = now
        if allowance.lines < 1:
            allowance.withheld += 1
            return False
        allowance.lines -= 1
        note = f" ({allowance.withheld} more on {topic} withheld)" if allowance.withheld else ""
        allowance.withheld = 0
        self._write(priority, text[:MAX_LINE] + note)
        return True

    def _write(self, priority: int, text: str) -> None:
        if not text.isprintable():  # A neighbour's name must not forge a line or drive a terminal.
            text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
        if self._journal:
            head = f"<{priority}>"
        else:
            now = time.time()
            clock = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(now))
            head = f"{clock}.{int(now % 1 * 1000):03} {_WORDS[priority]}"
        # A full disk or a closed pipe under the log is no reason to stop routing.
        with contextlib.suppress(OSError, ValueError):
            self._stream.write(f"{head}{text}\n")
            self._stream.flush()


def _is_journal(stream: TextIO) -> bool:
    """systemd names the journal's stream, since a child may inherit the variable without it."""
    try:
        found = os.fstat(stream.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{found.st_dev}:{found.st_ino}"
