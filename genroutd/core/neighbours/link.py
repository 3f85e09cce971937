"""One open link to a neighbour: what is sent on it, and whether it still works."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Protocol

from genroutd.core.base.node import Node
from genroutd.core.base.settings import HOP
from genroutd.core.neighbours.channel import BATCH_BYTES, Channel
from genroutd.core.neighbours.meter import QUEUE_LOW, Meter
from genroutd.wire.control import ASK, BYE, PROMPT, Exchange, encode_exchange

STREAM_INTERVAL = 0.1  # While the link carries a stream.
SPARSE_INTERVAL = 0.25  # While it carries a few packets, which its keepalives would outnumber.
STREAM_PACKETS = 4  # Since the last keepalive.
KEEPALIVE_LAG = 0.02  # Keeps a keepalive from competing with the packet that called for it.
PENALISED_INTERVAL = 1.0  # To learn when a bad link is good again.
IDLE_INTERVAL = 30.0  # Hellos cannot show that the way out works.
HELLOS_MISSED = 2.5
SUSPECT_MISSES = 3
DEAD_MISSES = 16
LONG_SILENCE = 1.2  # Then half as many misses do: a past burst of load leaves timeouts long.
LONGEST_SILENCE = 10.0  # For a suspect link, however slow and lossy it has been.
CLEAN_LOSS = 0.005
MAX_KEPT = 64
LOOSE_A_DATAGRAM = 16
SMALL_BATCH = 256  # A larger batch is resent only once it is known lost: it may be on a slow link.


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
    def transmit(self, interface: str, address: str | None, body: bytes) -> None: ...
    def wake(self, link: "Link") -> None: ...
    def close(self, link: "Link", reason: str) -> None: ...
    def suspicion_changed(self, link: "Link") -> None: ...
    def measured(self, link: "Link") -> None: ...


class Link:
    def __init__(
        self,
        node: Node,
        owner: LinkOwner,
        link_key: tuple[str, str],
        neighbour: Neighbour,
        name: str,
        cookies: tuple[int, int],
        rtt: float,
    ) -> None:
        self._node = node
        self._owner = owner
        self.interface, self.address = link_key
        self.neighbour = neighbour
        self.name = name
        self.cookie, self.their_cookie = cookies
        self.channel = Channel()
        self.meter = Meter(rtt)
        self.opened_at = node.now
        self.ours = self.theirs = Profile(0, HOP, transit=True, roaming=False)
        self.ready = False  # The neighbour's profile has come, so the link works both ways.
        self.suspect = False
        self.damped = False
        self.leaf = False  # The neighbour had no other link when it last said.
        self.extra_costs: Sequence[int] = ()  # In each chromosome's tree, by either end's policy.
        self._sequence = self._heard = self._ack = 0
        self._asked: dict[int, tuple[float, bool]] = {}  # Sequence: (when, whether it was bare).
        self._misses = 0  # Since the last answer.
        self._silent_misses = 0  # Since the neighbour was last heard at all.
        self._asked_at = self._hello_at = self._heard_at = self._ack_arrived = node.now
        self.confirmed_until = node.now  # What was sent before this has had time to arrive.
        self._hello_sequence = -1
        self._must_ack = self._must_ask = self._must_resend = False
        self._kept: list[tuple[int, bytes]] = []
        self._loose: list[bytes] = []  # To be sent once, at the end of this batch of input.
        self._carried = 0
        self._timer = node.timer(self._on_timer)

    @property
    def tree_cost(self) -> int:
        """One cost for both directions, since a distance along a tree has no direction."""
        return max(self.ours.cost, self.theirs.cost)

    def post(self, key: Hashable, item: bytes) -> None:
        self.channel.post(key, item)
        self._owner.wake(self)

    def post_last(self, key: Hashable, item: bytes) -> None:
        self.channel.post_last(key, item)
        self._owner.wake(self)

    def mail(self, item: bytes) -> None:
        if not self.channel.mail(item):
            self._node.counters["dropped_letter_queue_full"] += 1
        self._owner.wake(self)

    def send_once(self, item: bytes) -> None:
        self._loose.append(item)
        self._owner.wake(self)

    def tell(self, item: bytes, *, insist: bool) -> None:
        """Send an item whose loss its sender can mend. On a clean link that saves the answer."""
        if insist or self.meter.loss_in > CLEAN_LOSS or self.meter.loss_out > CLEAN_LOSS:
            self.mail(item)
        else:
            self.send_once(item)
            self.carry(None)

    def keep(self, datagram: bytes | None) -> None:
        """Hold a copy of what was sent, until something sent after it is acknowledged."""
        if datagram is not None:
            if len(self._kept) >= MAX_KEPT:
                del self._kept[0]
            self._kept.append((self._sequence, datagram))

    def carry(self, datagram: bytes | None, packets: int = 1) -> None:
        """Note data traffic, so that a keepalive follows it."""
        self.keep(datagram)
        before, self._carried = self._carried, self._carried + packets
        if not self._asked and (not before or before < STREAM_PACKETS <= self._carried):
            self._rest()

    def take_kept(self) -> list[bytes]:
        kept, self._kept = self._kept, []
        return [datagram for _, datagram in kept]

    def keepalive(self) -> None:
        if not self._asked:
            self._timer.by(self._asked_at + STREAM_INTERVAL)

    def hear_hello(self, boot: int, sequence: int) -> None:
        if boot != self.neighbour.boot:
            self.keepalive()  # A restarted neighbour answers by opening a new link.
        elif sequence > self._hello_sequence:
            self._hello_sequence, self._hello_at = sequence, self._node.now
            if not self._asked:
                self._rest()

    def receive(self, exchange: Exchange, arrived: float) -> Sequence[Any]:
        """Take in an exchange, and return those of its items that are new."""
        _, sequence, flags, ack, taken, owed, clock, loss, batch, items = exchange
        if sequence <= self._heard:
            self._node.counters["dropped_stale"] += 1
            return ()
        if flags & BYE:
            self._owner.close(self, "it said goodbye")
            return ()
        channel = self.channel
        self.meter.heard(sequence - self._heard - 1)
        self._heard, self._heard_at, self._silent_misses = sequence, self._node.now, 0
        channel.they_owe = owed
        channel.acknowledge(taken)
        if ack in self._asked:
            self._answered(ack, bool(flags & PROMPT), clock, loss, arrived)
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
            self._ask(channel.batch if sum(map(len, channel.batch)) <= SMALL_BATCH else ())
        if self._loose:
            loose, self._loose = self._loose, []
            count = max(1, min(LOOSE_A_DATAGRAM, BATCH_BYTES // max(map(len, loose))))
            for start in range(0, len(loose), count):
                self._send(0, 0, loose[start : start + count])
        if self._must_ack:
            self._send(0, 0, ())

    def shut(self, *, say_goodbye: bool) -> None:
        self._timer.stop()
        self.ready = False
        if say_goodbye:
            self._send(BYE, 0, ())

    def _ask(self, items: Sequence[bytes]) -> None:
        now = self._asked_at = self._node.now
        self._must_ask = self._must_resend = False
        self._carried = 0
        self._send(ASK, self.channel.number if items else 0, items)
        self._asked[self._sequence] = (now, not items)
        self._timer.at(self._answer_due())

    def _answer_due(self) -> float:
        """While this host lags, the answer may have come and lie unread."""
        timeout = self.meter.timeout * (1 if self._misses <= SUSPECT_MISSES else 2)
        return self._asked_at + timeout + self._node.timers.lag(self._node.now)

    def _send(self, flags: int, batch: int, items: Sequence[bytes]) -> None:
        self._sequence += 1
        clock = self._node.now
        if self._must_ack:
            self._must_ack = False
            flags |= PROMPT
            clock = self._ack_arrived  # Or our own slowness would pass for a queue on the link.
        channel = self.channel
        numbers = (
            self.their_cookie,
            self._sequence,
            flags,
            self._ack,
            channel.taken,
            channel.owed,
            int(clock * 1000) % 0x10000,
            int(self.meter.loss_in * 100),
            batch,
        )
        self._owner.transmit(self.interface, self.address, encode_exchange(numbers, items))

    def _answered(self, ack: int, prompt: bool, clock: int, loss: int, arrived: float) -> None:
        now = self._hello_at = self._node.now
        sent_at, bare = self._asked[ack]
        self.confirmed_until = sent_at
        meter = self.meter
        cost = meter.cost
        if prompt:
            rtt = (arrived if arrived > sent_at else now) - sent_at
            meter.time_round_trip(rtt)
            # A busy host is also late in sending, which would pass for a queue on the link.
            if bare and self._node.timers.lag(now) < rtt / 4 + QUEUE_LOW:
                meter.time_keepalive(rtt, clock - int(sent_at * 1000), now)
        if bare or loss or meter.loss_out:
            meter.report_loss(min(loss, 100) / 100, now)
        if meter.cost != cost:
            self._owner.measured(self)
        self._asked = {number: ask for number, ask in self._asked.items() if number > ack}
        if self._kept:
            self._kept = [entry for entry in self._kept if entry[0] >= ack]
        self._misses = 0
        if not self._asked:
            self._must_resend = bool(self.channel.batch)
            self._rest()
        if self.suspect:
            self.suspect = False
            self._owner.suspicion_changed(self)

    def _rest(self) -> None:
        """With nothing unanswered, set the time of the next keepalive."""
        if self._carried or self._kept:
            interval = STREAM_INTERVAL if self._carried >= STREAM_PACKETS else SPARSE_INTERVAL
            self._timer.at(max(self._asked_at + interval, self._node.now + KEEPALIVE_LAG))
            return
        penalised = self.ours.cost > HOP and self.meter.penalty
        interval = PENALISED_INTERVAL if penalised else IDLE_INTERVAL
        hello_interval = self._node.settings.hello_interval
        unheard_at = self._hello_at + HELLOS_MISSED * hello_interval
        idle_at = self._asked_at + (interval if penalised else max(interval, 15 * hello_interval))
        self._timer.at(min(idle_at, unheard_at))

    def _on_timer(self) -> None:
        if self._asked:
            if (due := self._answer_due()) > self._node.now:
                self._timer.at(due)
                return
            # Misses are counted, not timed, so a stall of our own condemns no neighbour.
            self._misses += 1
            self._silent_misses += 1
            patience = 1 + 4 * (self.meter.loss_in + self.meter.loss_out)
            if self._is_dead(DEAD_MISSES * patience):
                self._owner.close(self, "it stopped answering")
                return
            if not self.suspect and self._misses >= int(SUSPECT_MISSES * patience):
                self.suspect = True
                self._owner.suspicion_changed(self)
        self._must_ask = True
        self._owner.wake(self)

    def _is_dead(self, most_misses: float) -> bool:
        """A neighbour that still talks is slow; or it is deaf, and will close the link itself."""
        now, first_asked_at = self._node.now, next(iter(self._asked.values()))[0]
        if self.suspect and now - first_asked_at > LONGEST_SILENCE:
            return True
        long_silent = now - max(first_asked_at, self._heard_at) > LONG_SILENCE
        return self._silent_misses >= (most_misses / 2 if long_silent else most_misses)
