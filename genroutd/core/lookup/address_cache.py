"""A bounded cache of the addresses of the nodes that this one talks with.

An address means something only beside our own of the same view, so several are kept for a node:
those of its last two epochs, and its newest living one. A neighbour's needs no entry, and nor does
a founder's permanent one. A `Route` is an address made ready for a packet's header.
"""

from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import NamedTuple, Protocol

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node
from genroutd.core.convergence.views import EPOCH_TAGS, View, Views
from genroutd.core.neighbours.link import Link
from genroutd.wire.packet import PINNED, WATERMARKED

MAX_CACHED = 1024
_UNDATED = EPOCH_TAGS  # The tag of a living address that a neighbour had when its link closed.
TRUSTED_FOR = 120.0  # An older address is looked up again when it is used.
PARTIAL_FOR = 3.0  # An address from other founders than ours leads by fewer, and longer, ways.
CONVERSATION = 3.0  # Seconds of silence that end one.
OVERTAKEN_FOR = 10.0  # After that, a higher tag may be false, and must not shut the true one out.
STREAM_GAP = 0.5  # The longest pause in a stream.
LONGEST_PAUSE = 30.0  # Of a flow that still counts as running.


class Route(NamedTuple):
    view: View
    address: Address
    packed: bytes  # What packets carry.
    steps: int = 0  # Of the path that it is pinned to, if any.

    @property
    def flags(self) -> int:
        return WATERMARKED * self.view.living | PINNED * bool(self.steps)

    @property
    def epoch(self) -> int:
        return 0 if self.view.living else self.view.tag


@dataclass(slots=True)
class _Known:
    addresses: dict[int, Address] = field(default_factory=dict)  # By tag; the last two.
    living: Address | None = None
    living_tag: int = 0
    living_at: float = -inf
    route: Route | None = None
    routed_from: int = 0  # The tag of our own address when `route` was made.
    learnt_at: float = 0.0
    used_at: float = -inf
    packets: int = 0  # In the present stream.
    began_at: float = -inf  # Of the present flow.


class CacheEvents(Protocol):
    def address_heard(self, node_id: int) -> None: ...
    def address_changed(self, node_id: int) -> None: ...


