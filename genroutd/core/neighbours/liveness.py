"""Whether a link still works: its states, and the unanswered keepalives that change them.

Going round a link is cheap and can be undone, so that begins after three misses. Moving addresses
costs more, and closing loses all that the two ends know of each other, so each waits longer. No
wait is fixed: the misses grow with the link's loss, and the times with its round trip.

    state     packets                  trees
    OPENING   none                     not in any
    UP        use it                   use it
    SUSPECT   go round, with a copy    use it
    STALLED   the same                 use it only where there is no other way
    SILENT    the same                 not in any
    CLOSED    none                     not in any
"""

from enum import Enum, IntEnum, auto
from math import ceil, log
from typing import NamedTuple

from genroutd.core.neighbours.meter import Meter


class State(IntEnum):
    OPENING = auto()
    UP = auto()
    SUSPECT = auto()
    STALLED = auto()
    SILENT = auto()
    CLOSED = auto()


class Event(Enum):
    PROFILE = auto()  # The neighbour's first has come, so the link works both ways.
    ANSWER = auto()  # To a keepalive.
    HEARD = auto()  # Anything else from the neighbour.
    DOUBT = auto()  # These three come from `Misses`.
    STALL = auto()
    SILENCE = auto()
    END = auto()


TRANSITIONS = {
    (State.OPENING, Event.PROFILE): State.UP,
    (State.UP, Event.DOUBT): State.SUSPECT,
    (State.SUSPECT, Event.STALL): State.STALLED,
    (State.STALLED, Event.SILENCE): State.SILENT,
    (State.SILENT, Event.HEARD): State.STALLED,
    (State.SUSPECT, Event.ANSWER): State.UP,
    (State.STALLED, Event.ANSWER): State.UP,
    (State.SILENT, Event.ANSWER): State.UP,
} | {(state, Event.END): State.CLOSED for state in State if state != State.CLOSED}

KEEPALIVE_LAG = 0.02  # Keeps a check of a link from competing with the packet that called for it.
SUSPECT_MISSES = 3
FALSE_DOUBT = 1e-4  # The chance that loss alone makes a link suspect.
LEAST_CHANCE = 0.05
CROWDED_CHANCE = 0.8  # At most, for a full queue may begin to drop keepalives at any moment.
CROWDED_EXCUSE = 1.0
LONGEST_RETRY = 0.5  # Unless the timeout is longer.
# The least seconds of silence for each step.
STALL_AFTER, SILENCE_AFTER, END_AFTER = 0.15, 3.0, 15.0
# A neighbour that talks but does not answer is behind a deep queue, or is deaf and will itself
# close the link.
TALKER_STALL_AFTER, TALKER_END_AFTER = 3.0, 90.0


class Load(NamedTuple):
    """What else than a failure may be holding an answer up."""

    backlog: float  # The seconds that the link still needs for our last burst.
    crowded: bool
    arrives: bool  # Data from the neighbour does, and the answer may be behind it.


class Misses:
    """Only the waits that ended in a miss add up, so a stall of our own condemns no neighbour."""

    __slots__ = ("_crowded", "_meter", "_silent", "_silent_for", "_unanswered_for", "count")

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self.count = 0  # Since the last answer.
        self._crowded = False
        self._silent = 0  # Since the neighbour was last heard at all.
        self._unanswered_for = self._silent_for = 0.0

    def answered(self) -> None:
        self.count, self._unanswered_for = 0, 0.0

    def heard(self) -> None:
        self._silent, self._silent_for = 0, 0.0

    def wait(self) -> float:
        """Return how long to wait for the next answer."""
        timeout = self._meter.timeout
        if self.count <= 2 * SUSPECT_MISSES:
            return timeout
        doublings = min(max(self.count - 2 * self._doubtful(), 0), 4)
        return max(timeout, min(timeout * (1 << doublings), LONGEST_RETRY))

    def add(self, state: State, now: float, load: Load) -> Event | None:
        """Count a miss, and return what it means for a link in `state`."""
        waited, meter = self.wait(), self._meter
        self.count += 1
        self._silent += 1
        self._unanswered_for += waited
        self._silent_for += waited
        self._crowded = load.crowded
        doubtful, usual = self._doubtful(), max(meter.timeout, meter.peak(now))
        unheard_for = self._silent_for if self._silent >= doubtful + doubtful // 2 else 0.0
        if unheard_for > max(END_AFTER, 4 * usual) or self._unanswered_for > TALKER_END_AFTER:
            return Event.END
        if state == State.UP:
            # Until a first answer, nothing tells a long round trip from silence.
            known = meter.timed or unheard_for > SILENCE_AFTER
            late = self.count >= doubtful and self._unanswered_for > load.backlog
            return Event.DOUBT if known and late else None
        if state == State.SUSPECT:
            deaf = self._unanswered_for > max(TALKER_STALL_AFTER, 4 * usual)
            # A stall moves addresses, which load must not do.
            excuse = load.backlog + CROWDED_EXCUSE * load.crowded
            stalled = not load.arrives and unheard_for > max(STALL_AFTER, 2 * usual) + excuse
            return Event.STALL if stalled or (deaf and self.count > 2 * doubtful) else None
        return Event.SILENCE if unheard_for > max(SILENCE_AFTER, 3 * usual) else None

    def _doubtful(self) -> int:
        chance = min(self._meter.least_chance, CROWDED_CHANCE if self._crowded else 1)
        failure = 1 - max(chance, LEAST_CHANCE)
        return max(SUSPECT_MISSES, ceil(log(FALSE_DOUBT) / log(failure)) if failure > 0 else 0)
