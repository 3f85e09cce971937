"""The services of one router, connected to its parts and to each other."""

from genroutd.core.directory import Directory
from genroutd.core.epochs import Epochs
from genroutd.core.flows import Flows
from genroutd.core.forwarder import Forwarder
from genroutd.core.host import Host
from genroutd.core.links import Links
from genroutd.core.locator import Locator
from genroutd.core.node import Node
from genroutd.core.peers import Peers
from genroutd.core.services.announcements import Announcements
from genroutd.core.services.anycast import Anycast
from genroutd.core.services.checks import Checks
from genroutd.core.services.distance import Distances
from genroutd.core.services.gateways import Gateways
from genroutd.core.services.multicast import Multicast
from genroutd.core.services.routes import Routes
from genroutd.core.views import Views


class Services:
    def __init__(
        self,
        node: Node,
        links: Links,
        views: Views,
        epochs: Epochs,
        directory: Directory,
        peers: Peers,
        flows: Flows,
        forwarder: Forwarder,
        locator: Locator,
        host: Host,
    ) -> None:
        guide = directory.guides[0]
        self.multicast = Multicast(node, links, epochs, guide, flows, forwarder, host)
        self.announcements = announcements = Announcements(node, links, views, epochs, guide)
        self.routes = routes = Routes(node, epochs, announcements)
        anycast = Anycast(node, views, directory, peers, locator, announcements, routes)
        checks = Checks(node, locator, routes, anycast)
        self.gateways = gateways = Gateways(node, host, flows, routes, anycast, checks)
        self.distances = Distances(node, views, peers, locator, routes, anycast, gateways)

    @property
    def calm(self) -> bool:
        return self.multicast.calm and self.announcements.calm
