"""One open link to a neighbour: what is sent on it, and when it is checked.

Every control datagram is an exchange, which may carry items, ask for an answer, and give one. An
exchange that asks is a keepalive. One follows any traffic closely, so a failure under traffic is
seen at once, while an idle link trusts the neighbour's hellos and sends nothing. Copies of data
packets are kept until a later keepalive is answered, and go another way if none is.

`liveness.py` has the table of a link's states.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from itertools import repeat
from math import log
from typing import Any, NamedTuple, Protocol

from genroutd.core.base.node import Node
from genroutd.core.base.outputs import SendData
from genroutd.core.base.settings import HOP
from genroutd.core.neighbours.channel import BATCH_BYTES, SEALED_BATCH_BYTES, Channel, Record
from genroutd.core.neighbours.data_check import BLOCKED, DataCheck, ZeroChecksum
from genroutd.core.neighbours.discovery import Discovery
from genroutd.core.neighbours.fragments import Fragments
from genroutd.core.neighbours.handshake import LinkKey, Opened
from genroutd.core.neighbours.liveness import (
    FALSE_DOUBT,
    KEEPALIVE_LAG,
    TRANSITIONS,
    Event,
    Misses,
    State,
)
from genroutd.core.neighbours.loss import FIRST_SAMPLES
from genroutd.core.neighbours.meter import LOSSY_CHANCE, QUEUE_LOW, Meter
from genroutd.core.neighbours.samples import Samples
from genroutd.wire import traffic_class
from genroutd.wire.control import (
    ASK,
    BYE,
    CLOCK_MODULUS,
    DOUBT,
    MAX_NAME,
    PROMPT,
    TAKES_WRAPPED,
    Exchange,
    encode_exchange,
    encode_sealed,
)

# Between keepalives:
STREAM_INTERVAL = 0.1  # while the link carries a stream;
SPARSE_INTERVAL = 0.25  # while it carries a few packets, which its keepalives would outnumber;
QUEUED_INTERVAL = 1.0  # to learn when a queue has gone, and in a study;
IDLE_INTERVAL = 600.0  # when idle, since hellos cannot show that the way out works.
STREAM_PACKETS = 4  # Since the last keepalive.
HELLOS_MISSED, MOST_HELLOS_MISSED = 2.5, 20  # The more, the lossier the link.
FIRST_HELLO_GAP = 2.0  # Assumed until a hello on the open link gives the neighbour's own.

GOODBYE = "it said goodbye"
UNASKED_GAP = 0.6
CLEAN_CHANCE = 0.99
MAX_KEPT = 64
BACKLOG_SECONDS, BACKLOG_BATCHES = 0.4, 4
LOOSE_A_DATAGRAM = 16
SMALL_BATCH = 256  # On a clean link a larger batch is late, not lost, and is not sent again soon.


class Profile(NamedTuple):
    """What each end of a link tells the other about itself."""

    port: int  # The sender's number for the receiver.
    cost: int  # Of sending over the link.
    transit: bool  # Whether the sender takes packets for others.
    roaming: bool


class Neighbour(NamedTuple):
    """One run of one node."""

    id: int
    boot: int


class LinkOwner(Protocol):
    discovery: Discovery

    def transmit(
        self, interface: str, address: str | None, body: bytes, reachable: bool
    ) -> None: ...
    def wake(self, link: "Link") -> None: ...
    def close(self, link: "Link", reason: str) -> None: ...
    def state_changed(self, link: "Link", before: State) -> None: ...
    def measured(self, link: "Link") -> None: ...
    def room_changed(self, link: "Link", outward: bool) -> None: ...


class Link:
    # Past 30 attributes, Python would give each link a dictionary of its own.
    __slots__ = (  # noqa: RUF023
        "_node", "_owner", "interface", "address", "neighbour", "member", "cipher", "name",
        "reads_wrapped", "cookie", "their_cookie", "opened_at", "state", "ready",
        "suspect", "given_up", "channel", "meter", "ours", "theirs", "damped", "_hard", "unproven",
        "extra_costs", "degree", "confirmed_until", "_misses", "sequence", "_ack", "_asked",
        "_asked_at", "sent_at", "_heard_at", "_ack_arrived", "_hello_sequence", "_hello_gap",
        "_must_ack", "_must_ask", "_must_resend", "_checking", "_kept", "_loose", "_carried",
        "_arrived_at", "_timer", "_samples", "data", "_fragments", "to_peer",
    )  # fmt: skip

    def __init__(self, node: Node, owner: LinkOwner, key: LinkKey, opened: Opened) -> None:
        theirs = opened.theirs
        self._node = node
        self._owner = owner
        self.interface, self.address = key
        self.neighbour = Neighbour(theirs.node, theirs.boot)
        self.member = opened.met and opened.met.certificate
        self.cipher = opened.met and opened.met.cipher
        self.name = self.member.name if self.member else theirs.name[:MAX_NAME]
        self.to_peer = bool(owner.discovery.up[self.interface].peer)
        self.reads_wrapped = bool(theirs.features & TAKES_WRAPPED)
        self.cookie, self.their_cookie = opened.cookie, theirs.cookie
        self.opened_at = node.now
        self.state = State.OPENING
        self.ready = self.suspect = False  # From UP to SILENT; from SUSPECT to SILENT.
        self.given_up = False  # SILENT, or closed when it was.
        self.channel = Channel(SEALED_BATCH_BYTES if self.member else BATCH_BYTES)
        self.meter = Meter(opened.rtt)
        self.ours = self.theirs = Profile(0, HOP, transit=True, roaming=False)
        self.damped = False
        self._hard = opened.hard
        self.unproven = opened.hard  # Dear until its first samples have come.
        self.extra_costs: Sequence[int] = ()  # In each chromosome's tree, by either end's policy.
        self.degree = 0  # The neighbour's links when it last said, or 0.
        self.confirmed_until = node.now  # What was sent before this has had time to arrive.
        self._misses = Misses(self.meter)
        self.sequence = self._ack = 0
        self._asked: dict[int, tuple[float, bool]] = {}  # Sequence: (when, whether it was bare).
        self._asked_at = self.sent_at = self._heard_at = self._ack_arrived = node.now
        self._hello_sequence, self._hello_gap = -1, FIRST_HELLO_GAP
        self._must_ack = self._must_ask = self._must_resend = self._checking = False
        self._kept: list[tuple[int, bytes]] = []
        self._loose: list[bytes] = []  # To be sent once, at the end of this batch of input.
        self._carried = 0
        self._arrived_at = node.now
        self._timer = node.timer(self._on_timer)
        self._samples = Samples(node, self, FIRST_SAMPLES)
        self.data = DataCheck(node, self, partial(owner.room_changed, self))
        self._fragments: Fragments | None = None

    @property
    def fragments(self) -> Fragments:
        self._fragments = self._fragments or Fragments(self._node)
        return self._fragments

    @property
    def blocked(self) -> bool:
        return self.data.room == BLOCKED

    @property
    def working(self) -> bool:
        return not (self.suspect or self.blocked)

    @property
    def takes_wrapped(self) -> bool:
        """What the kernel wraps has no UDP checksum, and cannot be cut to fit a narrow link."""
        return self.data.zero_checksum == ZeroChecksum.PASSES and not self.narrow

    @property
    def narrow(self) -> bool:
        return self.data.narrow

    @property
    def room(self) -> int:
        """The largest datagram to send whole. A firewall might drop IP's fragments unnoticed."""
        return self.data.usable_room

    @property
    def tree_cost(self) -> int:
        """One cost for both directions, since a distance along a tree has no direction."""
        return max(self.ours.cost, self.theirs.cost)

    @property
    def in_trees(self) -> bool:
        return State.UP <= self.state <= State.STALLED

    @property
    def poor(self) -> bool:
        """Whether an epoch goes on without it.

        The two ends must agree, or each would ask for epochs that the other does not join.
        """
        return self.meter.lossy or self.meter.slow or self.meter.slow_there

    @property
    def clean(self) -> bool:
        return self.meter.least_chance > CLEAN_CHANCE

    @property
    def backlogged(self) -> bool:
        """Whether a look-up would wait long behind others, at a round trip for each batch."""
        in_time = BACKLOG_SECONDS / self.meter.timeout
        return self.channel.unrouted_backlog > min(max(1, in_time), BACKLOG_BATCHES)

    @property
    def settled(self) -> bool:
        """Whether nothing about this link is worth waiting for."""
        if self.state == State.UP and self.channel.synced:
            studying = self.meter.inward.studying or self._samples.owed
            if not studying:
                return True
        meter = self.meter
        doubtful = self._hard and meter.inward.heard < FIRST_SAMPLES
        given_up = self.state in (State.OPENING, State.SILENT)
        return given_up or doubtful or meter.least_chance < LOSSY_CHANCE

    def send(self, item: Record, key: Hashable = None) -> bool:
        """Send reliably: with a `key` a record, else a message. False if the queue is full."""
        self._owner.wake(self)
        if key is not None:
            self.channel.add_record(key, item)
        elif isinstance(item, bytes) and not self.channel.can_carry(item):
            self.send_once(item)  # If the link drops it for its size, nothing waits behind it.
        elif not (isinstance(item, bytes) and self.channel.add_message(item)):
            self._node.counters["dropped_letter_queue_full"] += 1
            return False
        return True

    def send_once(self, item: bytes) -> None:
        self._loose.append(item)
        self._owner.wake(self)

    def send_data(self, datagram: bytes) -> None:
        outer = traffic_class.of_datagram(datagram)
        whole = len(datagram) <= self.room
        for one in (datagram,) if whole else self.fragments.split(datagram, self.room):
            self._node.outputs.append(SendData(self.interface, self.address, one, outer))
        self.data.note_sent(len(datagram))

    def send_empty(self) -> None:
        self._transmit(0, 0, ())

    def hear_degree(self, degree: int) -> None:
        self.degree = degree

    def note_traffic(self, copies: Sequence[bytes] = (), packets: int = 1) -> None:
        """Have a keepalive follow what was sent, and keep `copies` until that is answered."""
        if copies:
            self._kept.extend(zip(repeat(self.sequence), copies))
            del self._kept[:-MAX_KEPT]
        before, self._carried = self._carried, self._carried + packets
        if packets and not self._asked and (not before or before < STREAM_PACKETS <= self._carried):
            self._rest()

    def note_arrival(self, now: float, size: int = 0) -> None:
        """Data has come. If no keepalive follows, those may be behind a deep queue: speak first.

        `size` is given only for a datagram that has passed the host's firewall.
        """
        self.data.note_arrival(size)
        if self._heard_at >= self._arrived_at:
            self._arrived_at = now
        elif now > self._arrived_at + UNASKED_GAP:
            self._arrived_at = now
            self._samples.send_one(now)

    def take_kept(self) -> list[bytes]:
        kept, self._kept = self._kept, []
        return [datagram for _, datagram in kept]

    def check(self) -> None:
        """Send a keepalive soon, unless one is unanswered."""
        if not self._asked:
            self._checking = True
            self._rest()

    def apply(self, event: Event) -> None:
        before, self.state = self.state, TRANSITIONS.get((self.state, event), self.state)
        if self.state != before:
            self.ready = State.UP <= self.state <= State.SILENT
            self.given_up = State.SILENT in (self.state, before) and not self.in_trees
            self.suspect = State.SUSPECT <= self.state <= State.SILENT
            self._owner.state_changed(self, before)

    def hear_hello(self, boot: int, sequence: int, gap: float) -> None:
        if boot != self.neighbour.boot:
            self.check()  # A restarted neighbour answers by opening a new link.
        elif sequence > self._hello_sequence:
            inward = self.meter.inward
            if self._hello_sequence >= 0:
                until, missed = inward.until, sequence - self._hello_sequence - 1
                inward.count_hello(min(missed, MOST_HELLOS_MISSED), self._node.now)
                if inward.until != until:
                    self._owner.measured(self)
            self._hello_sequence, self._heard_at = sequence, self._node.now
            self._hello_gap = gap or FIRST_HELLO_GAP
            if not self._asked:
                self._rest()

    def hear_quality(self, loss: float, until: int, has_risen: bool) -> None:
        """The neighbour holds `loss` to be ours, and wants samples up to the sequence `until`."""
        self.meter.loss_out = loss
        self._samples.request(until, watched=has_risen or self.meter.inward.has_risen)

    def receive(self, exchange: Exchange, arrived: float) -> Sequence[Any]:
        """Take in an exchange, and return those of its items that are new."""
        _, sequence, flags, ack, taken, owed, clock, loss, batch, items = exchange
        if sequence <= self.meter.inward.heard:
            self._node.counters["dropped_stale"] += 1
            self.meter.inward.count_late(sequence)
            return ()
        if flags & BYE:
            self._owner.close(self, GOODBYE)
            return ()
        channel = self.channel
        self._count(sequence, loss)
        channel.they_owe = owed
        channel.acknowledge(taken)
        if ack in self._asked:
            self._answered(ack, bool(flags & PROMPT), clock, arrived)
        elif self.state == State.SILENT:
            self._must_ask = True
            self.apply(Event.HEARD)
        if flags & DOUBT:
            self.check()
        if flags & ASK:
            self._ack, self._ack_arrived, self._must_ack = sequence, arrived, True
        self._owner.wake(self)
        if not batch:
            return items
        if batch <= channel.taken:
            return ()
        channel.taken = batch
        return items

    def flush(self) -> None:
        """Send what is due: a batch, a keepalive, an acknowledgement, or all in one datagram."""
        channel = self.channel
        if channel.start_batch() or (self._must_resend and channel.batch):
            self._ask(channel.batch)
        elif self._must_ask:
            likely_lost = not (self.clean or self.suspect)
            small = sum(map(len, channel.batch)) <= SMALL_BATCH
            self._ask(channel.batch if small or likely_lost else ())
        if self._loose:
            loose, self._loose = self._loose, []
            count = max(1, min(LOOSE_A_DATAGRAM, channel.batch_bytes // max(map(len, loose))))
            for start in range(0, len(loose), count):
                self._transmit(0, 0, loose[start : start + count])
        if self._must_ack:
            self._transmit(0, 0, ())

    def shut(self) -> None:
        self._timer.stop()
        self._samples.stop()
        self.data.stop()
        self._transmit(BYE, 0, ())  # It may still hear us, if the link has turned one-way.

    def _count(self, sequence: int, their_percent: int) -> None:
        meter, inward = self.meter, self.meter.inward
        before = inward.held, inward.until, inward.heard < FIRST_SAMPLES
        self._heard_at = self._node.now
        self._misses.heard()
        inward.count(sequence, self._node.now)
        meter.recent_loss_out = their_percent / 100 if their_percent < 100 else 1.0
        if (inward.held, inward.until, inward.heard < FIRST_SAMPLES) != before:
            if inward.has_risen:  # The way out is most likely as bad, and as soon mended.
                self._samples.watch()
            if not self._asked:
                self._rest()
            self._owner.measured(self)

    def _ask(self, items: Sequence[bytes]) -> None:
        now = self._asked_at = self._node.now
        self._must_ask = self._must_resend = self._checking = False
        self._carried = 0
        self._transmit(ASK | DOUBT * self.suspect, self.channel.number if items else 0, items)
        self._asked[self.sequence] = (now, not items)
        self._timer.at(self._answer_due())

    def _answer_due(self) -> float:
        """While this host lags, the answer may have come and lie unread."""
        return self._asked_at + self._misses.wait() + self._node.timers.lag(self._node.now)

    def _transmit(self, flags: int, batch: int, items: Sequence[bytes]) -> None:
        self.sequence += 1
        clock = self.sent_at = self._node.now
        if self._must_ack:
            self._must_ack = False
            flags |= PROMPT
            clock = self._ack_arrived  # Or our own slowness would pass for a queue on the link.
        channel = self.channel
        numbers = (
            self.their_cookie,
            self.sequence,
            flags,
            self._ack,
            channel.taken,
            channel.owed,
            int(clock * 1000) % CLOCK_MODULUS,
            int(self.meter.inward.recent * 100),
            batch,
        )
        body = encode_exchange(numbers, items)
        if self.cipher:
            body = encode_sealed(self.cipher.seal(body, b""))
        self._owner.transmit(self.interface, self.address, body, self.state == State.UP)

    def _answered(self, ack: int, prompt: bool, clock: int, arrived: float) -> None:
        now, meter = self._node.now, self.meter
        sent_at, bare = self._asked[ack]
        self.confirmed_until = sent_at
        if prompt:
            rtt, before = (arrived if arrived > sent_at else now) - sent_at, meter.delay_figures
            meter.time_round_trip(rtt, now)
            # A busy host is also late in sending, which would pass for a queue on the link.
            if bare and self._node.timers.lag(now) < rtt / 4 + QUEUE_LOW:
                meter.time_keepalive(rtt, clock - int(sent_at * 1000), now)
            if meter.delay_figures != before:
                self._owner.measured(self)
        del self._asked[ack]
        if self._asked:
            self._asked = {number: ask for number, ask in self._asked.items() if number > ack}
        if self._kept:
            self._kept = [entry for entry in self._kept if entry[0] >= ack]
        self._misses.answered()
        if not self._asked:
            self._must_resend = bool(self.channel.batch)
            self._rest()
        if self.suspect:
            self.apply(Event.ANSWER)

    def _rest(self) -> None:
        """With nothing unanswered, set the time of the next keepalive."""
        if self._checking:
            self._timer.at(self._asked_at + STREAM_INTERVAL)
        elif self._carried or self._kept:
            interval = STREAM_INTERVAL if self._carried >= STREAM_PACKETS else SPARSE_INTERVAL
            interval += self._node.timers.leisure(self._node.now) / 4  # A busy host checks less.
            self._timer.at(max(self._asked_at + interval, self._node.now + KEEPALIVE_LAG))
        else:
            self._timer.at(self._idle_until())

    def _idle_until(self) -> float:
        # An answer also ends a study whose last samples were lost.
        studying = self.meter.inward.studying
        interval = QUEUED_INTERVAL if studying or self.meter.queued else IDLE_INTERVAL
        missed = HELLOS_MISSED
        if 0 < (loss := self.meter.inward.held) < 1:
            missed = min(max(missed, log(FALSE_DOUBT) / log(loss) + 0.5), MOST_HELLOS_MISSED)
        return min(self._asked_at + interval, self._heard_at + missed * self._hello_gap)

    def _on_timer(self) -> None:
        if self._asked:
            if (due := self._answer_due()) > self._node.now:
                self._timer.at(due)
                return
            event = self._misses.add(self.state, self._node.now)
            if event == Event.END:
                self._owner.close(self, "it stopped answering")
                return
            if event:
                self.apply(event)
        elif (
            not (self._checking or self._carried or self._kept)
            and self._idle_until() > self._node.now
        ):
            self._rest()  # It has been heard since the timer was set.
            return
        self._must_ask = True
        self._owner.wake(self)
