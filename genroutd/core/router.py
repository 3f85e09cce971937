"""The router: it connects the protocol's parts, and is all that a daemon or a simulator calls.

Hand it datagrams, packets and the time; after each batch call `advance`, carry out
`take_outputs`, and call `advance` again by `deadline`.
"""

from collections.abc import Sequence
from ipaddress import IPv6Address
from random import Random
from typing import Any

from genroutd.core.addresses.drift.scheme import Drift
from genroutd.core.addresses.lineage import Lineage
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.node import Node
from genroutd.core.base.outputs import Output
from genroutd.core.base.settings import SettingError, Settings
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.convergence.views import Views
from genroutd.core.describe import describe_address, describe_link
from genroutd.core.endpoint.clones import Clones
from genroutd.core.endpoint.ip_endpoint import IpEndpoint
from genroutd.core.endpoint.notices import Notices
from genroutd.core.endpoint.parking import Parking
from genroutd.core.endpoint.resolver import Resolver
from genroutd.core.endpoint.tracer import Tracer
from genroutd.core.forwarding.chooser import Chooser
from genroutd.core.forwarding.flows import Flows
from genroutd.core.forwarding.forwarder import Forwarder
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.lookup.directory import Directory
from genroutd.core.neighbours.links import Links
from genroutd.core.services.parts import Services, Transit


class Router:
    def __init__(
        self,
        node_id: int,
        settings: Settings,
        rng: Random,
        now: float,
        *,
        name: str = "",
        keys: Sequence[bytes] = (),
    ) -> None:
        """`rng` must differ on each start. The first of `keys` signs, and all of them verify."""
        self.node = node = Node(node_id, name, settings, rng, now)
        self.ip = node.ip
        self.counters = node.counters
        self.links = links = Links(node, keys)
        scheme: Scheme = Drift(node, links) if settings.scheme == "drift" else Lineage(node)
        self.scheme = scheme
        self.views = views = Views(node, links, scheme)
        self.upkeep = upkeep = Upkeep(node, links, scheme, views)
        self.directory = directory = Directory(node, links, scheme, views, upkeep)
        self.address_cache = cache = AddressCache(node, scheme, views)
        self.flows = flows = Flows(node, links, views, cache)
        self.chooser = chooser = Chooser(node, scheme, views, cache)
        self.forwarder = forwarder = Forwarder(node, links, chooser, flows)
        self.resolver = resolver = Resolver(node, views, upkeep, directory, cache, forwarder)
        self.endpoint = IpEndpoint(node, flows, forwarder, resolver)
        self._tracer = Tracer(node, views, chooser, forwarder, resolver)
        self._clones = Clones(node, links, views, directory)
        Notices(node, links, scheme, views, cache, chooser, forwarder, resolver)
        Parking(node, views, cache, chooser, forwarder, resolver)
        self.transit = Transit(node, links, scheme, views, upkeep, flows, chooser, forwarder)
        self.services = Services(
            node, links, views, upkeep, directory, cache, flows, forwarder, resolver, self.endpoint
        )

    def interface_up(
        self, name: str, now: float, *, address: str = "", peers: Sequence[str] = ()
    ) -> None:
        """`address` is ours there. With `peers`, hellos go to them and not to the group."""
        self.node.now = now
        self.links.discovery.add(name, address, peers)

    def interface_down(self, name: str, now: float) -> None:
        self.node.now = now
        self.links.interface_down(name)

    def set_interface_cost(self, name: str, cost: int | None, now: float) -> None:
        self.node.now = now
        self.links.set_interface_cost(name, cost)

    def receive_control(
        self, interface: str, sender: str, datagram: bytes, now: float, waited: float = 0.0
    ) -> None:
        """`waited` is how long the datagram lay in this host, which is no fault of its link."""
        self.node.now = now
        self.node.timers.note_lag(waited, now)
        self.links.receive((interface, sender), datagram, now - waited)

    def receive_data(self, interface: str, sender: str, datagram: bytes, now: float) -> None:
        self.node.now = now
        self.forwarder.receive(interface, sender, datagram)

    def send_packet(self, packet: bytes, now: float) -> None:
        self.node.now = now
        self.endpoint.send(packet)

    def trace(self, ip: IPv6Address, now: float) -> int:
        """Send a probe. A `Traced` output with the token returned here will follow."""
        self.node.now = now
        return self._tracer.trace(ip)

    def reconfigure(self, settings: Settings, keys: Sequence[bytes], now: float) -> None:
        for key, value in self.node.settings.shared().items():
            if getattr(settings, key) != value:
                raise SettingError(key, "cannot change while the daemon runs")
        self.node.now, self.node.settings = now, settings
        self.links.discovery.keys = tuple(keys)
        self.node.reconfigured()

    def leave(self, now: float) -> None:
        """Ask the neighbours to send no more transit. What is on its way is still forwarded."""
        self.node.now = now
        self.links.leave()

    def close(self, now: float) -> None:
        self.node.now = now
        self.links.close_all()

    def advance(self, now: float) -> None:
        self.node.now = now
        timers = self.node.timers
        timers.wake(now)
        while True:
            timers.run(now)
            self.upkeep.flush()
            if timers.deadline() > now:
                break
        self.links.flush()
        timers.sleep()

    def deadline(self) -> float:
        return self.node.timers.deadline()

    def take_outputs(self) -> list[Output]:
        outputs, self.node.outputs = self.node.outputs, []
        return outputs

    @property
    def converged(self) -> bool:
        return (
            self.upkeep.converged
            and self.directory.synced
            and self.services.synced
            and self.links.settled
        )

    def status(self) -> dict[str, Any]:
        view = self.views.current
        return {
            "ip": str(self.ip),
            "name": self.node.name,
            "scheme": self.node.settings.scheme,
            "epoch": view.label.number if view else 0,
            "epoch_tag": view.label.tag if view else None,
            "upkeep": "repair" if self.upkeep.repairing else "epochs",
            "converged": self.converged,
            "mesh_size": view.size if view else 1,
            "neighbours": len({link.neighbour.id for link in self.links.ready if link.in_trees}),
            "address": describe_address(view, self.scheme),
            "clones": self._clones.names(),
            "refused": self.links.handshakes.refusals(),
            "counters": dict(sorted(self.counters.items())),
        }

    def neighbours(self) -> list[dict[str, Any]]:
        return [describe_link(link, self.node) for link in self.links.ready if link.in_trees]
