"""The service of prefixes: its parts, and which of them hears of what."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from genroutd.core.base.outputs import DistanceProgressed, RoutesChanged
from genroutd.core.base.prefixes import Prefix
from genroutd.core.convergence.views import View
from genroutd.core.endpoint.outbox import MessageHandler
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Handler
from genroutd.core.services.gateways.affinity import FlowAffinity
from genroutd.core.services.gateways.announcements import Announcements
from genroutd.core.services.gateways.anycast import Anycast
from genroutd.core.services.gateways.checks import Checks
from genroutd.core.services.gateways.distance import Distances
from genroutd.core.services.gateways.gateways import Gateways
from genroutd.core.services.gateways.proofs import Proofs
from genroutd.core.services.gateways.routes import Routes
from genroutd.core.services.service import Parts, Service
from genroutd.wire.items import Item, Message

if TYPE_CHECKING:
    from genroutd.core.members.certificate import Certificate


class Prefixes(Service):
    def __init__(self, parts: Parts) -> None:
        node, views, cache, outbox = parts.node, parts.views, parts.cache, parts.outbox
        directory, affinity = parts.directory, FlowAffinity(node, parts.flows)
        self._node = node
        proofs = Proofs(parts, self._on_proof)
        self.announcements = known = Announcements(
            node, parts.upkeep, directory.guides[0], proofs, self._on_counts
        )
        self.routes = routes = Routes(parts, known, proofs, self._on_routes)
        self._anycast = anycast = Anycast(parts, known, routes, self._on_holders)
        self._checks = checks = Checks(
            node, parts.searches, outbox, routes, anycast, affinity.slow_down
        )
        self.gateways = Gateways(
            node, parts.endpoint, parts.flows, routes, anycast, checks, affinity
        )
        self.distances = Distances(node, views, cache, outbox, routes, anycast, self.gateways)

    def announce(self, prefixes: frozenset[Prefix], now: float) -> None:
        self._node.set_time(now)
        self.routes.announce(prefixes)

    def items(self) -> Mapping[int, Handler]:
        return dict.fromkeys((Item.PREFIXES_BELOW, Item.PREFIXES_ABOVE), self.announcements.on_page)

    def messages(self) -> Mapping[int, MessageHandler]:
        return {Message.CHECK: self._checks.on_check, Message.HELD: self._checks.on_held}

    @property
    def synced(self) -> bool:
        return self.announcements.synced

    def reconfigured(self) -> None:
        self.routes.configure()
        self._anycast.on_routes()

    def link_changed(self, link: Link) -> None:
        if link.ready:
            self.announcements.review_all()
        else:
            self.announcements.link_went_down(link)

    def guides_moved(self) -> None:
        self.announcements.review_all()

    def view_settled(self, view: View) -> None:
        self.announcements.on_settled(view)
        self._anycast.on_settled(view)

    def members_changed(self) -> None:
        self._anycast.lose_lapsed()
        self.routes.proofs.doubt_lapsed()

    def search_ended(self, node_id: int) -> None:
        self.distances.search_ended(node_id)

    def claim(self, destination: bytes, packet: bytes) -> bool:
        return self.gateways.send(destination, packet)

    def rival_prefix(self, member: "Certificate", address: bytes) -> Prefix | None:
        guarded = self.gateways.guard_of(address)
        if guarded and not guarded.is_default and not self.gateways.matches(address):
            # Its site is silent, which does not make its addresses those of a wider prefix.
            wider = member.narrowest_grant(Prefix.host(address)) < guarded.length
            return guarded if wider else None
        return self.routes.rival_prefix(member, address)

    def _on_counts(self, prefixes: list[Prefix]) -> None:
        self.routes.on_news(prefixes)
        self._anycast.outdate(prefixes)

    def _on_proof(self, prefix: Prefix) -> None:
        self.announcements.review(prefix)
        self.routes.rebuild()

    def _on_routes(self) -> None:
        self._anycast.on_routes()
        self._checks.on_routes()
        self.gateways.on_routes()
        self._node.outputs.append(RoutesChanged())

    def _on_holders(self, prefix: Prefix) -> None:
        self.gateways.on_holders(prefix)
        self._node.outputs.append(DistanceProgressed())
