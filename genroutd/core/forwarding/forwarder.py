"""A packet's way through a node: receive, decode, decide, send."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from genroutd.core.base.bounded import Recent
from genroutd.core.base.identity import digest
from genroutd.core.base.node import Node, Signal
from genroutd.core.base.outputs import SendData
from genroutd.core.forwarding.chooser import Chooser
from genroutd.core.forwarding.flows import Decision, Flows, flow_key, with_epoch
from genroutd.core.lookup.address_cache import Route
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.core.neighbours.liveness import State
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item
from genroutd.wire.packet import (
    ASTRAY,
    IP,
    MAX_HOPS,
    MESSAGE,
    MULTICAST,
    NO_WATERMARK,
    SEGMENT,
    WATERMARKED,
    Packet,
    decode_packet,
)

REMEMBERED_DETOURS = 1024


def _state_of(packet: Packet) -> bytes:
    """Two copies of a packet that agree in this would go the same way from here."""
    return digest(replace(packet, hops_left=0).encode())


class Forwarder:
    def __init__(self, node: Node, links: Links, chooser: Chooser, flows: Flows) -> None:
        self._node = node
        self._links = links
        self._chooser = chooser
        self._flows = flows
        self.receivers: dict[int, Callable[[Packet], None]] = {}  # By kind, at the destination.
        self.arrived: Signal[[Packet]] = Signal()
        self.multicast: Signal[[Link, Packet]] = Signal()
        self.stranded: Signal[[Packet]] = Signal()
        # A data packet is about to go on: the link that brought it, its key then, its key now.
        self.relaying: Signal[[Link, bytes, bytes]] = Signal()
        self.incoming: Link | None = None  # Of the data packet that is being forwarded.
        self._incoming_key = b""
        self._detoured = Recent(REMEMBERED_DETOURS)
        self._resending = False
        self._hedged: set[Link] = set()  # With the packet that is being forwarded.
        links.handlers[Item.ROUTED] = self._on_routed
        links.suspected.connect(self._resend)
        links.went_down.connect(self._resend)
        chooser.blocked.connect(self._hedge)

    def receive(self, interface: str, sender: str, datagram: bytes) -> None:
        link = self._links.find(interface, sender)
        if link is None:
            self._node.counters["dropped_not_neighbour"] += 1
            return
        link.note_arrival(self._node.now)
        try:
            packet = decode_packet(datagram)
            if packet.kind == MESSAGE:
                raise WireError("a message outside the authenticated channel")
            if packet.kind == MULTICAST:
                self.multicast(link, packet)
                return
            self._take(packet, flow_key(datagram), link)
        except WireError:
            self._node.counters["dropped_malformed"] += 1

    def originate(
        self, kind: int, destination: int, route: Route, payload: bytes
    ) -> tuple[Packet, Link | None]:
        sequence = self._flows.next_sequence()
        packet = Packet(
            kind,
            route.flags,
            MAX_HOPS,
            route.epoch,
            destination,
            self._node.id,
            sequence,
            route.packed,
            b"",
            payload,
        )
        return packet, self._forward(packet)

    def resume(self, packet: Packet) -> None:
        """Forward a packet that has been waiting here."""
        try:
            self._forward(packet)
        except WireError:
            self._node.counters["dropped_malformed"] += 1

    def _on_routed(self, _: Link, item: tuple[Any, ...]) -> None:
        packet = decode_packet(fields(item, (bytes,))[0])
        if packet.kind != MESSAGE:
            raise WireError("data in the control channel")
        self._take(packet, b"", None)

    def _take(self, packet: Packet, key: bytes, incoming: Link | None) -> None:
        flags, route, flows = packet.flags, packet.route, self._flows
        repeatable = packet.kind in (IP, SEGMENT) and not flags & ASTRAY
        if packet.destination == self._node.id:
            self._deliver(packet)
            if repeatable:
                flows.make_room()
                flows.inbound.add(key)
            return
        if flags & ASTRAY and not self._detoured.is_new(_state_of(packet)):
            # A detour can be long, and links that repeat packets would multiply it at each hop.
            self._node.counters["dropped_duplicate"] += 1
            return
        self.incoming, self._incoming_key = incoming, key
        try:
            link = self._forward(packet)
        finally:
            self.incoming = None
        if link and repeatable and (packet.flags, packet.route) == (flags, route):
            flows.make_room()
            flows.transit[key] = Decision(link, with_epoch(key, packet.epoch))

    def _deliver(self, packet: Packet) -> None:
        counters = self._node.counters
        receiver = self.receivers.get(packet.kind)
        if receiver is None:
            counters["dropped_unknown_kind"] += 1
        # The pieces of a burst share one number, and TCP drops their repeats by itself.
        elif packet.kind == SEGMENT or self._flows.is_new(packet.source, packet.sequence):
            receiver(packet)
            self.arrived(packet)
        else:
            counters["dropped_duplicate"] += 1

    def _forward(self, packet: Packet) -> Link | None:
        if packet.hops_left == 0:
            self._node.counters["dropped_hop_limit"] += 1
            return None
        packet.hops_left -= 1
        self._hedged.clear()
        link = self._chooser.choose(packet)
        if (self.incoming, link) in self._flows.barred:
            self._node.counters["dropped_by_policy"] += 1
            return None
        if link is None:
            self.stranded(packet)
        else:
            self._send(packet, link, keep=True)
        return link

    def _send(self, packet: Packet, link: Link, *, keep: bool) -> None:
        datagram = packet.encode()
        kept = datagram if keep else None
        if packet.kind == MESSAGE:
            send = link.send_once if link.state >= State.STALLED else link.send
            send(pack(Item.ROUTED, datagram))
            link.note_traffic(kept, 0)
        else:
            self._node.outputs.append(SendData(link.interface, link.address, datagram))
            key = flow_key(datagram)
            if self.incoming:
                self.relaying(self.incoming, self._incoming_key, key)
            self._flows.carried(key, link, 1, len(datagram), self._node.now, kept)

    def _hedge(self, packet: Packet, suspect: Link) -> None:
        """A suspect link may only be slow, and the only way. The destination drops a repeat."""
        if not self._resending and suspect not in self._hedged:
            self._hedged.add(suspect)
            self._node.counters["packets_hedged"] += 1
            self._send(packet, suspect, keep=False)

    def _resend(self, link: Link) -> None:
        """Send another way whatever went onto a link since it was last known to work."""
        self._resending = True
        for datagram in link.take_kept():
            self._node.counters["packets_resent"] += 1
            # The data path keeps datagrams that it has not decoded.
            with contextlib.suppress(WireError):
                packet = decode_packet(datagram)
                if packet.flags & WATERMARKED:  # It bears our own distance.
                    packet.watermark = min(packet.watermark + 1, NO_WATERMARK)
                self.resume(packet)
        self._resending = False
