"""How loaded a link is, whether a queue stands on it, and what it really carries.

Keepalives may have a queue of their own, so a *tally* goes among the data. The neighbour answers
with the time at which it came, and the bytes that have come so far. The times show the queue. While
one stands, the bytes show the rate. A link without traffic gets no tallies.
"""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple, Protocol

from genroutd.core.base.bounded import Cache, Rate
from genroutd.core.base.node import Node
from genroutd.core.base.outputs import SendData, TrafficBegan
from genroutd.core.base.throughput import Throughput
from genroutd.core.neighbours.meter import Meter
from genroutd.core.neighbours.rate import AGREES_FROM, AGREES_TO, LinkRate, Medium, agrees
from genroutd.wire import OUTER_HEADERS
from genroutd.wire.control import CLOCK_MODULUS, fields, pack
from genroutd.wire.items import Item
from genroutd.wire.link_data import decode_tally, encode_tally

LEAST_PACKETS = 6  # Between tallies.
BULK_BYTES = 36_000  # With so much between them, tallies are half a percent of the traffic.
BULK_GAP, LIGHT_GAP = 0.1, 1.0
RESTING_AFTER = 2.5  # With no tally.
MAX_UNANSWERED = 64
# A spare link may be metered. A tally and its answer are under 200 bytes, so this is 90 kB a day.
SPARE_TALLIES_A_SECOND, SPARE_TALLIES_AT_ONCE = 400 / 86_400, 50

FULL_FROM = 0.9  # Of its rate. TCP leaves a few percent unused.
LEAST_SPAN, SPAN_BYTES, LONGEST_SPAN = 0.3, 100_000, 2.0  # A slow link needs longer for an average.
MAX_FLOWS = 128
LONGEST_BACKLOG = 1.0

LEAST_QUEUE = 0.003  # Beyond the link's jitter.
# Each tally in a row that meets a queue is evidence, and one that meets a deep queue counts thrice.
MOST_EVIDENCE_EACH, STANDING = 3, 9
# A few packets wait now and then on any slow link, and a queue with less than that of our own in it
# is someone else's.
FEW_PACKETS, FEW_PACKETS_TAKE = 3000, 0.05  # In bytes, and the most seconds.
LEAST_WINDOW, WINDOW = 0.25, 1.5  # Over which a rate is measured.
DELAY_AFTER = 30.0  # A queue that stands so long may be the link's new delay.


class Gauged(Protocol):
    interface: str
    address: str
    meter: Meter
    spreads: bool
    spare: bool

    def send_once(self, item: bytes) -> None: ...


def _few_packets_take(bps: float) -> float:
    return 8 * FEW_PACKETS / (bps + 1)


class _Tally(NamedTuple):
    sent_at: float
    load: float


class _Arrival(NamedTuple):
    at: float  # By our clock, less the link's least delay.
    received: int
    queue: float  # That it met.
    load: float

    def carried_since(self, earlier: "_Arrival") -> float:
        return 8 * max(self.received - earlier.received, 0) / (self.at - earlier.at)

    def met_our_own_queue(self, carried: float) -> bool:
        """Our load lags behind a burst, most of all in the kernel, so what arrived counts too."""
        return self.queue > _few_packets_take(max(self.load, carried))


