"""Keeping the two ends of a running flow up to date with each other's address, under repair.

A packet for an outdated address may never arrive, so arrivals cannot be what mends that. Two other
things do, and each is a look-up, which needs no address to be right.

- A node whose address has changed looks up the nodes that it is talking with. The question carries
  its new address, and the answer brings theirs.
- A node at which a packet finds no way on tells its source, which looks the destination up. This
  covers a destination that has restarted or died, and a flow too sparse to count as running.
"""

from math import inf

from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node
from genroutd.core.base.patterns import node_pattern
from genroutd.core.convergence.views import View, Views
from genroutd.core.endpoint.outbox import Outbox
from genroutd.core.lookup.address_cache import MAX_CACHED, AddressCache
from genroutd.core.lookup.directory import Directory
from genroutd.wire.packet import MESSAGE, Packet

# An address changes several times in one repair, so a refresh waits until it has stood still.
STILL_FOR, LONGEST_WAIT = 0.3, 1.5
LOOKUPS_A_ROUND = 64  # A gateway talks with many, and its look-ups must leave room for others'.
REPORT_GAP = 1.0  # Between reports on one flow, and between the look-ups that they cause.
MAX_REPORTED = 32  # Flows in that time.


class Refresh:
    def __init__(
        self,
        node: Node,
        views: Views,
        cache: AddressCache,
        directory: Directory,
        outbox: Outbox,
    ) -> None:
        self._node = node
        self._views = views
        self._cache = cache
        self._directory = directory
        self._outbox = outbox
        self._told: Cache[int, int] = Cache(MAX_CACHED)  # The tag of the address that each has.
        self._changed_at = inf  # The first change that nobody has been told of.
        self._timer = node.timer(self._look_up_correspondents)
        self._reported: set[tuple[int, int]] = set()
        self._report_timer = node.timer(self._reported.clear)

    def on_settled(self, view: View) -> None:
        if view.living and self._cache.correspondents():
            now = self._node.now
            self._changed_at = min(self._changed_at, now)
            # With the jitter, one end of a flow asks first and spares the other the trouble.
            jitter = STILL_FOR * self._node.rng.random()
            self._timer.at(min(now + STILL_FOR, self._changed_at + LONGEST_WAIT) + jitter)

    def on_answered(self, asker: int) -> None:
        self._told.put(asker, self._views.living.tag)

    def _look_up_correspondents(self) -> None:
        self._changed_at, tag = inf, self._views.living.tag
        outdated = [
            node_id
            for node_id in self._cache.correspondents()
            if self._told.get(node_id) != tag and not self._is_neighbour(node_id)
        ]
        for node_id in outdated[:LOOKUPS_A_ROUND]:
            if self._outbox.find(node_id):
                self._told.put(node_id, tag)
        if any(self._told.get(node_id) != tag for node_id in outdated):
            self._timer.at(self._node.now + STILL_FOR)

    def _is_neighbour(self, node_id: int) -> bool:
        return any(not link.suspect for link in self._views.links_to(node_id))

    def report_dead_end(self, packet: Packet) -> None:
        flow, reported = (packet.source, packet.destination), self._reported
        if packet.kind == MESSAGE or flow in reported or len(reported) == MAX_REPORTED:
            return
        reported.add(flow)
        self._report_timer.by(self._node.now + REPORT_GAP)
        if packet.source == self._node.id:
            self.on_dead_end(packet.destination)
        else:
            self._node.counters["dead_ends_reported"] += 1
            self._directory.ask(node_pattern(packet.source), dead_end=packet.destination)

    def on_dead_end(self, destination: int) -> None:
        if REPORT_GAP / 2 < self._cache.age(destination) < inf:
            self._outbox.find(destination)
