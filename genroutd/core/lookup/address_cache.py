"""A bounded cache of the addresses of the nodes that this one talks with."""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node, Signal
from genroutd.core.convergence.views import View, Views
from genroutd.core.neighbours.link import Link

MAX_CACHED = 1024
TRUSTED_FOR = 120.0


class Route(NamedTuple):
    view: View
    address: Address
    packed: bytes  # What packets carry.


@dataclass(slots=True)
class _Known:
    addresses: dict[int, Address] = field(default_factory=dict)  # By tag; the last two.
    route: Route | None = None
    learnt_at: float = 0.0
    used_at: float = -inf


class AddressCache:
    def __init__(self, node: Node, scheme: Scheme, views: Views) -> None:
        self._node = node
        self._scheme = scheme
        self._views = views
        self._known: Cache[int, _Known] = Cache(MAX_CACHED)
        self.heard_of: Signal[[int]] = Signal()
        self.readdressed: Signal[[int]] = Signal()
        views.departed.connect(self._on_departure)
        views.sealed.connect(self._release_views)

    def learn(self, node_id: int, tag: int, address: Address) -> None:
        known = self._known.get(node_id) or _Known()
        self._known.put(node_id, known)
        known.learnt_at = self._node.now
        if known.addresses.get(tag) != address:
            known.addresses[tag] = address
            if len(known.addresses) > 2:
                del known.addresses[next(iter(known.addresses))]
            known.route = None
            self.readdressed(node_id)
        self.heard_of(node_id)

    def forget(self, node_id: int) -> None:
        self._known.pop(node_id, None)
        self.readdressed(node_id)

    def address(self, node_id: int) -> tuple[View, Address] | None:
        """Return a node's address in the newest epoch that both it and we have."""
        current, known = self._views.current, self._known.get(node_id)
        for view in reversed(self._views.by_tag.values()):
            if view is current:
                for link, address in view.neighbours.items():
                    if link.neighbour.id == node_id and not link.suspect:
                        return view, address
            if known and view.label.tag in known.addresses:
                return view, known.addresses[view.label.tag]
            if view is current and node_id in view.permanent:
                return view, self._scheme.permanent_address(node_id, view.permanent[node_id])
        return None

    def route(self, node_id: int) -> Route | None:
        found = self.address(node_id)
        if found is None:
            return None
        known = self._known.get(node_id) or _Known(learnt_at=self._node.now)
        self._known.put(node_id, known)
        if known.route is None or known.route[:2] != found:
            view, address = found
            known.route = Route(view, address, self._scheme.route(view.own, address))
        return known.route

    def is_stale(self, node_id: int, route: Route) -> bool:
        views, known = self._views, self._known[node_id]
        if route.view is not views.current and route.view is not views.newest:
            return True
        learnt = route.view.label.tag in known.addresses  # Else it is a neighbour, or permanent.
        return learnt and self._node.now - known.learnt_at > TRUSTED_FOR

    def touch(self, node_id: int) -> None:
        if known := self._known.get(node_id):
            known.used_at = self._node.now

    def used_since(self, when: float) -> list[int]:
        """Return the nodes in conversation with this one, the latest first."""
        return [i for i, known in reversed(self._known.items()) if known.used_at >= when]

    def _release_views(self, _: View) -> None:
        """A route would keep its whole epoch in memory."""
        for known in self._known.values():
            if known.route and known.route.view.label.tag not in self._views.by_tag:
                known.route = None

    def _on_departure(self, link: Link, view: View, address: Address) -> None:
        known = self._known.get(link.neighbour.id)
        if known is None or view.label.tag not in known.addresses:
            self.learn(link.neighbour.id, view.label.tag, address)
