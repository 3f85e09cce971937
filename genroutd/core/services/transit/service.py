"""The service of transit: its parts, and which of them hears of what."""

from collections.abc import Mapping

from genroutd.core.addresses.distance import Floats
from genroutd.core.addresses.scheme import Scores
from genroutd.core.base.rules import selects
from genroutd.core.convergence.views import View
from genroutd.core.neighbours.link import Link, Profile
from genroutd.core.neighbours.links import Handler
from genroutd.core.services.service import Parts, Service, add_biases
from genroutd.core.services.transit.pair_rules import PairRules, Surcharges
from genroutd.core.services.transit.policy import Policy
from genroutd.core.services.transit.power import power_toll
from genroutd.core.services.transit.tolls import SPARE, Toll, Tolls
from genroutd.wire.items import Item
from genroutd.wire.packet import Packet


class Transit(Service):
    def __init__(self, parts: Parts) -> None:
        node, links, scheme, views = parts.node, parts.links, parts.scheme, parts.views
        upkeep, flows = parts.upkeep, parts.flows
        self._node = node
        self.tolls = tolls = Tolls(links, scheme, views, upkeep, self._tolls_of, self._on_toll)
        self.policy = Policy(node, links, scheme, views, upkeep, tolls)
        self._rules = PairRules(
            node, links, scheme, views, flows, parts.chooser, parts.forwarder, tolls
        )
        self._surcharges = Surcharges(scheme, views, flows)

    def items(self) -> Mapping[int, Handler]:
        return {
            Item.TOLL: self.tolls.on_toll,
            Item.TURN: self._surcharges.on_pair_rule,
        }

    def reconfigured(self) -> None:
        self.policy.follow_settings()
        self.tolls.update()
        self._rules.follow_rules()

    def link_changed(self, link: Link) -> None:
        if link.ready:
            self.tolls.tell(link)
        else:
            self.tolls.forget(link)
        self._rules.follow_rules()

    def addresses_changed(self) -> None:
        self._rules.tell()

    def carries_freely(self) -> bool:
        return not (self.tolls.charged or self._node.settings.pair_transit)

    def adjust(self, link: Link, profile: Profile) -> Profile:
        return self.tolls.adjust(link, self.policy.refuse(profile))

    def bias(self, packet: Packet, scores: Scores) -> Floats | None:
        tolls, rules = self.tolls.bias(packet, scores), self._rules.bias(packet)
        return add_biases((tolls, rules, self._surcharges.bias(packet, scores)))

    def deters(self, incoming: Link | None, link: Link, source: int, destination: int) -> bool:
        first, last = source == self._node.id, link.neighbour.id == destination
        return self.tolls.deter(link, first=first, last=last) or self._rules.deters(incoming, link)

    def narrow(self, packet: Packet, view: View) -> bool:
        return self._rules.narrow(packet, view)

    def _tolls_of(self, link: Link) -> tuple[Toll, ...]:
        node = self._node
        ip = node.ip_of(link.neighbour.id)
        spare = any(selects(word, link.name, link.interface, ip) for word in node.settings.spare)
        of_rules = self._rules.toll_of(link)
        return self.policy.withhold(), power_toll(node, link), of_rules, Toll(link=SPARE * spare)

    def _on_toll(self) -> None:
        self.policy.stand()
