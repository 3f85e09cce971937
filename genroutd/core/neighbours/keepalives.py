"""When a link is checked, and what follows from the answers.

A keepalive is an exchange that asks for an answer. One follows any traffic closely, so a failure
under traffic is seen at once. An idle link trusts the neighbour's hellos, and sends almost nothing.
Copies of data packets are kept until a later keepalive is answered, and go another way if none is.
"""

from collections.abc import Sequence
from itertools import repeat
from math import log
from typing import NamedTuple, Protocol

from genroutd.core.base.node import Node
from genroutd.core.neighbours.liveness import FALSE_DOUBT, KEEPALIVE_LAG, Event, Load, Misses, State
from genroutd.core.neighbours.meter import Meter

STREAM_INTERVAL = 0.1  # Between keepalives while the link carries a stream.
STREAM_PACKETS = 4  # So many packets since the last keepalive make a stream.
SPARSE_INTERVAL = 0.25  # With fewer packets, quicker keepalives would outnumber them.
QUEUED_INTERVAL = 1.0  # On an idle link, to learn when a queue has gone or a study has ended.
IDLE_INTERVAL = 600.0  # Hellos cannot show that the way out works, so an idle link is checked too.
HELLOS_MISSED, MOST_HELLOS_MISSED = 2.5, 20  # Before a check. A lossy link may miss more.
FIRST_HELLO_GAP = 2.0  # Assumed until a hello on the open link gives the neighbour's own.
MAX_KEPT = 64


class Unanswered(NamedTuple):
    sent_at: float
    bare: bool  # It carried no items, so its round trip shows the link's queue alone.


class Checked(Protocol):
    state: State
    meter: Meter

    @property
    def sequence(self) -> int: ...
    @property
    def thrifty_gap(self) -> float: ...
    @property
    def load(self) -> Load: ...
    def apply(self, event: Event) -> None: ...
    def close(self, reason: str) -> None: ...
    def wake(self) -> None: ...


class Keepalives:
    def __init__(self, node: Node, link: Checked) -> None:
        self._node = node
        self._link = link
        self.due = False  # The link's next datagram is to be a keepalive.
        self.confirmed_until = node.now  # What was sent before this has had time to arrive.
        self.heard_at = node.now
        self._misses = Misses(link.meter)
        self._unanswered: dict[int, Unanswered] = {}  # By sequence number.
        self._last_sent_at = node.now
        self._hello_gap = FIRST_HELLO_GAP
        self._checking = False
        self._kept: list[tuple[int, bytes]] = []  # Each with the sequence number that it followed.
        self._carried = 0  # Packets since the last keepalive.
        self._timer = node.timer(self._on_timer)

    def check(self) -> None:
        """Send a keepalive soon, unless one is unanswered."""
        if not self._unanswered:
            self._checking = True
            self.schedule()

    def note_traffic(self, copies: Sequence[bytes] = (), packets: int = 1) -> None:
        """Have a keepalive follow what was sent, and keep `copies` until that is answered."""
        if copies:
            self._kept.extend(zip(repeat(self._link.sequence), copies))
            del self._kept[:-MAX_KEPT]
        before, self._carried = self._carried, self._carried + packets
        if packets and (not before or before < STREAM_PACKETS <= self._carried):
            self.schedule()

    def take_kept(self) -> list[bytes]:
        kept, self._kept = self._kept, []
        return [datagram for _, datagram in kept]

    def hear_hello(self, gap: float) -> None:
        self.heard_at, self._hello_gap = self._node.now, gap or FIRST_HELLO_GAP
        self.schedule()

    def hear_exchange(self) -> None:
        self.heard_at = self._node.now
        self._misses.heard()

    def sent(self, sequence: int, *, bare: bool) -> None:
        now = self._last_sent_at = self._node.now
        self.due = self._checking = False
        self._carried = 0
        self._unanswered[sequence] = Unanswered(now, bare)
        self._timer.at(self._answer_due())

    def asked_with(self, sequence: int) -> Unanswered | None:
        return self._unanswered.get(sequence)

    def answered(self, sequence: int) -> None:
        """An answer also stands for all the keepalives before it."""
        self.confirmed_until = self._unanswered.pop(sequence).sent_at
        if self._unanswered:
            self._unanswered = {n: one for n, one in self._unanswered.items() if n > sequence}
        if self._kept:
            self._kept = [entry for entry in self._kept if entry[0] >= sequence]
        self._misses.answered()
        self.schedule()

    def schedule(self) -> None:
        """Set the time of the next keepalive, unless the timer is waiting for an answer."""
        if self._unanswered:
            return
        now = self._node.now
        if self._checking:
            self._timer.at(self._last_sent_at + STREAM_INTERVAL)
        elif self._carried or self._kept:
            interval = STREAM_INTERVAL if self._carried >= STREAM_PACKETS else SPARSE_INTERVAL
            interval = max(interval, self._link.thrifty_gap)
            interval += self._node.timers.leisure(now) / 4  # A busy host checks less often.
            self._timer.at(max(self._last_sent_at + interval, now + KEEPALIVE_LAG))
        else:
            self._timer.at(self._idle_until())

    def stop(self) -> None:
        self._timer.stop()

    def _answer_due(self) -> float:
        """While this host lags, the answer may have come and lie unread."""
        return self._last_sent_at + self._misses.wait() + self._node.timers.lag(self._node.now)

    def _idle_until(self) -> float:
        meter = self._link.meter
        # An answer also ends a study whose last samples were lost.
        interval = QUEUED_INTERVAL if meter.inward.studying or meter.queued else IDLE_INTERVAL
        missed = HELLOS_MISSED
        if 0 < (loss := meter.inward.held) < 1:
            missed = min(max(missed, log(FALSE_DOUBT) / log(loss) + 0.5), MOST_HELLOS_MISSED)
        return min(self._last_sent_at + interval, self.heard_at + missed * self._hello_gap)

    def _on_timer(self) -> None:
        link, now = self._link, self._node.now
        if self._unanswered:
            if (due := self._answer_due()) > now:
                self._timer.at(due)
                return
            event = self._misses.add(link.state, now, link.load)
            if event == Event.END:
                link.close("it stopped answering")
                return
            if event:
                link.apply(event)
        elif not (self._checking or self._carried or self._kept) and self._idle_until() > now:
            self.schedule()  # The neighbour has been heard since the timer was set.
            return
        self.due = True
        link.wake()
