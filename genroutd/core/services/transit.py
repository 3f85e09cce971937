"""The services that decide what a router carries for others, connected to its parts."""

from genroutd.core.chooser import Chooser
from genroutd.core.epochs import Epochs
from genroutd.core.flows import Flows
from genroutd.core.forwarder import Forwarder
from genroutd.core.links import Links
from genroutd.core.node import Node
from genroutd.core.scheme import Scheme
from genroutd.core.services.backbone import Backbone
from genroutd.core.services.policy import Policy
from genroutd.core.services.power import Power
from genroutd.core.services.pricing import Pricing
from genroutd.core.services.tolls import Tolls
from genroutd.core.services.turns import Surcharges, Turns
from genroutd.core.views import Views


class Transit:
    def __init__(
        self,
        node: Node,
        links: Links,
        scheme: Scheme,
        views: Views,
        epochs: Epochs,
        flows: Flows,
        chooser: Chooser,
        forwarder: Forwarder,
    ) -> None:
        self.tolls = tolls = Tolls(links, scheme, views, epochs, chooser)
        self.policy = Policy(node, links, scheme, views, epochs, tolls)
        self.power = Power(node, views, epochs, tolls)
        self.backbone = Backbone(node, links, tolls, self.power)
        self.pricing = Pricing(node, links, flows, forwarder)
        Turns(node, links, scheme, views, flows, chooser, forwarder, tolls)
        Surcharges(links, scheme, views, flows, chooser)
