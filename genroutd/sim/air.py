"""One channel for all radios: a radio sends only while none in range of it does."""

import random
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from genroutd.sim.links import LinkSpec

BACKOFF = 0.1  # Of a frame's time, on average.
_Frame = tuple[float, Callable[[], object]]  # Its time on the air, and what follows that.


class Calendar(Protocol):
    now: float

    def at(self, time: float, action: Callable[[], object]) -> None: ...


@dataclass(slots=True)
class _Radio:
    first: deque[_Frame] = field(default_factory=deque)
    waiting: deque[_Frame] = field(default_factory=deque)
    heard: int = 0  # Radios that are sending in its range, itself included.
    contending: bool = False
    busy_s: float = 0.0
    busy_since: float = 0.0


class Air:
    """Frames do not collide, even those of radios that are hidden from each other.

    As in Wi-Fi, control traffic has a queue of its own. The wait before a frame is random and in
    proportion to its length, so that a radio's share of the time does not depend on frames' sizes.
    """

    def __init__(self, calendar: Calendar, in_range: Callable[[str], Iterable[str]], seed: int):
        self._calendar = calendar
        self._in_range = in_range
        self._rng = random.Random(f"air {seed}")
        self._radios: defaultdict[str, _Radio] = defaultdict(_Radio)

    def send(
        self, name: str, size: int, spec: LinkSpec, first: bool, sent: Callable[[], object]
    ) -> bool:
        """Call `sent` when the frame has left. Return False if the radio's queue is full."""
        queue = self._radios[name].first if first else self._radios[name].waiting
        if len(queue) >= spec.queue:
            return False
        queue.append((8 * size / spec.rate_bps, sent))
        self._contend(name)
        return True

    def busy_s(self, name: str) -> float:
        """Return for how long the channel has been in use around a radio."""
        radio = self._radios[name]
        return radio.busy_s + (self._calendar.now - radio.busy_since) * bool(radio.heard)

    def _contend(self, name: str) -> None:
        radio = self._radios[name]
        if (queue := radio.first or radio.waiting) and not (radio.heard or radio.contending):
            radio.contending = True
            wait = BACKOFF * queue[0][0] * self._rng.expovariate(1)
            self._calendar.at(self._calendar.now + wait, partial(self._start, name))

    def _start(self, name: str) -> None:
        radio, now = self._radios[name], self._calendar.now
        radio.contending = False
        if radio.heard:
            return
        seconds, sent = (radio.first or radio.waiting).popleft()
        around = [name, *self._in_range(name)]
        for other in map(self._radios.__getitem__, around):
            if not other.heard:
                other.busy_since = now
            other.heard += 1
        self._calendar.at(now + seconds, partial(self._finish, around, sent))

    def _finish(self, around: list[str], sent: Callable[[], object]) -> None:
        for name in around:
            radio = self._radios[name]
            radio.heard -= 1
            if not radio.heard:
                radio.busy_s += self._calendar.now - radio.busy_since
                self._contend(name)
        sent()
