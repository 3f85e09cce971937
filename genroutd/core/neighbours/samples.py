"""Samples: the empty exchanges from which a neighbour measures the loss of ours.

Every exchange has a sequence number and so counts. These only make up the number that the
neighbour's study asks for; `loss.py` is the other end.
"""

from typing import Protocol

from genroutd.core.base.node import Node
from genroutd.core.neighbours.exchanges import Exchanges
from genroutd.core.neighbours.liveness import State
from genroutd.core.neighbours.loss import FIRST_SAMPLES, LOSSY_SAMPLES
from genroutd.core.neighbours.meter import Meter

AT_ONCE = 4  # Samples in one train.
GAP, LONGEST_GAP = 0.1, 0.4  # Between trains. It is four round trips, within these limits.
SPARED_FOR = 1.5  # After a link opens, a busy host sends no samples for so long.
WATCH_GAP, WATCHED_FOR = 2.0, 300.0  # To learn soon when a link that got worse is good again.


class Sampled(Protocol):
    state: State
    meter: Meter
    exchanges: Exchanges
    opened_at: float


class Samples:
    def __init__(self, node: Node, link: Sampled, until: int) -> None:
        self._node = node
        self._link = link
        self._exchanges = link.exchanges
        self._until = until  # A sequence number.
        self._watched_until = node.now
        self._one_due = False
        self._timer = node.timer(self._send)
        self._timer.at(node.now + 2 * GAP)

    @property
    def owed(self) -> bool:
        return self._exchanges.sequence < self._until

    def request(self, until: int, *, watched: bool) -> None:
        self._watched_until = self._node.now + WATCHED_FOR * watched
        self._until = min(until, self._exchanges.sequence + LOSSY_SAMPLES)
        self._timer.by(self._exchanges.sent_at + GAP)

    def watch(self) -> None:
        self._watched_until = self._node.now + WATCHED_FOR
        self._timer.by(self._exchanges.sent_at + WATCH_GAP)

    def send_one(self, now: float) -> None:
        self._one_due = True
        self._timer.by(now)

    def stop(self) -> None:
        self._timer.stop()

    def _send(self) -> None:
        link, now = self._link, self._node.now
        leisure = self._node.timers.leisure(now)
        busy = leisure > 2 * GAP
        # On a busy host, other traffic is likely to give a clean link all its samples.
        spared = busy and self._until == FIRST_SAMPLES and now < link.opened_at + SPARED_FOR
        if self.owed and link.state <= State.SUSPECT and not spared:
            # A host wakes for each train, so a busy one sends fewer and longer.
            for _ in range(
                min(self._until - self._exchanges.sequence, AT_ONCE * (2 if busy else 1))
            ):
                self._exchanges.send()
        elif self._one_due or self._watched_until > now >= self._exchanges.sent_at + WATCH_GAP:
            self._exchanges.send()
        self._one_due = False
        if self.owed:
            gap = min(max(GAP, 4 * link.meter.rtt), LONGEST_GAP)
            refining = self._exchanges.sequence >= FIRST_SAMPLES
            self._timer.at(now + max(gap, leisure * refining))
        elif now < self._watched_until:
            self._timer.at(self._exchanges.sent_at + WATCH_GAP)
