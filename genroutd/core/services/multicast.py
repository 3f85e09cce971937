"""Multicast by patterns (section 3.1, point 7).

A packet climbs the first guide tree, and goes down wherever a child's summary holds its group's
pattern. A summary has one size however many groups it holds.

Between members each link encrypts it anew, so there is no group key to change when one is revoked.
Since the members on the way can read it, its source also signs it, and listeners check that.
They also check its number, so that nobody can send it to them twice.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from ipaddress import IPv6Address

from genroutd.core.base.bounded import Recent
from genroutd.core.base.identity import digest
from genroutd.core.base.outputs import Deliver, GroupsReported
from genroutd.core.base.patterns import pattern
from genroutd.core.lookup.holdings import Holdings
from genroutd.core.members.certificate import SIGNATURE_SIZE, Certificate
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Handler
from genroutd.core.services.service import Parts, Service
from genroutd.wire import ClearError, WireError, ip, traffic_class
from genroutd.wire.control import pack
from genroutd.wire.items import Item
from genroutd.wire.packet import MAX_HOPS, MULTICAST, SEALED_MULTICAST, Packet

MAX_GROUPS = 8192
REMEMBERED_PACKETS = 4096
UNSIGNED = bytes(SIGNATURE_SIZE)  # Has come by a node that is no member yet.
_NAME_SIZE = 16
_LINK_SCOPE = 2
_HOP_BY_HOP, _ROUTER_ALERT_SIZE = 0, 8
_ICMPV6 = bytes([ip.ICMPV6])
_LISTENER_REPORTS = (b"\x83", b"\x84", b"\x8f")  # RFC 2710 and RFC 3810.


def group_pattern(group: bytes) -> int:
    return pattern(b"g", group)


def is_carried(address: bytes) -> bool:
    """Whether an address is that of an IPv6 group whose scope is wider than one link."""
    return len(address) == 16 and address[0] == ip.MULTICAST and address[1] & 15 > _LINK_SCOPE


def _is_listener_report(packet: bytes) -> bool:
    payload = packet[ip.V6_HEADER : ip.V6_HEADER + _ROUTER_ALERT_SIZE + 1]
    return (
        payload[:1] == _ICMPV6
        and packet[ip.V6_NEXT_HEADER] == _HOP_BY_HOP
        and payload[_ROUTER_ALERT_SIZE:] in _LISTENER_REPORTS
    )


def _signed_part(packet: Packet) -> bytes:
    """All but the traffic class, which queues may mark."""
    inner = packet.payload
    without_class = bytes([inner[0] & 0xF0, inner[1] & 0x0F]) + inner[2:]
    return _context(packet) + without_class


def _context(packet: Packet) -> bytes:
    return pack(packet.destination, packet.source, packet.sequence)


class Multicast(Service):
    def __init__(self, parts: Parts) -> None:
        self._node = parts.node
        self._upkeep = parts.upkeep
        self._links = parts.links
        self._flows = parts.flows
        self._admission = parts.admission
        self._roster = parts.roster
        self._sessions = parts.sessions
        self._tree = Holdings(parts.node, parts.directory.guides[0], Item.GROUPS)
        self.groups: frozenset[bytes] = frozenset()
        self._seen = Recent(REMEMBERED_PACKETS)

    @property
    def synced(self) -> bool:
        return self._tree.synced

    def items(self) -> Mapping[int, Handler]:
        return {Item.GROUPS: self._tree.hear_summary}

    def packets(self) -> Mapping[int, Callable[[Link, Packet], None]]:
        return {MULTICAST: self._on_clear, SEALED_MULTICAST: self._on_sealed}

    def link_changed(self, link: Link) -> None:
        self._tree.link_changed(link)

    def guides_moved(self) -> None:
        self._tree.follow_guide()

    def listen(self, groups: Iterable[IPv6Address], now: float) -> None:
        """Be a member of these groups, and of no others."""
        node = self._node
        node.set_time(now)
        wanted = sorted({group.packed for group in groups if is_carried(group.packed)})
        if len(wanted) > MAX_GROUPS:
            node.log("multicast", f"groups past the first {MAX_GROUPS} get nothing", warning=True)
        if (joined := frozenset(wanted[:MAX_GROUPS])) != self.groups:
            self.groups = joined
            self._tree.hold(frozenset(map(group_pattern, joined)))

    def claim(self, destination: bytes, packet: bytes) -> bool:
        if len(destination) != 16 or destination[0] != ip.MULTICAST:
            return False
        node = self._node
        if _is_listener_report(packet):
            node.outputs.append(GroupsReported())
        elif is_carried(destination):
            # The host gives its own members their copies.
            wanted, sessions = group_pattern(destination), self._sessions
            sequence = sessions.numbering.take_next() if sessions else self._flows.next_sequence()
            node.counters["multicast_sent"] += 1
            sent = Packet(MULTICAST, 0, MAX_HOPS, 0, wanted, node.id, sequence, b"", b"", packet)
            signed = self._roster.sign_multicast(_signed_part(sent)) if self._roster else UNSIGNED
            self._is_new(sent, signed)
            self._spread(sent, signed, None)
        return True

    def _on_clear(self, link: Link, packet: Packet) -> None:
        if link.member:
            raise ClearError("multicast in the clear")
        self._receive(link, packet, UNSIGNED)

    def _on_sealed(self, link: Link, packet: Packet) -> None:
        plain = bytearray(self._links.unseal(link, packet.payload[1:], _context(packet)))
        if not traffic_class.mark_packet(plain, SIGNATURE_SIZE, packet.payload[0]):
            raise WireError("a congestion mark that no queue could have made")
        opened = replace(packet, kind=MULTICAST, payload=bytes(plain[SIGNATURE_SIZE:]))
        self._receive(link, opened, bytes(plain[:SIGNATURE_SIZE]))

    def _receive(self, link: Link, packet: Packet, signature: bytes) -> None:
        node = self._node
        group = ip.destination_of(packet.payload)
        if group is None or not is_carried(group):
            raise WireError("not a packet for a group")
        # While a tree changes, its old and new links may form a ring.
        if not self._is_new(packet, signature):
            node.counters["dropped_duplicate"] += 1
            return
        if group in self.groups:
            self._check(packet, signature)
        # A refusal of transit holds at once under repair, and else once an epoch has had time.
        if node.settings.transit or not (self._upkeep.repairing or self._upkeep.converged):
            self._spread(packet, signature, link)

    def _is_new(self, packet: Packet, signature: bytes) -> bool:
        """Forwarders check no signature, so a forgery must not pass for the true packet's twin."""
        if self._roster and self._roster.strict:
            return self._seen.is_new(digest(signature + _signed_part(packet), _NAME_SIZE))
        return self._seen.is_new(packet.source << 32 | packet.sequence)

    def _check(self, packet: Packet, signature: bytes) -> None:
        roster, sessions = self._roster, self._sessions
        if not (roster and roster.strict and sessions):
            self._deliver(packet)
            return

        def allows(member: Certificate) -> bool:
            return (
                sessions.numbering.is_in_reach(packet.source, packet.sequence)
                and roster.is_multicast_of(member, _signed_part(packet), signature)
                and self._admission.admits_source(member, packet.payload[ip.V6_SOURCE])
            )

        def deliver_once() -> None:
            if sessions.numbering.is_new(packet.source, packet.sequence):
                self._deliver(packet)
            else:
                self._node.counters["dropped_replayed"] += 1

        sessions.vouch(packet.source, allows, deliver_once, asked=False)

    def _deliver(self, packet: Packet) -> None:
        self._node.counters["multicast_delivered"] += 1
        self._node.outputs.append(Deliver(packet.payload))

    def _spread(self, packet: Packet, signature: bytes, sender: Link | None) -> None:
        node = self._node
        if packet.hops_left == 0:
            node.counters["dropped_hop_limit"] += 1
            return
        packet.hops_left -= 1
        ways = (*self._tree.toward(packet.destination), self._tree.guide.parent)
        onward = {link.neighbour: link for link in ways if link and link.ready}
        if sender:
            onward.pop(sender.neighbour, None)
        for link in onward.values():
            node.counters["multicast_transmissions"] += 1
            sent = packet
            if link.cipher:
                sealed = link.cipher.seal(signature + packet.payload, _context(packet))
                its_class = bytes([traffic_class.of_packet(packet.payload)])
                sent = replace(packet, kind=SEALED_MULTICAST, payload=its_class + sealed)
            link.send_data(sent.encode())
            link.keepalives.note_traffic()
