"""Telling others of this node's new address (section 4.1)."""

from typing import Any

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.bounded import Cache, Rate
from genroutd.core.base.node import Node
from genroutd.core.convergence.views import View, Views
from genroutd.core.endpoint.outbox import Outbox
from genroutd.core.forwarding.chooser import Chooser
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.lookup.alarms import is_below
from genroutd.core.neighbours.link import Link
from genroutd.wire.control import fields, optional, pack
from genroutd.wire.items import Message
from genroutd.wire.packet import MESSAGE, PRUNED, RECOVERING, REDIRECTED, Packet

MAX_TOLD = 32
STREAM_PACKETS = 6  # Under repair, a node that has sent fewer is told only when it next sends.
CORRECTIONS_A_SECOND = 50
CORRECTION_GAP = 1.0  # Before one node is told the same again.
_MEMBER, _MEMBER_AT = 1, 4


class Notices:
    def __init__(
        self,
        node: Node,
        scheme: Scheme,
        views: Views,
        cache: AddressCache,
        chooser: Chooser,
        outbox: Outbox,
    ) -> None:
        self._node = node
        self._scheme = scheme
        self._views = views
        self._cache = cache
        self._chooser = chooser
        self._outbox = outbox
        self._old_neighbours: Cache[int, None] = Cache(MAX_TOLD)
        self._told: Cache[int, tuple[int, float]] = Cache(4 * MAX_TOLD)  # Which tag, and when.
        self._corrections = Rate(CORRECTIONS_A_SECOND, CORRECTIONS_A_SECOND)

    def tell(self, node_id: int, *, ask: bool = False) -> None:
        view, route = self._views.current, self._cache.route(node_id)
        if view and route:
            self._outbox.send_by(route, node_id, MESSAGE, self._notice(node_id, view, ask))

    def _notice(self, node_id: int, view: View, ask: bool) -> bytes:
        self._node.counters["notices_sent"] += 1
        self._told.put(node_id, (view.tag, self._node.now))
        return pack(Message.NOTICE, view.tag, view.own, ask, *[_MEMBER] * self._node.member)

    def on_settled(self, view: View) -> None:
        talking = self._cache.talking(STREAM_PACKETS if view.living else 1)[:MAX_TOLD]
        for node_id in dict.fromkeys([*talking, *self._old_neighbours]):
            if not any(
                w in view.neighbours and not w.suspect for w in self._views.links_to(node_id)
            ):
                self.tell(node_id)
        self._old_neighbours.clear()

    def on_departure(self, link: Link, view: View, address: Address) -> None:
        """We may be the one who moved, so register with the old neighbour, who then redirects."""
        if self._node.settings.roaming and not view.living:
            self.tell(link.neighbour.id)  # Our address has changed already.
        elif not view.living or is_below(view.own, address):
            self._old_neighbours.put(link.neighbour.id, None)

    def on_arrival(self, packet: Packet) -> None:
        """A packet whose route is not ours, or that had to be mended, shows an outdated address."""
        view, now = self._views.current, self._node.now
        if packet.kind == MESSAGE or view is None:
            return
        self._cache.touch(packet.source)
        astray = packet.flags & (REDIRECTED | (RECOVERING if view.joined_late else 0))
        if view.living and not astray:
            astray = packet.flags & PRUNED or not self._chooser.carries(packet, view.own)
        if astray:
            tag, when = self._told.get(packet.source, (None, now))
            if (tag != view.tag or now > when + CORRECTION_GAP) and self._corrections.allows(now):
                self._outbox.send(packet.source, MESSAGE, self._notice(packet.source, view, False))

    def on_notice(self, source: int, values: tuple[Any, ...]) -> bool:
        """Return whether its sender says that it is a member of a private mesh."""
        tag, address, asks = fields(values, (int, tuple, bool))
        self._cache.learn(source, tag, self._scheme.decode_address(address))
        if asks:
            self._cache.touch(source)
            self.tell(source)
        return optional(values, _MEMBER_AT) == _MEMBER
