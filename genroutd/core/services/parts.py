"""The services of one router, connected to its parts and to each other."""

from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.node import Node
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.convergence.views import Views
from genroutd.core.endpoint.ip_endpoint import IpEndpoint
from genroutd.core.endpoint.resolver import Resolver
from genroutd.core.forwarding.chooser import Chooser
from genroutd.core.forwarding.flows import Flows
from genroutd.core.forwarding.forwarder import Forwarder
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.lookup.directory import Directory
from genroutd.core.neighbours.links import Links
from genroutd.core.services.distance import Distances
from genroutd.core.services.gateways.announcements import Announcements
from genroutd.core.services.gateways.anycast import Anycast
from genroutd.core.services.gateways.checks import Checks
from genroutd.core.services.gateways.gateways import Gateways
from genroutd.core.services.gateways.routes import Routes
from genroutd.core.services.multicast import Multicast
from genroutd.core.services.pricing.pricing import Pricing
from genroutd.core.services.transit.backbone import Backbone
from genroutd.core.services.transit.pair_rules import PairRules, Surcharges
from genroutd.core.services.transit.policy import Policy
from genroutd.core.services.transit.power import Power
from genroutd.core.services.transit.tolls import Tolls


class Services:
    def __init__(
        self,
        node: Node,
        links: Links,
        views: Views,
        upkeep: Upkeep,
        directory: Directory,
        cache: AddressCache,
        flows: Flows,
        forwarder: Forwarder,
        resolver: Resolver,
        endpoint: IpEndpoint,
    ) -> None:
        guide = directory.guides[0]
        self.multicast = Multicast(node, links, upkeep, guide, flows, forwarder, endpoint)
        self.announcements = announcements = Announcements(node, links, views, upkeep, guide)
        self.routes = routes = Routes(node, upkeep, announcements)
        anycast = Anycast(node, views, directory, cache, resolver, announcements, routes)
        checks = Checks(node, resolver, routes, anycast)
        self.gateways = gateways = Gateways(node, endpoint, flows, routes, anycast, checks)
        self.distances = Distances(node, views, cache, resolver, routes, anycast, gateways)

    @property
    def synced(self) -> bool:
        return self.multicast.synced and self.announcements.synced


class Transit:
    def __init__(
        self,
        node: Node,
        links: Links,
        scheme: Scheme,
        views: Views,
        upkeep: Upkeep,
        flows: Flows,
        chooser: Chooser,
        forwarder: Forwarder,
    ) -> None:
        self.tolls = tolls = Tolls(links, scheme, views, upkeep, chooser)
        self.policy = Policy(node, links, scheme, views, upkeep, tolls)
        self.power = Power(node, views, upkeep, tolls)
        self.backbone = Backbone(node, links, tolls, self.power)
        self.pricing = Pricing(node, links, flows, forwarder)
        PairRules(node, links, scheme, views, flows, chooser, forwarder, tolls)
        Surcharges(links, scheme, views, flows, chooser)
