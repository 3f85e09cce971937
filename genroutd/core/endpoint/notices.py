"""Telling others of this node's new address (section 4.1)."""

from typing import Any

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.bounded import Cache, Rate
from genroutd.core.base.node import Node
from genroutd.core.convergence.views import View, Views
from genroutd.core.endpoint.resolver import Resolver
from genroutd.core.forwarding.forwarder import Forwarder
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.neighbours.link import Link
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Message
from genroutd.wire.packet import MESSAGE, RECOVERING, REDIRECTED, Packet

CONVERSATION = 3.0  # Seconds of silence that end one. Other peers ask when they next have need.
MAX_TOLD = 32


class Notices:
    def __init__(
        self,
        node: Node,
        scheme: Scheme,
        views: Views,
        cache: AddressCache,
        forwarder: Forwarder,
        resolver: Resolver,
    ) -> None:
        self._node = node
        self._scheme = scheme
        self._views = views
        self._cache = cache
        self._forwarder = forwarder
        self._resolver = resolver
        self._old_neighbours: Cache[int, None] = Cache(MAX_TOLD)
        self._corrections = Rate(20, 20)
        resolver.handlers[Message.NOTICE] = self._on_notice
        resolver.outdated.connect(lambda node_id: self._tell(node_id, ask=True))
        forwarder.arrived.connect(self._on_arrival)
        views.settled.connect(self._on_settled)
        views.departed.connect(self._on_departure)

    def _tell(self, node_id: int, *, ask: bool = False) -> None:
        view, route = self._views.current, self._cache.route(node_id)
        if view and route:
            self._node.counters["notices_sent"] += 1
            notice = pack(Message.NOTICE, view.label.tag, view.own, ask)
            self._forwarder.originate(MESSAGE, node_id, route, notice)

    def _on_settled(self, view: View) -> None:
        talking = self._cache.used_since(self._node.now - CONVERSATION)[:MAX_TOLD]
        neighbours = {link.neighbour.id for link in view.neighbours}
        for node_id in dict.fromkeys([*talking, *self._old_neighbours]):
            if node_id not in neighbours:
                self._tell(node_id)
        self._old_neighbours.clear()

    def _on_departure(self, link: Link, _view: View, _address: Address) -> None:
        """We may be the one who moved, so register with the old neighbour, who then redirects."""
        if self._node.settings.roaming:
            self._tell(link.neighbour.id)  # Our address has changed already.
        else:
            self._old_neighbours.put(link.neighbour.id, None)

    def _on_arrival(self, packet: Packet) -> None:
        """A packet that had to be redirected, or to search for us, shows an outdated address."""
        view = self._views.current
        if packet.kind == MESSAGE or view is None:
            return
        self._cache.touch(packet.source)
        astray = packet.flags & (REDIRECTED | (RECOVERING if view.joined_late else 0))
        if astray and self._corrections.allows(self._node.now):
            self._resolver.send_message(
                packet.source, Message.NOTICE, view.label.tag, view.own, False
            )

    def _on_notice(self, source: int, values: tuple[Any, ...]) -> None:
        tag, address, asks = fields(values, (int, tuple, bool))
        self._cache.learn(source, tag, self._scheme.decode_address(address))
        if asks:
            self._cache.touch(source)
            self._tell(source)
