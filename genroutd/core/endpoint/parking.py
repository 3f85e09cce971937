"""A last resort for a packet with no way on: hold it until its destination has a newer address."""

from collections import Counter
from typing import NamedTuple

from genroutd.core.base.node import Node
from genroutd.core.endpoint.outbox import Outbox
from genroutd.core.forwarding.chooser import Chooser
from genroutd.core.forwarding.forwarder import Forwarder
from genroutd.core.lookup.search import LONGEST_SEARCH, Searches
from genroutd.core.neighbours.link import Link
from genroutd.wire.packet import MESSAGE, Packet

MAX_PARKED = 128
LEAST_STAY = 3.0  # A packet stays longer in a slow mesh, and while its look-up goes on.


class _Parked(NamedTuple):
    packet: Packet
    incoming: Link | None
    until: float


class Parking:
    def __init__(
        self,
        node: Node,
        searches: Searches,
        chooser: Chooser,
        forwarder: Forwarder,
        outbox: Outbox,
    ) -> None:
        self._node = node
        self._searches = searches
        self._chooser = chooser
        self._forwarder = forwarder
        self._outbox = outbox
        self._parked: list[_Parked] = []
        self._sought: set[int] = set()  # Destinations whose searches are running.
        self._timer = node.timer(self._expire)

    def park(self, packet: Packet) -> None:
        if packet.kind == MESSAGE or not self._make_room(self._forwarder.incoming):
            self._node.counters["dropped_no_way"] += 1
            return
        self._node.counters["packets_parked"] += 1
        until = self._node.now + max(LEAST_STAY, 2 * self._searches.crossing_time)
        self._parked.append(_Parked(packet, self._forwarder.incoming, until))
        self._timer.by(until)
        self._search(packet.destination)

    def _make_room(self, incoming: Link | None) -> bool:
        """The link that has brought the most gives way, so a flood on one crowds out no other."""
        if len(self._parked) < MAX_PARKED:
            return True
        counts = Counter(one.incoming for one in self._parked)
        [(fullest, most)] = counts.most_common(1)
        if counts[incoming] + 1 >= most:
            return False
        self._parked.remove(next(one for one in self._parked if one.incoming is fullest))
        self._node.counters["dropped_no_way"] += 1
        return True

    def release(self, destination: int) -> None:
        parked, self._parked = self._parked, []
        freed = []
        for one in parked:
            packet = one.packet
            if packet.destination == destination and self._chooser.redirect(packet, fresh=True):
                freed.append(packet)
            else:
                self._parked.append(one)
        for packet in freed:
            self._forwarder.resume(packet)

    def on_settled(self) -> None:
        for destination in dict.fromkeys(one.packet.destination for one in self._parked):
            self.release(destination)
            self._search(destination)

    def on_search_ended(self, destination: int) -> None:
        if destination in self._sought:
            self._sought.remove(destination)
            self._timer.by(self._node.now)

    def _search(self, destination: int) -> None:
        if self._outbox.find(destination, hearsay=True):
            self._sought.add(destination)

    def _expire(self) -> None:
        """A packet outstays its time while a search may yet bring the address."""
        now, count = self._node.now, len(self._parked)
        self._parked = [one for one in self._parked if now < self._end_of(one)]
        if dropped := count - len(self._parked):
            self._node.counters["dropped_no_way"] += dropped
        for one in self._parked:
            self._timer.by(self._end_of(one))

    def _end_of(self, parked: _Parked) -> float:
        return parked.until + LONGEST_SEARCH * (parked.packet.destination in self._sought)
