"""The router: all that a daemon or a simulator calls. `wiring.py` connects its parts.

Hand it datagrams, packets and the time; after each batch call `advance`, carry out
`take_outputs`, and call `advance` again by `deadline`.
"""

from collections.abc import Mapping, Sequence
from ipaddress import IPv6Address
from random import Random
from typing import TYPE_CHECKING, Any

from genroutd.core.base.node import Node
from genroutd.core.base.outputs import Output
from genroutd.core.base.prefixes import Prefix
from genroutd.core.base.settings import SettingError, Settings
from genroutd.core.data_plane import DataPlane
from genroutd.core.describe import describe_address, describe_link
from genroutd.core.neighbours.rate import Told
from genroutd.core.services.access import Access
from genroutd.core.services.capacity.service import Capacity
from genroutd.core.services.direct.service import DirectLinks
from genroutd.core.services.gateways.service import Prefixes
from genroutd.core.services.multicast import Multicast
from genroutd.core.services.names.service import Names
from genroutd.core.services.pricing.pricing import Pricing
from genroutd.core.services.questions import Questions
from genroutd.core.services.transit.backbone import Backbone
from genroutd.core.services.transit.power import Power
from genroutd.core.services.transit.service import Transit
from genroutd.core.wiring import Wiring
from genroutd.wire.peering import Endpoint

