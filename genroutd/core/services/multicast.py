"""Multicast by patterns (section 3.1, point 7).

A packet climbs the first guide tree, and goes down wherever a child's summary holds its group's
pattern. A summary has one size however many groups it holds.
"""

from collections.abc import Iterable
from ipaddress import IPv6Address

from genroutd.core.base.bounded import Recent
from genroutd.core.base.node import Node, Signal
from genroutd.core.base.outputs import Deliver, SendData
from genroutd.core.base.patterns import pattern
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.endpoint.ip_endpoint import IpEndpoint
from genroutd.core.forwarding.flows import Flows
from genroutd.core.forwarding.forwarder import Forwarder
from genroutd.core.lookup.guides import Guide
from genroutd.core.lookup.holdings import Holdings
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.wire import WireError, ip
from genroutd.wire.items import Item
from genroutd.wire.packet import MAX_HOPS, MULTICAST, Packet

MAX_GROUPS = 8192
REMEMBERED_PACKETS = 4096
_LINK_SCOPE = 2
_HOP_BY_HOP, _ICMPV6 = b"\0", b"\x3a"
_LISTENER_REPORTS = (b"\x83", b"\x84", b"\x8f")  # RFC 2710 and RFC 3810.


def group_pattern(group: bytes) -> int:
    return pattern(b"g", group)


def is_carried(address: bytes) -> bool:
    """Whether an address is that of an IPv6 group whose scope is wider than one link."""
    return len(address) == 16 and address[0] == 0xFF and address[1] & 15 > _LINK_SCOPE


def _is_listener_report(packet: bytes) -> bool:
    return (packet[6:7], packet[40:41]) == (_HOP_BY_HOP, _ICMPV6) and (
        packet[48:49] in _LISTENER_REPORTS
    )


class Multicast:
    def __init__(
        self,
        node: Node,
        links: Links,
        upkeep: Upkeep,
        guide: Guide,
        flows: Flows,
        forwarder: Forwarder,
        endpoint: IpEndpoint,
    ) -> None:
        self._node = node
        self._upkeep = upkeep
        self._flows = flows
        self._tree = Holdings(node, guide, Item.GROUPS)
        links.handlers[Item.GROUPS] = self._tree.hear_summary
        links.went_down.connect(self._tree.link_changed)
        links.restated.connect(lambda link, _: self._tree.link_changed(link))
        self.reported: Signal[[]] = Signal()  # The host has joined or left a group.
        self.groups: frozenset[bytes] = frozenset()
        self._seen = Recent(REMEMBERED_PACKETS)
        forwarder.multicast.connect(self._receive)
        endpoint.services.append(self._send)

    @property
    def synced(self) -> bool:
        return self._tree.synced

    def listen(self, groups: Iterable[IPv6Address], now: float) -> None:
        """Be a member of these groups, and of no others."""
        node = self._node
        node.now = now
        wanted = sorted({group.packed for group in groups if is_carried(group.packed)})
        if len(wanted) > MAX_GROUPS:
            node.log("multicast", f"groups past the first {MAX_GROUPS} get nothing", warning=True)
        if (joined := frozenset(wanted[:MAX_GROUPS])) != self.groups:
            self.groups = joined
            self._tree.hold(frozenset(map(group_pattern, joined)))

    def _send(self, group: bytes, payload: bytes) -> bool:
        if len(group) != 16 or group[0] != 0xFF:
            return False
        node = self._node
        if _is_listener_report(payload):
            self.reported()
        elif is_carried(group):
            # The host gives its own members their copies.
            wanted, sequence = group_pattern(group), self._flows.next_sequence()
            packet = Packet(MULTICAST, 0, MAX_HOPS, 0, wanted, node.id, sequence, b"", b"", payload)
            node.counters["multicast_sent"] += 1
            self._seen.is_new(node.id << 32 | sequence)
            self._spread(packet, None)
        return True

    def _receive(self, link: Link, packet: Packet) -> None:
        node = self._node
        group = ip.destination_of(packet.payload)
        if group is None or not is_carried(group):
            raise WireError("not a packet for a group")
        # While a tree changes, its old and new links may form a ring.
        if not self._seen.is_new(packet.source << 32 | packet.sequence):
            node.counters["dropped_duplicate"] += 1
            return
        if group in self.groups:
            node.counters["multicast_delivered"] += 1
            node.outputs.append(Deliver(packet.payload))
        # A refusal of transit holds at once under repair, and else once an epoch has had time.
        if node.settings.transit or not (self._upkeep.repairing or self._upkeep.converged):
            self._spread(packet, link)

    def _spread(self, packet: Packet, sender: Link | None) -> None:
        node = self._node
        if packet.hops_left == 0:
            node.counters["dropped_hop_limit"] += 1
            return
        packet.hops_left -= 1
        ways = (*self._tree.toward(packet.destination), self._tree.guide.parent)
        onward = {link.neighbour: link for link in ways if link and link.ready}
        if sender:
            onward.pop(sender.neighbour, None)
        datagram = packet.encode()
        for link in onward.values():
            node.counters["multicast_transmissions"] += 1
            node.outputs.append(SendData(link.interface, link.address, datagram))
            link.note_traffic()
