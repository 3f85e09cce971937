"""Deadlines on the caller's clock."""

import heapq
import itertools
from collections.abc import Callable
from math import inf

LEAST_SWEPT = 64
USUAL_LAG = 0.005
MOST_LAG = 0.5
LAG_HALF_LIFE = 0.5
LEISURE_A_LAG, MOST_LEISURE = 40, 1.5


class Timers:
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Timer]] = []
        self._order = itertools.count()
        self._sweep_at = LEAST_SWEPT
        self._promised = inf
        self._lag = self._lagged_at = 0.0

    def lag(self, now: float) -> float:
        """Return how long timers and datagrams have lately waited for us: a sign of overload."""
        return self._lag * 0.5 ** ((now - self._lagged_at) / LAG_HALF_LIFE) if self._lag else 0.0

    def is_busy(self, now: float) -> bool:
        return self.lag(now) > USUAL_LAG

    def leisure(self, now: float) -> float:
        """Return the least gap between pieces of work that can wait. It is 0 on an idle host."""
        return min(LEISURE_A_LAG * self.lag(now), MOST_LEISURE)

    def wake(self, now: float) -> None:
        self.note_lag(now - self._promised, now)

    def note_lag(self, late: float, now: float) -> None:
        if late > USUAL_LAG and late > self.lag(now):
            self._lag, self._lagged_at = min(late, MOST_LAG), now

    def sleep(self) -> None:
        self._promised = self.deadline()

    def deadline(self) -> float:
        heap = self._heap
        while heap:
            when, _, timer = heap[0]
            if when == timer.when:
                return when
            # A timer that is put off or stopped leaves its entry behind, to be mended here.
            heapq.heappop(heap)
            if when == timer.queued:
                timer.queued = inf
                self.queue(timer)
        return inf

    def queue(self, timer: "Timer") -> None:
        if timer.when < timer.queued:
            timer.queued = timer.when
            heapq.heappush(self._heap, (timer.when, next(self._order), timer))
            if len(self._heap) > self._sweep_at:
                self._sweep()

    def _sweep(self) -> None:
        """Drop the entries left behind by timers that were brought forward."""
        self._heap[:] = [entry for entry in self._heap if entry[0] == entry[2].queued]
        heapq.heapify(self._heap)
        self._sweep_at = LEAST_SWEPT + 2 * len(self._heap)

    def run(self, now: float) -> None:
        while self._heap and self._heap[0][0] <= now and self.deadline() <= now:
            timer = heapq.heappop(self._heap)[2]
            timer.when = timer.queued = inf
            timer.action()


class Timer:
    __slots__ = ("_timers", "action", "queued", "when")

    def __init__(self, timers: Timers, action: Callable[[], None]) -> None:
        self._timers = timers
        self.action = action
        self.when = self.queued = inf

    def at(self, when: float) -> None:
        self.when = when
        if when < self.queued:
            self._timers.queue(self)

    def by(self, when: float) -> None:
        """Fire at `when`, unless due sooner."""
        if when < self.when:
            self.at(when)

    def stop(self) -> None:
        self.when = inf

    @property
    def running(self) -> bool:
        return self.when != inf
