"""Turns the delay and loss that a link shows into its timeouts, and the cost of sending over it."""

from math import inf, log

from genroutd.core.base.settings import HOP
from genroutd.core.neighbours.loss import LONGEST_HOLD, LossEstimate
from genroutd.wire.control import CLOCK_MODULUS

MIN_TIMEOUT = 0.04
MAX_TIMEOUT = 30.0
PEAK_HALF_LIFE = 20.0
FAST_RTT_MS = 256

WINDOW, WINDOW_SAMPLES = 1.5, 6  # The least round trip in such a window has met no passing queue.
QUEUE_LOW = 0.005
CROWDED_FOR = 3.0  # After either end has found the link full.
DELAY_PER_HOP = 0.05
MAX_DELAY_COST = 50 * HOP

# Logarithms add where chances multiply, so the cheapest path loses least. 1.7% is worth a hop.
COST_OF_LOSS = 60 * HOP
FLATTER_ABOVE, FLATTER = 100 * HOP, 10  # So that hopeless links too stay in their order.
MAX_MEASURED_COST = 140 * HOP  # Leaves room under SHUNNED for damping and tolls.
LEAST_CHANCE = 1e-6
LOSSY_CHANCE = 0.3  # Of a round trip. Nobody waits for a link that is worse.
SLOW_RTT = 0.5  # An epoch does not wait for a link that is slower.
LASTING = 30.0  # A slow link's delay that lasts so long is taken for its own, and not a queue's.


