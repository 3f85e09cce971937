"""Turns the delay and loss that a link shows into the cost of sending over it."""

from math import inf

from genroutd.core.base.settings import HOP

MIN_TIMEOUT = 0.04
MAX_TIMEOUT = 2.0

# A queue counts only if no keepalive in a whole window found it empty, as in CoDel.
WINDOW = 1.5
WINDOW_SAMPLES = 6
QUEUE_HIGH, QUEUE_LOW = 0.015, 0.005
DELAY_PER_HOP = 0.05
CONGESTED = HOP * 3 // 2  # Loses to an equal arm and to a two-hop way round, not to a longer one.

LOSS_WEIGHT = 1 / 32
LONGEST_GAP = 2  # A longer run of losses is an outage, and counts as no more than this.
# (raised at, cleared under, cost)
LOSS_LEVELS = ((0.12, 0.05, 2 * HOP), (0.42, 0.30, 8 * HOP))

FIRST_HOLD = 30.0
LONGEST_HOLD = 1920.0


class Penalty:
    """Comes at once, and goes after a hold that doubles each time it has to come back."""

    __slots__ = ("_bad_at", "_hold", "active")

    def __init__(self) -> None:
        self.active = False
        self._bad_at = -inf
        self._hold = FIRST_HOLD

    def update(self, bad: bool, good: bool, now: float) -> None:
        if bad and not self.active:
            relapse = now - self._bad_at < 4 * self._hold
            self._hold = min(2 * self._hold, LONGEST_HOLD) if relapse else FIRST_HOLD
            self.active = True
        if self.active and not good:
            self._bad_at = now
        elif self.active and now - self._bad_at >= self._hold:
            self.active = False


class Meter:
    def __init__(self, rtt: float) -> None:
        self.rtt = rtt
        self._spread = rtt / 2
        self._timed = False
        self.queue_delay = 0.0  # On the way out, averaged over the last few keepalives.
        self.loss_in = 0.0
        self.loss_out = 0.0
        self._lossy = [Penalty() for _ in LOSS_LEVELS]
        self._congested = Penalty()
        self._path_cost = 0
        self._least = self._window_least = (inf, 0)  # (round trip, clock offset)
        self._window_began = 0.0
        self._window_samples = 0

    @property
    def timeout(self) -> float:
        return min(max(MIN_TIMEOUT, 1.25 * self.rtt + 4 * self._spread), MAX_TIMEOUT)

    @property
    def penalty(self) -> int:
        """The part of the cost that may go again."""
        levels = zip(self._lossy, LOSS_LEVELS, strict=True)
        lossy = max((level[2] for penalty, level in levels if penalty.active), default=0)
        return max(lossy, CONGESTED * self._congested.active)

    @property
    def cost(self) -> int:
        return HOP + self._path_cost + self.penalty

    def heard(self, gap: int) -> None:
        """Count a datagram that arrived after `gap` lost ones."""
        for _ in range(min(gap, LONGEST_GAP)):
            self.loss_in += (1 - self.loss_in) * LOSS_WEIGHT
        self.loss_in *= 1 - LOSS_WEIGHT

    def report_loss(self, loss: float, now: float) -> None:
        self.loss_out = loss
        for penalty, (high, low, _) in zip(self._lossy, LOSS_LEVELS, strict=True):
            penalty.update(loss >= high, loss < low, now)

    def time_round_trip(self, rtt: float) -> None:
        if not self._timed:  # The handshake's figure may include a retry.
            self._timed, self.rtt, self._spread = True, rtt, rtt / 2
        self._spread += (abs(rtt - self.rtt) - self._spread) / 4
        self.rtt += (rtt - self.rtt) / 8

    def time_keepalive(self, rtt: float, offset_ms: int, now: float) -> None:
        """`offset_ms` is the neighbour's clock when a keepalive came, less ours when it left."""
        if not self._window_samples:
            self._window_began = now
        self._window_samples += 1
        self._window_least = min(self._window_least, (rtt, offset_ms))
        self._least = min(self._least, (rtt, offset_ms))
        self.queue_delay += (self._queue(rtt, offset_ms) - self.queue_delay) / 8
        if self._window_samples >= WINDOW_SAMPLES and now - self._window_began >= WINDOW:
            self._close_window(now)

    def _queue(self, rtt: float, offset: int) -> float:
        least_rtt, least_offset = self._least
        # The offset moves only with the delay on the way out. The round trip caps it, so that
        # clocks which drift apart cannot invent a queue.
        moved = ((offset - least_offset + 0x8000) % 0x10000 - 0x8000) / 1000
        return min(max(moved, 0), rtt - least_rtt)

    def _close_window(self, now: float) -> None:
        (rtt, offset), least_rtt = self._window_least, self._least[0]
        self._window_least, self._window_samples = (inf, 0), 0
        queue = self._queue(rtt, offset)
        if rtt - least_rtt < QUEUE_LOW:
            self._least = (least_rtt, offset)
        self._path_cost = HOP * int(least_rtt / 2 / DELAY_PER_HOP)
        self._congested.update(queue >= QUEUE_HIGH, queue < QUEUE_LOW, now)
