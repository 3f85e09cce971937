"""One open link to a neighbour: who is there, its state, and what arrives on it.

Its parts do the rest. `Keepalives` checks that it works, `Meter` and `DataCheck` measure it, and
`Exchanges` sends what `Channel` has queued. `liveness.py` has the table of its states.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from math import inf
from typing import Any, NamedTuple, Protocol

from genroutd.core.base.identity import digest
from genroutd.core.base.node import Node
from genroutd.core.base.outputs import SendData
from genroutd.core.base.settings import HOP, SHUNNED
from genroutd.core.neighbours.channel import BATCH_BYTES, SEALED_BATCH_BYTES, Channel, Record
from genroutd.core.neighbours.data_check import BLOCKED, DataCheck, ZeroChecksum
from genroutd.core.neighbours.discovery import Discovery
from genroutd.core.neighbours.exchanges import Exchanges
from genroutd.core.neighbours.fragments import Fragments
from genroutd.core.neighbours.gauge import FULL_FROM, Gauge
from genroutd.core.neighbours.handshake import LinkKey, Opened
from genroutd.core.neighbours.keepalives import MOST_HELLOS_MISSED, Keepalives, Unanswered
from genroutd.core.neighbours.liveness import STALL_AFTER, TRANSITIONS, Event, Load, State
from genroutd.core.neighbours.loss import FIRST_SAMPLES
from genroutd.core.neighbours.meter import CROWDED_FOR, LOSSY_CHANCE, QUEUE_LOW, Meter
from genroutd.core.neighbours.rate import Medium
from genroutd.core.neighbours.samples import Samples
from genroutd.wire import OUTER_HEADERS, traffic_class
from genroutd.wire.control import (
    ASK,
    BYE,
    CROWDED,
    DOUBT,
    MAX_NAME,
    PROMPT,
    SPREADS,
    TAKES_WRAPPED,
    Exchange,
    encode_sealed,
)

GOODBYE = "it said goodbye"
HUB_LINKS = 16  # A neighbour with so many is a hub.
UNASKED_GAP = 0.6  # Data that comes for so long with no exchange calls for one of ours.
SHORTCUT_COST = 2 * SHUNNED  # In trees: more than any measured cost, and less than a spare's.
CLEAN_CHANCE = 0.99  # Of a round trip.
THRIFTY_FROM, THRIFTY_BYTES, LONGEST_THRIFT = 1 / 3, 64_000, 1.0
BACKLOG_SECONDS, BACKLOG_BATCHES = 0.4, 4  # A queue of messages past either is a backlog.


class Profile(NamedTuple):
    """What each end of a link tells the other about itself."""

    port: int  # The sender's number for the receiver.
    cost: int  # Of sending over the link.
    transit: bool  # Whether the sender takes packets for others.
    roaming: bool
    aside: int = 0  # The sender has left its identity to another node, and takes no packets.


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
    def filled(self, link: "Link") -> None: ...
    def room_changed(self, link: "Link", outward: bool) -> None: ...


class Link:
    # Past 30 attributes, Python would give each link a dictionary of its own.
    __slots__ = (  # noqa: RUF023
        "_node", "_owner", "interface", "address", "neighbour", "member", "cipher", "name",
        "reads_wrapped", "cookie", "their_cookie", "opened_at", "state", "ready",
        "suspect", "given_up", "channel", "meter", "ours", "theirs", "damped", "_hard", "unproven",
        "extra_costs", "degree", "_hello_sequence", "_data_arrived_at", "_data_heard_at",
        "keepalives", "exchanges",
        "_samples", "data", "_fragments", "to_peer", "shortcut", "_unready_there",
        "spreads", "spare", "label", "gauge",
    )  # fmt: skip

    def __init__(
        self, node: Node, owner: LinkOwner, key: LinkKey, opened: Opened, medium: Medium
    ) -> None:
        theirs = opened.theirs
        self._node = node
        self._owner = owner
        self.interface, self.address = key
        self.neighbour = Neighbour(theirs.node, theirs.boot)
        self.member = opened.met and opened.met.certificate
        self.cipher = opened.met and opened.met.cipher
        self.name = self.member.name if self.member else theirs.name[:MAX_NAME]
        self.to_peer = bool(owner.discovery.up[self.interface].peer)
        self.shortcut = owner.discovery.up[self.interface].shortcut
        # Traffic that has a way already must not move before the neighbour would take it.
        self._unready_there = self.shortcut
        self.reads_wrapped = bool(theirs.features & TAKES_WRAPPED)
        self.spreads = bool(theirs.features & SPREADS)
        self.spare = False  # Either end has marked it so.
        self.label = digest(opened.cookie.to_bytes(8), 2)  # Names it in a pinned path.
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
        self._hello_sequence = -1
        self._data_arrived_at, self._data_heard_at = node.now, -inf
        self.gauge = Gauge(
            node, self, medium, partial(owner.measured, self), partial(owner.filled, self)
        )
        self.keepalives = Keepalives(node, self)
        self.exchanges = Exchanges(node, self)
        self._samples = Samples(node, self, FIRST_SAMPLES)
        self.data = DataCheck(node, self, partial(owner.room_changed, self))
        self._fragments: Fragments | None = None

    @property
    def fragments(self) -> Fragments:
        self._fragments = self._fragments or Fragments(self._node)
        return self._fragments

    @property
    def sequence(self) -> int:
        return self.exchanges.sequence

    @property
    def blocked(self) -> bool:
        return self.data.room == BLOCKED

    @property
    def working(self) -> bool:
        return not (self.suspect or self.blocked or self._unready_there)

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
        return max(self.ours.cost, self.theirs.cost) + SHORTCUT_COST * self.shortcut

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
    def thrifty_gap(self) -> float:
        """The least time between keepalives that leaves a slow and loaded link to its data."""
        if self.gauge.flows is None or self.gauge.share_in_use < THRIFTY_FROM:
            return 0.0
        return min(8 * THRIFTY_BYTES / (self.gauge.load + 1), LONGEST_THRIFT)

    @property
    def load(self) -> Load:
        now, gauge = self._node.now, self.gauge
        crowded = self.meter.is_crowded(now) or gauge.rate.medium.share_in_use(now) >= FULL_FROM
        return Load(gauge.backlog, crowded, now < self._data_heard_at + STALL_AFTER)

    @property
    def backlogged(self) -> bool:
        """Whether a look-up would wait long behind others, at a round trip for each batch."""
        in_time = BACKLOG_SECONDS / self.meter.timeout
        return self.channel.backlog > min(max(1, in_time), BACKLOG_BATCHES)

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
        self.exchanges.loose.append(item)
        self._owner.wake(self)

    def send_data(self, datagram: bytes) -> None:
        outer = traffic_class.of_datagram(datagram)
        whole = len(datagram) <= self.room
        for one in (datagram,) if whole else self.fragments.split(datagram, self.room):
            self._node.outputs.append(SendData(self.interface, self.address, one, outer))
        self.data.note_sent(len(datagram))

    def transmit(self, body: bytes) -> None:
        if self.cipher:
            body = encode_sealed(self.cipher.seal(body, b""))
        self._owner.transmit(self.interface, self.address, body, self.state == State.UP)

    def wake(self) -> None:
        self._owner.wake(self)

    def close(self, reason: str) -> None:
        self._owner.close(self, reason)

    def note_arrival(self, now: float, packets: int, total: int, size: int = 0) -> None:
        """Data has come. If no keepalive follows, those may be behind a deep queue: speak first.

        `size` is the largest datagram's, and is given only if that has passed the host's firewall.
        """
        self.gauge.received += total + OUTER_HEADERS * packets
        self.data.note_arrival(size)
        self._data_heard_at = now
        if self.keepalives.heard_at >= self._data_arrived_at:
            self._data_arrived_at = now
        elif now > self._data_arrived_at + UNASKED_GAP:
            self._data_arrived_at = now
            self._samples.send_one(now)

    def apply(self, event: Event) -> None:
        before, self.state = self.state, TRANSITIONS.get((self.state, event), self.state)
        if self.state != before:
            self.ready = State.UP <= self.state <= State.SILENT
            self.given_up = State.SILENT in (self.state, before) and not self.in_trees
            self.suspect = State.SUSPECT <= self.state <= State.SILENT
            self._owner.state_changed(self, before)

    def hear_hello(self, boot: int, sequence: int, gap: float) -> None:
        if boot != self.neighbour.boot:
            self.keepalives.check()  # A restarted neighbour answers by opening a new link.
        elif sequence > self._hello_sequence:
            inward = self.meter.inward
            if self._hello_sequence >= 0:
                until, missed = inward.until, sequence - self._hello_sequence - 1
                inward.count_hello(min(missed, MOST_HELLOS_MISSED), self._node.now)
                if inward.until != until:
                    self._owner.measured(self)
            self._hello_sequence = sequence
            self.keepalives.hear_hello(gap)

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
        if flags & CROWDED:
            self.meter.crowded_there_until = arrived + CROWDED_FOR
        self._count(sequence, loss, bool(flags & CROWDED))
        channel.they_owe = owed
        channel.acknowledge(taken)
        if self._unready_there and taken:  # Our profile is in the first batch.
            self._unready_there = False
            if self.ready:
                self._owner.state_changed(self, self.state)
        if asked := self.keepalives.asked_with(ack):
            if flags & PROMPT:
                self._time_round_trip(asked, clock, arrived)
            self._answered(ack)
        elif self.state == State.SILENT:
            self.keepalives.due = True
            self.apply(Event.HEARD)
        if flags & DOUBT:
            self.keepalives.check()
        if flags & ASK:
            self.exchanges.owe_answer(sequence, arrived)
        self._owner.wake(self)
        return channel.take(batch, items) if batch else items

    def shut(self) -> None:
        self.keepalives.stop()
        self._samples.stop()
        self.data.stop()
        self.gauge.stop()
        self.exchanges.send(BYE)  # It may still hear us, if the link has turned one-way.

    def _count(self, sequence: int, their_percent: int, crowded: bool) -> None:
        meter, inward = self.meter, self.meter.inward
        before = inward.held, inward.until, inward.heard < FIRST_SAMPLES
        self.keepalives.hear_exchange()
        inward.count(sequence, self._node.now, crowded=crowded)
        meter.recent_loss_out = their_percent / 100 if their_percent < 100 else 1.0
        if (inward.held, inward.until, inward.heard < FIRST_SAMPLES) != before:
            if inward.has_risen:  # The way out is most likely as bad, and as soon mended.
                self._samples.watch()
            self.keepalives.schedule()
            self._owner.measured(self)

    def _time_round_trip(self, asked: Unanswered, clock: int, arrived: float) -> None:
        now, meter, sent_at = self._node.now, self.meter, asked.sent_at
        rtt, before = (arrived if arrived > sent_at else now) - sent_at, meter.delay_figures
        offset_ms = clock - int(sent_at * 1000)
        meter.time_round_trip(rtt, offset_ms, now)
        self.gauge.forget_backlog()
        # A busy host is also late in sending, which would pass for a queue on the link.
        if asked.bare and self._node.timers.lag(now) < rtt / 4 + QUEUE_LOW:
            meter.time_keepalive(rtt, offset_ms, now)
        if meter.delay_figures != before:
            self._owner.measured(self)

    def _answered(self, ack: int) -> None:
        self.keepalives.answered(ack)
        self.exchanges.answered = ack
        if self.suspect:
            self.apply(Event.ANSWER)