if TYPE_CHECKING:
    from genroutd.core.members.authority import Membership
    from genroutd.core.services.statements import Statements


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
        membership: "Membership | None" = None,
    ) -> None:
        """`rng` must differ on each start. The first of `keys` signs, and all of them verify."""
        self.node = node = Node(node_id, name, settings, rng, now, member=bool(membership))
        self.ip = node.ip
        self.counters = node.counters
        self.wiring = wiring = Wiring(node, keys, membership)
        self.links, self.views, self.upkeep = wiring.links, wiring.views, wiring.upkeep
        self.directory, self.address_cache = wiring.directory, wiring.cache
        self.scheme, self.flows, self.tunnels = wiring.parts.scheme, wiring.flows, wiring.tunnels
        self.admission = wiring.admission
        self.transit = wiring.attach(Transit)
        self.power = wiring.attach(lambda parts: Power(parts, self.transit.tolls))
        self.backbone = wiring.attach(lambda parts: Backbone(parts, self.transit.tolls, self.power))
        self.pricing = wiring.attach(Pricing)
        wiring.attach(Capacity)
        self.direct = wiring.attach(DirectLinks)
        self.multicast = wiring.attach(Multicast)
        # Before the prefixes, since a default route must not take the nodes' IPv4 network.
        self.names = wiring.attach(lambda parts: Names(parts, self._prefixes_of))
        self.prefixes = wiring.attach(Prefixes)
        self.data_plane = DataPlane(node, wiring, lambda: self.names.claims.ipv4)
        self.roster, self.sessions = wiring.roster, wiring.sessions
        self.questions = wiring.attach(Questions)
        self.access = wiring.attach(lambda parts: Access(parts, self.questions))
        self.statements = self._attach_statements() if membership else None
        if self.roster and membership:
            self.roster.take_file(membership)

    def _attach_statements(self) -> "Statements":
        from genroutd.core.services.statements import Statements

        return self.wiring.attach(Statements)

    def take_membership(self, membership: "Membership", now: float) -> None:
        """Take another member file, for the same address in the same mesh."""
        assert self.roster
        if not self.roster.register.vouches_for(membership.certificate):
            raise SettingError("member_file", "this node does not know its authority; restart it")
        self.node.set_time(now)
        key = self.roster.own.key
        self.roster.take_file(membership)
        for link in list(self.links.ready) if self.roster.own.key != key else ():
            self.links.close(link, "this node has a new key")

    def set_date(self, date: float, now: float) -> None:
        """Give the seconds since 1970, by which certificates expire."""
        self.node.set_time(now)
        if self.roster:
            self.roster.set_date(date)

    def _prefixes_of(self, address: bytes) -> list[Prefix]:
        return self.prefixes.gateways.matches(address)

    def interface_up(
        self, name: str, now: float, *, address: str = "", shortcut: bool = False
    ) -> None:
        """`address` is ours there. A `shortcut` is treated as a direct link is."""
        self.node.set_time(now)
        self.links.discovery.add(name, address, shortcut=shortcut)

    def interface_down(self, name: str, now: float) -> None:
        self.node.set_time(now)
        self.links.interface_down(name)

    def set_interface_cost(self, name: str, cost: int | None, now: float) -> None:
        self.node.set_time(now)
        self.links.set_interface_cost(name, cost)

    def set_rates(
        self, interface: str, rates: Mapping[str, Told], now: float, *, is_radio: bool = False
    ) -> None:
        """Say what the host knows of rates there, by neighbour's address or with "" for all."""
        self.node.set_time(now)
        self.links.set_rates(interface, rates, is_radio=is_radio)

    def set_busy(self, interface: str, share: float, now: float) -> None:
        """Say how much of an interface's time is in use. It holds for two seconds."""
        self.node.set_time(now)
        self.links.set_busy(interface, share)

    def receive_control(
        self, interface: str, sender: str, datagram: bytes, now: float, waited: float = 0.0
    ) -> None:
        """`waited` is how long the datagram lay in this host, which is no fault of its link."""
        self.node.set_time(now)
        self.node.timers.note_lag(waited, now)
        self.links.receive((interface, sender), datagram, now - waited)

    def receive_from_peer(
        self, remote: Endpoint, local: str, datagram: bytes, now: float, waited: float = 0.0
    ) -> None:
        """The same for what came to the peers' port, at our address `local`."""
        self.node.set_time(now)
        self.node.timers.note_lag(waited, now)
        self.tunnels.receive(remote, local, datagram, now - waited)

    def receive_data(
        self, interface: str, sender: str, datagram: bytes, now: float, outer_class: int = 0
    ) -> None:
        self.data_plane.receive(interface, sender, datagram, now, outer_class)

    def send_packet(self, packet: bytes, now: float) -> None:
        self.data_plane.send(packet, now)

    def trace(self, ip: IPv6Address, now: float) -> int:
        """Send a trace. A `Traced` output with the token returned here will follow."""
        self.node.set_time(now)
        return self.wiring.tracer.trace(ip)

    def check_links(self, now: float) -> None:
        """Try every link now, both ways and with full packets. `checking_links` says when done."""
        self.node.set_time(now)
        self.links.check_all()

    @property
    def checking_links(self) -> bool:
        return any(link.data.pending for link in self.links.ready)

    def reconfigure(self, settings: Settings, keys: Sequence[bytes], now: float) -> None:
        for key, value in self.node.settings.shared().items():
            if getattr(settings, key) != value:
                raise SettingError(key, "cannot change while the daemon runs")
        self.node.set_time(now)
        before = self.node.settings
        self.node.configure(settings)
        if settings.roaming != before.roaming:
            # The neighbours' trees may run through this node, or lack it.
            for link in list(self.links.ready):
                self.links.close(link, "the setting roaming has changed")
        self.links.discovery.set_keys(keys)
        self.wiring.reconfigured()

    def leave(self, now: float) -> None:
        """Ask the neighbours to send no more transit. What is on its way is still forwarded."""
        self.node.set_time(now)
        self.links.leave()

    def close(self, now: float) -> None:
        self.node.set_time(now)
        self.links.close_all()

    def advance(self, now: float) -> None:
        self.node.set_time(now)
        timers = self.node.timers
        timers.wake(now)
        while True:
            timers.run(now)
            self.upkeep.flush()
            if timers.deadline() > now:
                break
        self.links.flush()
        timers.sleep()

    def prepare(self) -> None:
        """With the outputs carried out, do what a first packet would wait for. It is optional."""
        chooser, node = self.wiring.chooser, self.node
        if chooser.unprepared and not node.timers.is_busy(node.now) and self.upkeep.at_rest:
            chooser.prepare()

    def deadline(self) -> float:
        return self.node.timers.deadline()

    def take_outputs(self) -> list[Output]:
        return self.node.take_outputs()

    @property
    def converged(self) -> bool:
        return (
            self.upkeep.converged
            and self.links.settled
            and self.directory.synced
            and all(service.synced for service in self.wiring.services)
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
            "clones": self.wiring.clones.names(),
            "stands_aside": self.node.aside,
            "refused": self.links.handshakes.refusals(),
            "counters": dict(sorted(self.counters.items())),
        }

    def neighbours(self) -> list[dict[str, Any]]:
        return [describe_link(link, self.node) for link in self.links.ready if link.in_trees]
