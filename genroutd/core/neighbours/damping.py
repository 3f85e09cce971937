"""Flap damping: a link that keeps failing stays usable, but stops causing epochs."""

from math import log2

from genroutd.core.base.bounded import Cache

HALF_LIFE = 20.0
DAMPED_ABOVE = 2.5  # The third failure in quick succession.
REUSED_BELOW = 1.0
CEILING = 16.0  # So damping ends at most four half-lives after the last failure.
MAX_REMEMBERED = 2048

Key = tuple[str, int]  # Interface and neighbour.


class Damping:
    def __init__(self) -> None:
        # Each holds (failures with decay, when they were counted, end of damping).
        self._flaps: Cache[Key, tuple[float, float, float]] = Cache(MAX_REMEMBERED)

    def fail(self, key: Key, now: float) -> None:
        score, then, until = self._flaps.get(key, (0.0, now, now))
        score = min(score * 0.5 ** ((now - then) / HALF_LIFE) + 1, CEILING)
        if score > DAMPED_ABOVE or until > now:
            until = now + HALF_LIFE * log2(score / REUSED_BELOW)
        self._flaps.put(key, (score, now, until))

    def until(self, key: Key, now: float) -> float | None:
        """Return when the link's damping ends, if it is damped."""
        flaps = self._flaps.get(key)
        return flaps[2] if flaps and flaps[2] > now else None
