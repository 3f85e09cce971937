"""The exchanges that go out on a link: a batch, a keepalive, an answer, or all in one datagram."""

from collections.abc import Sequence
from typing import Protocol

from genroutd.core.base.node import Node
from genroutd.core.neighbours.channel import Batch, Channel
from genroutd.core.neighbours.keepalives import Keepalives
from genroutd.core.neighbours.meter import Meter
from genroutd.wire.control import ASK, CLOCK_MODULUS, CROWDED, DOUBT, PROMPT, encode_exchange

LOOSE_A_DATAGRAM = 16
SMALL_BATCH = 256  # On a clean link a larger batch is late, not lost, and is not sent again soon.


class Carrier(Protocol):
    their_cookie: int
    suspect: bool
    channel: Channel
    meter: Meter
    keepalives: Keepalives

    @property
    def clean(self) -> bool: ...
    def transmit(self, body: bytes) -> None: ...


class Exchanges:
    def __init__(self, node: Node, link: Carrier) -> None:
        self._node = node
        self._link = link
        self.sequence = 0
        self.sent_at = node.now
        self.loose: list[bytes] = []  # Items to be sent once, when the present input is handled.
        self.answered = 0  # The last of our sequence numbers that the neighbour has answered.
        self._ack, self._ack_arrived, self._must_ack = 0, node.now, False

    def owe_answer(self, sequence: int, arrived: float) -> None:
        self._ack, self._ack_arrived, self._must_ack = sequence, arrived, True

    def flush(self) -> None:
        """Send all that is due."""
        link, channel = self._link, self._link.channel
        oldest = channel.in_flight[0] if channel.in_flight else None
        if oldest and oldest.sent_in <= self.answered:  # So it is lost.
            self._ask(oldest)
        while batch := channel.start_batch():
            self._ask(batch)
        if link.keepalives.due:
            likely_lost = not (link.clean or link.suspect)
            self._ask(oldest if oldest and (oldest.size <= SMALL_BATCH or likely_lost) else None)
        if self.loose:
            loose, self.loose = self.loose, []
            count = max(1, min(LOOSE_A_DATAGRAM, channel.batch_bytes // max(map(len, loose))))
            for start in range(0, len(loose), count):
                self.send(items=loose[start : start + count])
        if self._must_ack:
            self.send()

    def _ask(self, batch: Batch | None) -> None:
        link = self._link
        flags = ASK | DOUBT * link.suspect
        if batch:
            self.send(flags, batch.number, batch.items)
            batch.sent_in = self.sequence
        else:
            self.send(flags)
        link.keepalives.sent(self.sequence, bare=batch is None)

    def send(self, flags: int = 0, batch: int = 0, items: Sequence[bytes] = ()) -> None:
        link = self._link
        self.sequence += 1
        clock = self.sent_at = self._node.now
        if self._must_ack:
            self._must_ack = False
            flags |= PROMPT
            clock = self._ack_arrived  # Or our own slowness would pass for a queue on the link.
        if self._node.now < link.meter.crowded_until:
            flags |= CROWDED
        numbers = (
            link.their_cookie,
            self.sequence,
            flags,
            self._ack,
            link.channel.taken,
            link.channel.owed,
            int(clock * 1000) % CLOCK_MODULUS,
            int(link.meter.inward.recent * 100),
            batch,
        )
        link.transmit(encode_exchange(numbers, items))