class Meter:
    def __init__(self, rtt: float) -> None:
        self.rtt = rtt
        self.rough_rtt_ms = 0  # A power of two that seldom changes, or 0 for a fast link.
        self.timed = False  # Until then, `rtt` is a guess.
        self.crowded_until = -inf  # On the way out.
        self.crowded_there_until = -inf
        self.inward = LossEstimate()
        self.loss_out = 0.0  # As the neighbour holds it.
        self.recent_loss_out = 0.0
        self.was_slow = False  # At any time.
        self.slow_there = False  # As the neighbour finds it.
        self._spread = rtt / 2
        self._shortest = self._shortest_ever = self._slower_since = inf
        self._lasting = LASTING
        self._peak = self._peaked_at = 0.0
        self._path_cost = 0
        self._least = self._window_least = (inf, 0)  # (round trip, clock offset)
        self._window_began = 0.0
        self._window_samples = 0

    @property
    def timeout(self) -> float:
        return min(max(MIN_TIMEOUT, 1.25 * self.rtt + 4 * self._spread), MAX_TIMEOUT)

    def peak(self, now: float) -> float:
        """Return the longest round trip of late."""
        return float(self._peak * 0.5 ** ((now - self._peaked_at) / PEAK_HALF_LIFE))

    @property
    def chance(self) -> float:
        """Of a round trip, by the held figures."""
        return (1 - self.inward.held) * (1 - self.loss_out)

    @property
    def least_chance(self) -> float:
        """The same, or by recent datagrams if they show worse."""
        inward = self.inward
        return (1 - max(inward.held, inward.recent)) * (
            1 - max(self.loss_out, self.recent_loss_out)
        )

    @property
    def lossy(self) -> bool:
        return self.chance < LOSSY_CHANCE

    @property
    def slow(self) -> bool:
        return self.timed and self._shortest > SLOW_RTT

    @property
    def queued(self) -> bool:
        """Whether the figures show a queue, which may since have gone."""
        return self.rtt > 2 * self._shortest_ever + MIN_TIMEOUT

    @property
    def delay_figures(self) -> tuple[int, bool, int]:
        """All that the round trip decides, other than timeouts."""
        return self._path_cost, self.slow, self.rough_rtt_ms

    @property
    def least_delay(self) -> float:
        return min(self._shortest, self.rtt) / 2

    def note_crowded(self, now: float) -> None:
        self.crowded_until = now + CROWDED_FOR

    def is_crowded(self, now: float) -> bool:
        return now < max(self.crowded_until, self.crowded_there_until)

    def cost(self, rate_factor: float) -> int:
        """The rate scales the loss too, so that among equal rates it changes no choice."""
        loss_cost = -COST_OF_LOSS * log(max(self.chance, LEAST_CHANCE))
        cost = round((HOP + loss_cost) * rate_factor) + self._path_cost
        return min(cost, FLATTER_ABOVE + (cost - FLATTER_ABOVE) // FLATTER, MAX_MEASURED_COST)

    def time_round_trip(self, rtt: float, offset_ms: int, now: float) -> None:
        """`offset_ms` is the neighbour's clock when a keepalive came, less ours when it left."""
        self._least = min(self._least, (rtt, offset_ms))
        if not self.timed:  # The handshake's figure may include a retry.
            self.timed, self.rtt, self._spread = True, rtt, rtt / 2
        if rtt > self.peak(now):
            self._peak, self._peaked_at = min(rtt, MAX_TIMEOUT), now
        if rtt < self._shortest:
            self._set_shortest(rtt)
        if rtt < self.rtt / 8:  # A deep queue has emptied, and a failure must be seen soon again.
            self.rtt, self._spread = self.rtt / 2, self._spread / 2
        else:
            self._spread += (abs(rtt - self.rtt) - self._spread) / 4
            self.rtt += (rtt - self.rtt) / 8
        if not self.rough_rtt_ms / 4 <= 1000 * self.rtt <= max(self.rough_rtt_ms, FAST_RTT_MS):
            rtt_ms = int(1000 * self.rtt)
            self.rough_rtt_ms = 1 << rtt_ms.bit_length() if rtt_ms >= FAST_RTT_MS else 0

    def time_keepalive(self, rtt: float, offset_ms: int, now: float) -> None:
        if not self._window_samples:
            self._window_began = now
        self._window_samples += 1
        self._window_least = min(self._window_least, (rtt, offset_ms))
        if self._window_samples >= WINDOW_SAMPLES and now - self._window_began >= WINDOW:
            self._follow_slowing(now)
            self._close_window()

    def _set_shortest(self, rtt: float) -> None:
        self._shortest, self._shortest_ever = rtt, min(rtt, self._shortest_ever)
        self.was_slow |= self.slow
        self._path_cost = min(HOP * int(rtt / 2 / DELAY_PER_HOP), MAX_DELAY_COST)

    def _follow_slowing(self, now: float) -> None:
        """A tunnel may move to a slower carrier, and never show its old round trip again."""
        rtt = self._window_least[0]
        if rtt <= max(SLOW_RTT, 2 * self._shortest) or self.is_crowded(now):
            self._slower_since = inf
            return
        self._slower_since = min(self._slower_since, self._window_began)
        if now - self._slower_since >= self._lasting:
            self._set_shortest(rtt)
            self._least, self._slower_since = self._window_least, inf
            self._lasting = min(2 * self._lasting, LONGEST_HOLD)  # It may be our own queue.

    def queue_of(self, rtt: float, offset: int) -> float:
        """Return how long a datagram waited on the way out."""
        self._least = min(self._least, (rtt, offset))
        (least_rtt, least_offset), half = self._least, CLOCK_MODULUS // 2
        # The offset moves only with the delay on the way out. The round trip caps it, so that
        # clocks which drift apart cannot invent a queue.
        moved = ((offset - least_offset + half) % CLOCK_MODULUS - half) / 1000
        return min(max(moved, 0), rtt - least_rtt)

    def _close_window(self) -> None:
        (rtt, offset), least_rtt = self._window_least, self._least[0]
        self._window_least, self._window_samples = (inf, 0), 0
        if rtt - least_rtt < QUEUE_LOW:  # So that the offset follows the clocks as they drift.
            self._least = (least_rtt, offset)
