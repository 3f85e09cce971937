"""A running average of the rate at which bytes pass."""

from math import exp, inf

FORGOTTEN_AFTER = 4  # Spans. After such a pause, the average begins afresh.


class Throughput:
    __slots__ = ("_at", "_bytes", "_least_spans", "began", "span")

    def __init__(self, span: float, least_spans: float = 0.5) -> None:
        """Bytes count for less by a factor of e with each `span` seconds.

        One burst is not yet a rate, so new traffic counts as `least_spans` old.
        """
        self._least_spans = least_spans
        self.span = span
        self._bytes = 0.0
        self._at = self.began = -inf

    def add(self, size: int, now: float) -> None:
        spans = (now - self._at) / self.span
        if spans > FORGOTTEN_AFTER:
            self._bytes, self.began = size, now
        else:
            self._bytes = self._bytes * exp(-spans) + size
        self._at = now

    def bps(self, now: float) -> float:
        spans = (now - self._at) / self.span
        if spans > FORGOTTEN_AFTER:
            return 0.0
        # Traffic that has just begun has had less time to add up.
        filled = 1 - exp(-max((now - self.began) / self.span, self._least_spans))
        return 8 * self._bytes * exp(-spans) / (self.span * filled)