class AddressCache:
    def __init__(self, node: Node, scheme: Scheme, views: Views, events: CacheEvents) -> None:
        self._events = events
        self._node = node
        self._scheme = scheme
        self._views = views
        self._known: Cache[int, _Known] = Cache(MAX_CACHED)

    def learn(self, node_id: int, tag: int, address: Address) -> None:
        known = self._known.get(node_id) or _Known()
        self._known.put(node_id, known)
        known.learnt_at = self._node.now
        store = partial(_store_living, now=self._node.now) if tag >= EPOCH_TAGS else _store
        if store(known, tag, address):
            known.route = None
            self._events.address_changed(node_id)
        self._events.address_heard(node_id)

    def forget(self, node_id: int) -> None:
        self._known.pop(node_id, None)
        self._events.address_changed(node_id)

    def address(self, node_id: int) -> tuple[View, Address] | None:
        """Return a node's address in the best view that both it and we have."""
        views, known = self._views, self._known.get(node_id)
        for view in views.best_first():
            links = views.links_to(node_id) if view is views.current else ()
            heard = [
                (link.suspect, view.neighbours[link]) for link in links if link in view.neighbours
            ]
            for suspect, address in heard:
                if not suspect:
                    return view, address
            # A permanent address never goes stale, so a fuller one serves only in a conversation.
            fixed = view.living and node_id in view.permanent and known and self.is_idle(node_id)
            if known and not fixed and (address_known := _address_in(view, known)):
                return view, address_known
            if view is views.current and node_id in view.permanent:
                return view, self._scheme.permanent_address(node_id, view.permanent[node_id])
            if heard:
                return view, heard[0][1]
        return None

    def route(self, node_id: int) -> Route | None:
        found = self.address(node_id)
        if found is None:
            return None
        known = self._known.get(node_id) or _Known(learnt_at=self._node.now)
        self._known.put(node_id, known)
        view, address = found
        if known.route is None or known.route[:2] != found or known.routed_from != view.tag:
            known.route, known.routed_from = self.route_to(view, address), view.tag
        return known.route

    def route_to(self, view: View, address: Address) -> Route:
        return Route(view, address, self._scheme.route(self._views.table(view), address))

    def is_stale(self, node_id: int, view: View, living_for: float = TRUSTED_FOR) -> bool:
        """Judge its address in `view`. A living one is stale when `living_for` seconds old."""
        views, known = self._views, self._known.get(node_id)
        if view is not views.current and view is not views.newest:
            return True
        if known is None or any(not link.suspect for link in views.links_to(node_id)):
            return False
        age = self._node.now - known.learnt_at
        if view.living:
            if known.living is None or node_id in view.permanent:
                return False
            in_part = known.living.founders != view.own.founders
            return age > living_for or (in_part and age > PARTIAL_FOR)
        return view.tag in known.addresses and age > TRUSTED_FOR

    def is_idle(self, node_id: int) -> bool:
        """Tell whether a node has had no reason to send us its latest address."""
        return self._node.now - self._known[node_id].used_at > CONVERSATION

    def touch(self, node_id: int, packets: int = 1) -> None:
        if known := self._known.get(node_id):
            now = self._node.now
            pause, known.used_at = now - known.used_at, now
            known.packets = packets + (known.packets if pause < STREAM_GAP else 0)
            if pause > LONGEST_PAUSE:
                known.began_at = now

    def age(self, node_id: int) -> float:
        """Return the time since a node's address was last heard."""
        known = self._known.get(node_id)
        return self._node.now - known.learnt_at if known else inf

    def correspondents(self) -> list[int]:
        """Return the nodes with which a flow is running. A single exchange is none."""
        since = self._node.now - LONGEST_PAUSE
        return [
            node_id
            for node_id, known in reversed(self._known.items())
            if known.used_at > max(since, known.began_at + STREAM_GAP)
        ]

    def talking(self, least_packets: int) -> list[int]:
        """Return the nodes in conversation with this one, the latest first."""
        since = self._node.now - CONVERSATION
        return [
            node_id
            for node_id, known in reversed(self._known.items())
            if known.used_at >= since and known.packets >= least_packets
        ]

    def release_views(self) -> None:
        """A route would keep its whole epoch in memory."""
        for known in self._known.values():
            if known.route and known.route.view.tag not in self._views.by_tag:
                known.route = None

    def keep_departed(self, link: Link, view: View, address: Address) -> None:
        known = self._known.get(link.neighbour.id)
        if view.living:
            if known is None or known.learnt_at < link.keepalives.confirmed_until:
                self.learn(link.neighbour.id, _UNDATED, address)
        elif known is None or view.tag not in known.addresses:
            self.learn(link.neighbour.id, view.tag, address)


def _store(known: _Known, tag: int, address: Address) -> bool:
    """Return whether the address is news."""
    if known.addresses.get(tag) == address:
        return False
    known.addresses[tag] = address
    if len(known.addresses) > 2:
        del known.addresses[next(iter(known.addresses))]
    return True


def _store_living(known: _Known, tag: int, address: Address, now: float) -> bool:
    older = tag < known.living_tag and tag // EPOCH_TAGS == known.living_tag // EPOCH_TAGS
    if (older and now < known.living_at + OVERTAKEN_FOR) or not address.founders:
        return False
    known.living_at = now
    before, known.living, known.living_tag = known.living, address, tag
    return address != before


def _address_in(view: View, known: _Known) -> Address | None:
    if not view.living:
        return known.addresses.get(view.tag)
    address, ours = known.living, view.own.founders
    if address is None or address.founders == ours:
        return address
    # A chromosome from another founder than ours would lead anywhere. One in 256 has our mark.
    marks = zip(address.chromosomes, address.founders, ours, strict=False)
    shared = tuple(packed if theirs == own else None for packed, theirs, own in marks)
    usable = len(shared) - shared.count(None)
    ours_present = len(ours) - view.own.chromosomes.count(None)
    return Address(b"", shared, ours) if 4 * usable >= ours_present > 0 else None
