"""A last resort for a packet with no way on: hold it until its destination has a newer address."""

from genroutd.core.base.node import Node
from genroutd.core.endpoint.resolver import LONGEST_SEARCH, Resolver
from genroutd.core.forwarding.chooser import Chooser
from genroutd.core.forwarding.forwarder import Forwarder
from genroutd.wire.packet import MESSAGE, Packet

MAX_PARKED = 128
LEAST_STAY = 3.0


class Parking:
    def __init__(
        self,
        node: Node,
        chooser: Chooser,
        forwarder: Forwarder,
        resolver: Resolver,
    ) -> None:
        self._node = node
        self._chooser = chooser
        self._forwarder = forwarder
        self._resolver = resolver
        self._parked: list[tuple[float, Packet]] = []  # Each with the end of its stay.
        self._sought: set[int] = set()  # Destinations whose searches are running.
        self._timer = node.timer(self._expire)

    def park(self, packet: Packet) -> None:
        if packet.kind == MESSAGE or len(self._parked) >= MAX_PARKED:
            self._node.counters["dropped_no_way"] += 1
            return
        self._node.counters["packets_parked"] += 1
        self._parked.append(
            (self._node.now + max(LEAST_STAY, 2 * self._resolver.crossing_time), packet)
        )
        self._timer.by(self._parked[-1][0])
        self._search(packet.destination)

    def release(self, destination: int) -> None:
        parked, self._parked = self._parked, []
        freed = []
        for until, packet in parked:
            if packet.destination == destination and self._chooser.redirect(packet, fresh=True):
                freed.append(packet)
            else:
                self._parked.append((until, packet))
        for packet in freed:
            self._forwarder.resume(packet)

    def on_settled(self) -> None:
        for destination in dict.fromkeys(packet.destination for _, packet in self._parked):
            self.release(destination)
            self._search(destination)

    def on_search_ended(self, destination: int) -> None:
        if destination in self._sought:
            self._sought.remove(destination)
            self._timer.by(self._node.now)

    def _search(self, destination: int) -> None:
        self._sought.add(destination)  # First, since a search may end at once.
        if not self._resolver.search(destination):
            self._sought.remove(destination)

    def _expire(self) -> None:
        """A packet outstays its time while a search may yet bring the address."""
        now, count = self._node.now, len(self._parked)
        self._parked = [entry for entry in self._parked if now < self._end_of(*entry)]
        if dropped := count - len(self._parked):
            self._node.counters["dropped_no_way"] += dropped
        for entry in self._parked:
            self._timer.by(self._end_of(*entry))

    def _end_of(self, until: float, packet: Packet) -> float:
        return until + LONGEST_SEARCH * (packet.destination in self._sought)
