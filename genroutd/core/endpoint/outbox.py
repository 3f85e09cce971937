"""The one way out to another node: find its address, agree keys with it, seal, and send.

What cannot go yet waits here, while one search works on all that its destination lacks. The first
look-up takes along what would otherwise need a journey of its own: a handshake in a private mesh,
and a small first packet in the clear.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.bounded import Rate, Waiting
from genroutd.core.base.node import Node
from genroutd.core.base.patterns import node_pattern
from genroutd.core.convergence.views import View, Views
from genroutd.core.endpoint.riders import Copies, Outgoing
from genroutd.core.forwarding.flows import Flows
from genroutd.core.forwarding.forwarder import Forwarder
from genroutd.core.forwarding.lanes import pinned
from genroutd.core.lookup.address_cache import AddressCache, Route
from genroutd.core.lookup.search import (
    LONGEST_CROSSING,
    LONGEST_SEARCH,
    MAX_SEARCHES,
    PATIENCE,
    Search,
    Searches,
)
from genroutd.core.neighbours.link import Link
from genroutd.wire import WireError
from genroutd.wire.control import pack, unpack
from genroutd.wire.packet import IP, MESSAGE, Packet

if TYPE_CHECKING:
    from genroutd.core.endpoint.sessions import Sessions

SEARCHES_A_SECOND = 2000
# Of those, searches for a stranger that only a passing packet has named. Anyone can forge one.
MAX_HEARSAY = 32
FRESH_IN_MOTION = 1.0  # Where nodes move, an idle destination's older address is looked up first.

Sent = tuple[Packet, Link | None]  # With its first hop.
MessageHandler = Callable[[int, tuple[Any, ...]], None]  # Given the source, and the message.


@dataclass(slots=True)
class _Pending:
    search: Search
    needs_address: bool = False
    riding: Outgoing | None = None


class OutboxEvents(Protocol):
    messages: Mapping[int, MessageHandler]

    def address_outdated(self, node_id: int) -> None: ...
    def search_ended(self, node_id: int) -> None: ...
    def unreachable(self, kind: int, payload: bytes) -> None: ...


class Outbox:
    def __init__(
        self,
        node: Node,
        scheme: Scheme,
        views: Views,
        searches: Searches,
        cache: AddressCache,
        flows: Flows,
        forwarder: Forwarder,
        sessions: "Sessions | None",
        events: OutboxEvents,
    ) -> None:
        self._events = events
        self._node = node
        self._route_budget = scheme.route_budget
        self._views = views
        self._searches = searches
        self._cache = cache
        self._flows = flows
        self._forwarder = forwarder
        self._sessions = sessions
        self._pending: dict[int, _Pending] = {}
        self._hearsay: set[int] = set()
        self._waiting: Waiting[int, Outgoing] = Waiting(node.counters)
        self._copies = Copies(node, self._send_held)
        self._rate = Rate(SEARCHES_A_SECOND, MAX_SEARCHES)

    def send(self, destination: int, kind: int, payload: bytes, path: bytes = b"") -> Sent | None:
        """Pin it to `path`, if any. Return None if it has to wait, for an address or for keys."""
        if self._node.aside or self._rides_with_answer(destination, kind, payload):
            return None
        route = self._route(destination, kind)
        if route is None or self._lacks_keys(destination, kind):
            self._hold(destination, kind, payload, needs_address=route is None)
            return None
        if self._cache.is_stale(destination, route.view):
            self.find(destination)
        return self.send_by(pinned(route, path, self._route_budget), destination, kind, payload)

    def send_by(
        self, route: Route, destination: int, kind: int, payload: bytes, sequence: int = 0
    ) -> Sent:
        if self._sessions and kind == IP:
            kind, payload = self._sessions.seal(destination, payload)
        sequence = sequence or self._flows.next_sequence()
        return self._forwarder.originate(kind, destination, route, payload, sequence)

    def send_message(self, destination: int, *values: object) -> None:
        self.send(destination, MESSAGE, pack(*values))

    def find(self, destination: int, *, hearsay: bool = False) -> bool:
        """Find a node's present address. Return False if too many are being looked for."""
        if pending := self._begin(destination, hearsay):
            pending.needs_address = True
        return bool(pending)

    def pursue(self, destination: int, *, hearsay: bool = False) -> bool:
        """The same for the handshake that `Sessions` is about to begin with it."""
        return bool(self._begin(destination, hearsay))

    def _rides_with_answer(self, destination: int, kind: int, payload: bytes) -> bool:
        directory = self._searches.directory
        if self._sessions or not directory.owes_answer(destination):
            return False
        reply = Outgoing(kind, payload, self._node.now, self._flows.next_sequence())
        if rides := reply.may_ride and directory.answer_with(destination, reply.as_rider()):
            self._copies.add(destination, reply)
        return rides

    def _route(self, destination: int, kind: int) -> Route | None:
        cache = self._cache
        route = cache.route(destination)
        if route is None and self._searches.directory.recall(destination):
            route = cache.route(destination)
        # Among moving nodes, a look-up costs less than the detours of an old address.
        moving = route and kind != MESSAGE and self._searches.upkeep.in_motion
        if route and moving and cache.is_idle(destination):
            return None if cache.is_stale(destination, route.view, FRESH_IN_MOTION) else route
        return route

    def _lacks_keys(self, destination: int, kind: int) -> bool:
        return bool(self._sessions and kind == IP and not self._sessions.can_send(destination))

    def _hold(self, destination: int, kind: int, payload: bytes, *, needs_address: bool) -> None:
        pending = not self._waiting.full and self._begin(destination, kind == MESSAGE)
        if not pending:
            self._node.counters["dropped_lookup_queue_full"] += 1
            return
        pending.needs_address |= needs_address
        held = Outgoing(kind, payload, self._node.now, self._flows.next_sequence())
        self._waiting.add(destination, held)
        if self._sessions and self._lacks_keys(destination, kind):
            self._sessions.open(destination)
        elif not (self._sessions or pending.riding or pending.search.tries) and held.may_ride:
            pending.riding = held

    def _begin(self, destination: int, hearsay: bool) -> _Pending | None:
        if destination not in self._pending:
            hearsay = hearsay and not self._cache.address(destination)
            crowded = hearsay and len(self._hearsay) >= MAX_HEARSAY
            if crowded or len(self._pending) >= MAX_SEARCHES:
                return None
            if not self._rate.allows(self._node.now):
                return None
            if hearsay:
                self._hearsay.add(destination)
            search = Search(
                self._searches,
                node_pattern(destination),
                attempt=partial(self._attempt, destination),
                failed=partial(self._give_up, destination),
            )
            self._pending[destination] = _Pending(search)
        return self._pending[destination]

    def _attempt(self, destination: int, search: Search) -> None:
        pending, sessions = self._pending[destination], self._sessions
        known = self._cache.address(destination)
        if known and sessions:
            sessions.initiate(destination)
        if search.tries:
            self._release(destination)  # An old address is better than none.
        if search.tries or not known or (pending.needs_address and known[0].living):
            riding = None if search.tries else pending.riding
            search.ask(
                handshake=sessions.first_message(destination) if sessions and not known else b"",
                packet=riding.as_rider() if riding else b"",
            )
        elif pending.needs_address:  # An older epoch's address still leads to the node.
            self._events.address_outdated(destination)

    def on_packet_taken(self, destination: int) -> None:
        if pending := self._pending.get(destination):
            for rider in self._waiting.take(destination, lambda held: held is pending.riding):
                self._copies.add(destination, rider)

    def on_address(self, destination: int) -> None:
        if pending := self._pending.get(destination):
            # The node is there. Keys may lie in a slow link's queue, and an address from an epoch
            # or trees that we do not share takes longer still to come right.
            known = self._cache.address(destination)
            pending.search.grace = LONGEST_SEARCH if known else LONGEST_CROSSING
            self._use_address(destination, pending)

    def on_overheard(self, destination: int) -> None:
        if destination in self._pending:
            self._searches.directory.recall(destination)

    def on_settled(self, view: View) -> None:
        """A destination may be a neighbour, or in an epoch, whose address we now understand."""
        for destination, pending in list(self._pending.items()):
            near = not view.living or self._views.links_to(destination)
            if near and destination in self._waiting:
                self._use_address(destination, pending)

    def _use_address(self, destination: int, pending: _Pending) -> None:
        if known := self._cache.address(destination):
            pending.needs_address &= self._cache.is_stale(destination, known[0])
            if self._sessions:
                self._sessions.initiate(destination)
            self.proceed(destination)

    def proceed(self, destination: int) -> None:
        """An address or keys have come. Send what can go, and end the search if that is all."""
        self._release(destination)
        pending = self._pending.get(destination)
        opening = self._sessions and self._sessions.is_opening(destination)
        if pending and not (pending.needs_address or opening or destination in self._waiting):
            self._end(destination)

    def _release(self, destination: int) -> None:
        def is_ready(held: Outgoing) -> bool:
            return not self._lacks_keys(destination, held.kind)

        if destination in self._waiting and self._cache.address(destination):
            for held in self._waiting.take(destination, is_ready):
                self._send_held(destination, held)

    def _send_held(self, destination: int, held: Outgoing) -> None:
        if route := self._cache.route(destination):
            self.send_by(route, destination, held.kind, held.payload, held.sequence)

    def _give_up(self, destination: int) -> None:
        search = self._pending[destination].search
        if not search.grace:
            self._node.counters["lookups_failed"] += 1
            self._cache.forget(destination)
        waiting = self._waiting.take(destination)
        self._end(destination)
        for kind, payload, since, _ in waiting:
            if since > search.began + PATIENCE:  # The silence may be from before its time.
                self.send(destination, kind, payload)
            else:
                self._events.unreachable(kind, payload)

    def _end(self, destination: int) -> None:
        self._pending.pop(destination).search.stop()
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
