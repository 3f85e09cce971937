"""Sending to a node by its identity: find its address, and hold its packets meanwhile.

A search is a series of look-ups for one node. It repeats quickly at first, since a tree may be
mended in a moment, and it gives up only when silence means something: not while links or
addresses on the way are in doubt, and not before an answer could have crossed the mesh.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf
from typing import Any, Protocol

from genroutd.core.base.bounded import Rate, Waiting
from genroutd.core.base.node import Node
from genroutd.core.base.patterns import node_pattern
from genroutd.core.base.timers import Timer
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.convergence.views import View, Views
from genroutd.core.lookup.address_cache import AddressCache, Route
from genroutd.core.lookup.directory import Directory
from genroutd.core.neighbours.link import Link
from genroutd.wire import WireError
from genroutd.wire.control import pack, unpack
from genroutd.wire.packet import IP, MESSAGE, Packet

MAX_SEARCHES = 1024
SEARCHES_A_SECOND = 2000
# Of those, searches for a stranger that only a passing packet has named. Anyone can forge one.
MAX_HEARSAY = 32
LEAST_WAIT = 0.25
LONGEST_WAIT = 2.0
# After each attempt, in units of the time that answers have lately taken. The last is repeated.
WAITS = (0.8, 0.8, 0.8, 0.8, 2, 4)
# Where nodes move, an idle destination's older address is looked up before use.
FRESH_IN_MOTION = 1.0
ANSWER_WEIGHT = 1 / 8
SLOWNESS_KEPT = 60.0  # After the last answer. No later one may come to show that it has passed.
LEAST_SEARCH = 3.0  # Before a destination is called unreachable.
LONGEST_SEARCH = 15.0  # While the mesh is converging, silence proves nothing.
DETAINED_FOR = 8.0  # The link may have become slow, which takes its round trip to learn.
LONGEST_CROSSING = 30.0  # The most that a datagram is thought to need to cross the mesh.


@dataclass
class _Search:
    timer: Timer
    began: float
    pattern: int
    for_packets: bool  # The host's, which will need a session in a private mesh.
    attempt: int = 0
    answered: bool = False
    out_of_step: bool = False  # It has answered, but from an epoch or trees that we do not share.
    detained_at: float = -inf
    troubled_at: float = -inf


Sent = tuple[Packet, Link | None]  # With its first hop.
MessageHandler = Callable[[int, tuple[Any, ...]], None]  # Given the source, and the message.


class ResolverEvents(Protocol):
    messages: Mapping[int, MessageHandler]

    def dispatch(self, kind: int, node_id: int, route: Route, payload: bytes) -> Sent | None: ...
    def handshake_for(self, node_id: int) -> bytes: ...
    def address_outdated(self, node_id: int) -> None: ...
    def search_ended(self, node_id: int) -> None: ...
    def unreachable(self, kind: int, payload: bytes) -> None: ...


class Resolver:
    def __init__(
        self,
        node: Node,
        views: Views,
        upkeep: Upkeep,
        directory: Directory,
        cache: AddressCache,
        events: ResolverEvents,
    ) -> None:
        self._events = events
        self._node = node
        self._views = views
        self._upkeep = upkeep
        self._directory = directory
        self._cache = cache
        self._searches: dict[int, _Search] = {}
        self._hearsay: set[int] = set()
        self._waiting: Waiting[int, tuple[int, bytes]] = Waiting(node.counters)  # With kinds.
        self._answer_time = 0.0
        self._slowness_timer = node.timer(self._forget_slowness)
        self._rate = Rate(SEARCHES_A_SECOND, MAX_SEARCHES)

    @property
    def crossing_time(self) -> float:
        return min(max(LEAST_WAIT, self._upkeep.crossing_time), LONGEST_CROSSING)

    @property
    def patience(self) -> float:
        """How long an answer from a converged mesh may take."""
        return max(LEAST_SEARCH, 3 * self.crossing_time, 4 * self._answer_time)

    def patience_with(self, destination: int) -> float:
        """A node whose address is known is most likely there, behind a slow link's queue."""
        if not self._cache.route(destination):
            return self.patience
        return self.patience + (LONGEST_CROSSING if self._upkeep.troubled else LONGEST_SEARCH)

    def send(self, destination: int, kind: int, payload: bytes) -> Sent | None:
        """Return None if it has to wait, for a look-up or a handshake."""
        route = self._cache.route(destination)
        if route is None and self._directory.recall(destination):
            route = self._cache.route(destination)
        if route is None or (kind != MESSAGE and self._is_doubtful(destination, route)):
            self._hold(destination, kind, payload)
            return None
        stale = self._cache.is_stale(destination, route)
        sent = self._events.dispatch(kind, destination, route, payload)
        if stale:
            self.search(destination)
        return sent

    def send_message(self, destination: int, *values: object) -> None:
        self.send(destination, MESSAGE, pack(*values))

    def search(self, destination: int, *, for_packets: bool = False, hearsay: bool = False) -> bool:
        """Find a node's current address. Return False if too many are being looked for."""
        if destination not in self._searches:
            node, hearsay = self._node, hearsay and not self._cache.address(destination)
            crowded = hearsay and len(self._hearsay) >= MAX_HEARSAY
            if crowded or len(self._searches) >= MAX_SEARCHES or not self._rate.allows(node.now):
                return False
            if hearsay:
                self._hearsay.add(destination)
            timer = node.timer(lambda: self._attempt(destination))
            pattern = node_pattern(destination)
            self._searches[destination] = _Search(timer, node.now, pattern, for_packets)
            self._attempt(destination)
        return True

    def may_answer(self, source: int) -> bool:
        """Tell whether a packet's source has a known address, or can be looked up now."""
        return bool(self._cache.address(source)) or self.search(source, hearsay=True)

    def _is_doubtful(self, destination: int, route: Route) -> bool:
        """Among moving nodes, a look-up costs less than the detours of an old address."""
        idle = self._upkeep.in_motion and self._cache.is_idle(destination)
        return idle and self._cache.is_stale(destination, route, FRESH_IN_MOTION)

    def _hold(self, destination: int, kind: int, payload: bytes) -> None:
        if not self._waiting.full and self.search(
            destination, for_packets=kind == IP, hearsay=kind == MESSAGE
        ):
            late = self._node.now > self._searches[destination].began + LEAST_SEARCH
            self._waiting.add(destination, (kind, payload), late=late)
        else:
            self._node.counters["dropped_lookup_queue_full"] += 1

    def _attempt(self, destination: int) -> None:
        node, search = self._node, self._searches[destination]
        spent = node.now - search.began
        if self._upkeep.troubled:
            search.troubled_at = node.now
        # Trouble comes and goes on a full link, so only the silence since the last means anything.
        quiet = min(spent, node.now - search.troubled_at)
        patience = self.patience + (LONGEST_CROSSING if search.out_of_step else 0)
        hopeless = quiet >= patience and node.now >= search.detained_at + DETAINED_FOR
        if hopeless or (spent >= patience and spent > LONGEST_SEARCH):
            self._give_up(destination)
            return
        if self._upkeep.forming and spent < LONGEST_SEARCH and search.attempt < len(WAITS):
            search.timer.at(node.now + LEAST_WAIT / 10)  # The question would only go astray.
            return
        if search.attempt:
            self._send_waiting(destination)  # An old address is better than none.
        found = self._cache.address(destination) if search.attempt == 0 else None
        if found and not found[0].living:
            self._events.address_outdated(destination)
        else:
            # A summary may hold another node's like pattern, so later attempts go everywhere.
            every = search.attempt > 1
            rides = search.for_packets and search.attempt < len(WAITS)
            handshake = self._events.handshake_for(destination) if rides else b""
            self._directory.ask(search.pattern, search.attempt, every=every, handshake=handshake)
        pace = min(
            max(LEAST_WAIT, 2 * self._answer_time) + 2 * node.timers.lag(node.now), LONGEST_WAIT
        )
        if self._upkeep.at_rest:  # Then silence on a busy node means a queue, not a loss.
            pace += node.timers.leisure(node.now)
        wait = WAITS[min(search.attempt, len(WAITS) - 1)] * pace
        if search.attempt >= len(WAITS):
            wait = max(wait, self.crossing_time / 4)
        left = patience - quiet
        search.timer.at(node.now + (min(wait, left + LEAST_WAIT / 10) if left > 0 else wait))
        search.attempt += 1

    def on_address(self, destination: int) -> None:
        if search := self._searches.get(destination):
            search.out_of_step = not self._cache.address(destination)
            self._use_address(destination)

    def _use_address(self, destination: int) -> None:
        search = self._searches.get(destination)
        route = search and self._cache.route(destination)
        if search and route:
            search.answered = True
            if search.attempt <= 2:  # A later answer says more of faults than of the mesh's pace.
                taken = self._node.now - search.began
                self._answer_time += (taken - self._answer_time) * ANSWER_WEIGHT
                if 2 * self._answer_time > LEAST_WAIT:
                    self._slowness_timer.at(self._node.now + SLOWNESS_KEPT)
            self._send_waiting(destination)
            if not self._cache.is_stale(destination, route):
                self._end(destination)

    def _forget_slowness(self) -> None:
        self._answer_time = 0.0

    def on_overheard(self, destination: int) -> None:
        if destination in self._searches:
            self._directory.recall(destination)

    def on_detained(self, pattern: int) -> None:
        for search in self._searches.values():
            if search.pattern == pattern:
                search.detained_at = self._node.now

    def _send_waiting(self, destination: int) -> None:
        if destination in self._waiting and (route := self._cache.route(destination)):
            for kind, payload in self._waiting.take(destination):
                self._events.dispatch(kind, destination, route, payload)

    def on_settled(self, view: View) -> None:
        """Questions may have been lost among the changing trees: ask again soon."""
        for destination in list(self._searches):
            waits = destination in self._waiting
            if waits and (not view.living or self._views.links_to(destination)):
                self._use_address(destination)  # It may be a neighbour, whose address we now have.
        for search in self._searches.values():
            if not view.living:  # An epoch may come and go between two attempts.
                search.troubled_at = self._node.now
            if self._node.now - search.began < LONGEST_SEARCH:
                search.attempt = min(search.attempt, 1)
                search.timer.by(self._node.now + LEAST_WAIT / 10)

    def _give_up(self, destination: int) -> None:
        search = self._searches[destination]
        if not search.answered:
            self._node.counters["lookups_failed"] += 1
            self._cache.forget(destination)
        failed, late = self._waiting.give_up(destination)
        self._end(destination)
        for kind, payload in failed:
            self._events.unreachable(kind, payload)
        for kind, payload in late:
            self._hold(destination, kind, payload)

    def _end(self, destination: int) -> None:
        self._searches.pop(destination).timer.stop()
        self._hearsay.discard(destination)
        self._events.search_ended(destination)

    def on_message(self, packet: Packet) -> None:
        values = unpack(packet.payload)
        if not values or type(values[0]) is not int:
            raise WireError("not a message")
        if handler := self._events.messages.get(values[0]):
            handler(packet.source, values)
        else:
            self._node.counters["items_ignored"] += 1