class Gauge:
    __slots__ = (
        "_answered_at", "_arrivals", "_bytes", "_drained_at", "_evidence", "_filled", "_floor",
        "_jitter", "_last_queue", "_link", "_load", "_node", "_packets", "_price_timer",
        "_queued_since", "_repriced", "_spare_tallies", "_tallied_at", "_timer", "_unanswered",
        "flows", "rate", "received", "sent",
    )  # fmt: skip

    def __init__(
        self,
        node: Node,
        link: Gauged,
        medium: Medium,
        repriced: Callable[[], None],
        filled: Callable[[], None],
    ) -> None:
        """`filled` is called again and again while the link is full."""
        self._node, self._link = node, link
        self._repriced, self._filled = repriced, filled
        self.rate = LinkRate(medium, link.address)
        self.sent = self.received = 0  # Bytes, with their outer headers.
        self.flows: Cache[bytes, Throughput] | None = None  # While it carries enough for tallies.
        self._load = Throughput(LEAST_SPAN)
        self._packets = self._bytes = 0  # Since the last tally.
        self._tallied_at = self._answered_at = self._queued_since = self._drained_at = -inf
        self._unanswered: dict[int, _Tally] = {}
        self._arrivals: list[_Arrival] = []  # Since the queue last came or went.
        self._evidence = self._jitter = self._last_queue = self._floor = 0.0
        self._spare_tallies: Rate | None = None
        self._timer = node.timer(self._on_timer)
        self._price_timer = node.timer(self.review_rate)

    @property
    def load(self) -> float:
        """What this node sends, in bit/s."""
        return self._load.bps(self._node.now)

    @property
    def share_in_use(self) -> float:
        return max(self.load / self.rate.bps, self.rate.medium.share_in_use(self._node.now))

    @property
    def backlog(self) -> float:
        """How long the link still needs for what was sent. It shows a burst before a tally can."""
        return max(self._drained_at - self._node.now, 0.0)

    @property
    def _lately_answered(self) -> bool:
        return self._node.now < self._answered_at + RESTING_AFTER

    @property
    def queue(self) -> float:
        """In seconds, by the last tally."""
        return self._last_queue if self._lately_answered else 0.0

    @property
    def queued(self) -> bool:
        return self._evidence >= STANDING and self._lately_answered

    @property
    def full(self) -> bool:
        return self.queued or self.share_in_use >= FULL_FROM

    def load_of(self, flow: bytes) -> float:
        known = self.flows.get(flow) if self.flows else None
        return known.bps(self._node.now) if known else 0.0

    def note_sent(self, flow: bytes, packets: int, size: int) -> None:
        now, flows = self._node.now, self.flows
        size += OUTER_HEADERS * packets
        self.sent += size
        self._load.add(size, now)
        sending = 8 * size / self.rate.bps * self.rate.medium.reuse
        self._drained_at = now + min(self.backlog + sending, LONGEST_BACKLOG)
        if flows is not None:
            known = flows.get(flow) or Throughput(self._load.span)
            known.add(size, now)
            flows.put(flow, known)
        self._packets += packets
        self._bytes += size
        if self._packets >= LEAST_PACKETS:
            gap = BULK_GAP if self._bytes >= BULK_BYTES else LIGHT_GAP
            self._timer.by(self._tallied_at + gap)

    def forget_backlog(self) -> None:
        """A keepalive has been answered, so the round trip now stands for the queue."""
        self._drained_at = -inf

    def review_rate(self) -> None:
        before = self.rate.priced
        self._price_timer.at(self.rate.review(self._node.now))
        if self.rate.priced != before:
            self._repriced()

    def stop(self) -> None:
        self._timer.stop()
        self._price_timer.stop()

    def _on_timer(self) -> None:
        node, resting = self._node, self._packets < LEAST_PACKETS
        if not node.settings.reflect_traffic:
            return
        if resting:
            self.flows = None
            if self._evidence >= STANDING and not self._unanswered:
                self._send_tally()  # To learn whether the queue has gone with our traffic.
            return
        if self.flows is None:
            self.flows = Cache(MAX_FLOWS)
            node.outputs.append(TrafficBegan())
        self._load.span = min(max(LEAST_SPAN, 8 * SPAN_BYTES / self.rate.bps), LONGEST_SPAN)
        self._send_tally()
        self._packets = self._bytes = 0
        self._tallied_at = node.now
        self._timer.at(node.now + RESTING_AFTER)
        self._report_if_full()

    def _report_if_full(self) -> None:
        if self.full:
            self._link.meter.note_crowded(self._node.now)
            self._filled()

    def _send_tally(self) -> None:
        node, link = self._node, self._link
        if link.spare:
            self._spare_tallies = self._spare_tallies or Rate(
                SPARE_TALLIES_A_SECOND, SPARE_TALLIES_AT_ONCE
            )
            if not self._spare_tallies.allows(node.now):
                return
        if link.spreads:
            if len(self._unanswered) >= MAX_UNANSWERED:
                del self._unanswered[next(iter(self._unanswered))]
            number = node.rng.getrandbits(32)
            self._unanswered[number] = _Tally(node.now, self.load)
            heaviest = max(self.flows or [b""], key=self.load_of)
            tally = encode_tally(number, heaviest)
            node.outputs.append(SendData(link.interface, link.address, tally, 0))

    def on_tally(self, datagram: bytes, arrived: float) -> None:
        clock = int(1000 * arrived) % CLOCK_MODULUS
        answer = decode_tally(datagram), clock, self.received, round(self.rate.measured)
        self._link.send_once(pack(Item.TALLIED, *answer))

    def on_answer(self, item: tuple[Any, ...]) -> None:
        number, clock, received, measured_back = fields(item, (int, int, int, int))
        tally, now = self._unanswered.get(number), self._node.now
        if tally is None:
            return
        self._unanswered = {n: t for n, t in self._unanswered.items() if t.sent_at > tally.sent_at}
        delay = self._link.meter.queue_of(now - tally.sent_at, clock - int(1000 * tally.sent_at))
        self._floor = min(self._floor, delay)
        self._weigh(delay - self._floor, _few_packets_take(tally.load))
        self._answered_at = now
        arrival = _Arrival(tally.sent_at + delay, received, self.queue, tally.load)
        drained = self._has_drained(tally, arrival)
        self._arrivals.append(arrival)
        if self.queued and drained:
            self.rate.forget()  # Our traffic has gone and the delay has not, so it was no queue.
            self._take_as_delay()
        elif self.queued and now > self._queued_since + DELAY_AFTER:
            self._take_as_delay()
        elif not self.rate.measured and agrees(tally.load, measured_back or inf):
            # Most boxes are slow both ways, and acknowledgements fill one with hardly a queue.
            self.rate.measure(measured_back, now)
        else:
            self._measure()
        self.review_rate()
        self._report_if_full()

    def _has_drained(self, tally: _Tally, arrival: _Arrival) -> bool:
        """A link that is still working off our queue carries its rate, though we send no more."""
        if not self._arrivals or tally.sent_at <= self._arrivals[-1].at:
            return False
        measured, carried = self.rate.measured, arrival.carried_since(self._arrivals[-1])
        return 4 * tally.load < measured and carried < AGREES_FROM * measured

    def _weigh(self, queue: float, few_packets: float) -> None:
        """A queue grows and shrinks by degrees, where jitter falls as fast as it rises."""
        least = LEAST_QUEUE + 3 * self._jitter + min(few_packets, FEW_PACKETS_TAKE)
        self._jitter += (max(self._last_queue - queue, 0) - self._jitter) / 8
        self._last_queue = queue
        if (queue > least) != bool(self._evidence):
            self._arrivals, self._queued_since = [], self._node.now
        self._evidence = (self._evidence + min(queue / least, MOST_EVIDENCE_EACH)) * (queue > least)

    def _take_as_delay(self) -> None:
        self._floor += self.queue
        self._evidence = self._last_queue = 0.0
        self._arrivals = []

    def _measure(self) -> None:
        arrivals, rate, now = self._arrivals, self.rate, self._node.now
        while len(arrivals) > 2 and arrivals[-1].at - arrivals[1].at >= WINDOW:
            del arrivals[0]
        window = arrivals[-1].at - arrivals[0].at
        if window < LEAST_WINDOW:
            return
        carried = arrivals[-1].carried_since(arrivals[0])
        # A queue that the host can explain, by other traffic or a busy channel, shows no rate.
        explained = rate.medium.share_in_use(now) >= AGREES_FROM
        if explained and rate.measured < rate.told.bps:
            rate.forget()
        ours = all(one.met_our_own_queue(carried) for one in arrivals)
        limited = self.queued and ours and not explained
        # A token bucket passes a burst at any rate, so it takes a whole window to show more.
        if limited or (window >= WINDOW and carried > AGREES_TO * rate.bps):
            rate.measure(carried, now)
