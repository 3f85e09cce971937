"""A packet's way through a node: receive, decode, decide, send.

Only a flow's first packet comes here. If the choice for it depended on its header alone, and left
that as it was, it goes into `Flows` for the data path to repeat. When a link falls under
suspicion, the packets that it has not confirmed are forwarded again, and the destination drops
whichever copy comes second.
"""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from math import inf
from typing import Any, Protocol

from genroutd.core.base.bounded import Cache, Rate, Recent
from genroutd.core.base.identity import digest
from genroutd.core.base.node import Node
from genroutd.core.forwarding.chooser import Chooser
from genroutd.core.forwarding.flows import Decision, Flows, flow_key, with_stamp
from genroutd.core.lookup.address_cache import Route
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.core.neighbours.liveness import State
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item, is_notice
from genroutd.wire.packet import (
    ASTRAY,
    FRAGMENT,
    MAGIC,
    MAX_HOPS,
    MESSAGE,
    NO_WATERMARK,
    RECOVERING,
    SEALED,
    SEGMENT,
    SIZE_PROBE,
    TALLY,
    UNICAST,
    WATERMARKED,
    Packet,
    decode_packet,
)
from genroutd.wire.traffic_class import MARKED, take_mark

REMEMBERED_DETOURS = 1024
REMEMBERED_MESSAGES = 128
# A search can take a packet over a hundred links, and anyone can forge data on a link. So each link
# has its own budget of packets that may search, which suffices for the moments that a repair takes.
SEARCHERS_A_SECOND, SEARCHERS_AT_ONCE = 10, 128
BUDGETS_KEPT = 256
_SIZE_PROBE, _FRAGMENT, _TALLY = (MAGIC + bytes([kind]) for kind in (SIZE_PROBE, FRAGMENT, TALLY))


def _state_of(packet: Packet) -> bytes:
    """Two copies of a packet that agree in this would go the same way from here."""
    return digest(replace(packet, hops_left=0).encode())


class ForwarderEvents(Protocol):
    receivers: Mapping[int, Callable[[Packet], None]]  # By kind, at a packet's destination.
    carriers: Mapping[int, Callable[[Link, Packet], None]]  # Of kinds that find their own way.

    def arrived(self, packet: Packet) -> None: ...
    def stranded(self, packet: Packet) -> None: ...
    def relaying(self, incoming: Link, key_in: bytes, key_out: bytes) -> None: ...


class Forwarder:
    def __init__(
        self, node: Node, links: Links, chooser: Chooser, flows: Flows, events: ForwarderEvents
    ) -> None:
        self._events = events
        self._node = node
        self._links = links
        self._chooser = chooser
        self._flows = flows
        self.incoming: Link | None = None  # Of the data packet that is being forwarded.
        self._incoming_key = b""
        self._detoured = Recent(REMEMBERED_DETOURS)
        self._crossing: Cache[tuple[int, bytes], float] = Cache(REMEMBERED_MESSAGES)
        self._budgets: Cache[int, Rate] = Cache(BUDGETS_KEPT)  # By the link's cookie.
        self._resending = False
        self._hedged: set[Link] = set()  # With the packet that is being forwarded.

    def receive(
        self, interface: str, sender: str, datagram: bytes, outer_class: int, waited: float
    ) -> None:
        link = self._links.find(interface, sender)
        if link is None:
            self._node.counters["dropped_not_neighbour"] += 1
            return
        try:
            if datagram.startswith(_SIZE_PROBE):
                link.data.on_probe(datagram)
                return
            if datagram.startswith(_TALLY):
                link.gauge.on_tally(datagram, self._node.now - waited)
                return
            link.note_arrival(self._node.now, 1, len(datagram), len(datagram))
            if not datagram.startswith(_FRAGMENT):
                self.unwrap(link, datagram, outer_class)
            elif whole := link.fragments.join(datagram, outer_class):
                self.unwrap(link, *whole)
        except WireError:
            self._node.counters["dropped_malformed"] += 1

    def unwrap(self, link: Link, datagram: bytes, outer_class: int) -> None:
        if outer_class & MARKED:
            marked = bytearray(datagram)
            if not take_mark(marked, outer_class):
                self._node.counters["dropped_congested"] += 1
                return
            datagram = bytes(marked)
        try:
            packet = decode_packet(datagram)
            if packet.kind == MESSAGE:
                raise WireError("a message outside the authenticated channel")
            if carrier := self._events.carriers.get(packet.kind):
                carrier(link, packet)
            else:
                self._take(packet, flow_key(datagram), link)
        except WireError as error:
            self._node.counters[error.counter] += 1

    def originate(
        self, kind: int, destination: int, route: Route, payload: bytes, sequence: int
    ) -> tuple[Packet, Link | None]:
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
            route.steps or NO_WATERMARK,
        )
        return packet, self._forward(packet)

    def resume(self, packet: Packet) -> None:
        """Forward a packet that has been waiting here."""
        try:
            self._forward(packet)
        except WireError:
            self._node.counters["dropped_malformed"] += 1

    def on_routed(self, _: Link, item: tuple[Any, ...]) -> None:
        packet = decode_packet(fields(item, (bytes,))[0])
        if packet.kind != MESSAGE:
            raise WireError("data in the control channel")
        self._take(packet, b"", None)

    def _take(self, packet: Packet, key: bytes, incoming: Link | None) -> None:
        flags, route, flows = packet.flags, packet.route, self._flows
        repeatable = packet.kind in UNICAST and not flags & ASTRAY
        if packet.destination == self._node.id:
            sealed = packet.kind & SEALED
            if self._deliver(packet) and repeatable:
                flows.add_inbound(key, route, sealed)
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
            flows.add_transit(key, route, Decision(link, with_stamp(key, packet.stamp), incoming))

    def _deliver(self, packet: Packet) -> bool:
        """Return whether it was taken. A receiver refuses it by raising `WireError`."""
        receiver = self._events.receivers.get(packet.kind)
        # The pieces of a burst share one number, and TCP drops their repeats. So does a session.
        checked = packet.kind == SEGMENT or packet.kind & SEALED
        if receiver is None:
            self._node.counters["dropped_unknown_kind"] += 1
        elif checked or self._flows.is_new(packet.source, packet.sequence):
            receiver(packet)
            self._events.arrived(packet)
            return True
        else:
            self._node.counters["dropped_duplicate"] += 1
        return False

    def _forward(self, packet: Packet) -> Link | None:
        if packet.hops_left == 0:
            self._node.counters["dropped_hop_limit"] += 1
            return None
        packet.hops_left -= 1
        self._hedged.clear()
        may_go_on = not packet.flags & RECOVERING or self.may_search(packet)
        link = self._chooser.choose(packet, self.incoming) if may_go_on else None
        if (self.incoming, link) in self._flows.barred:
            self._node.counters["dropped_by_policy"] += 1
            return None
        if link is None:
            self._events.stranded(packet)
        else:
            self._send(packet, link, keep=True)
        return link

    def may_search(self, packet: Packet) -> bool:
        if packet.kind == MESSAGE:
            # Under repair a notice is only a hint, and a look-up follows it.
            return not (packet.flags & WATERMARKED and is_notice(packet.payload))
        if self.incoming is None:
            return True
        budget = self._budgets.get(self.incoming.cookie)
        budget = budget or Rate(SEARCHERS_A_SECOND, SEARCHERS_AT_ONCE)
        self._budgets.put(self.incoming.cookie, budget)
        return budget.allows(self._node.now)

    def _send(self, packet: Packet, link: Link, *, keep: bool) -> None:
        datagram = packet.encode()
        copies = (datagram,) if keep else ()
        if packet.kind == MESSAGE:
            if self._node.member and self._is_still_crossing(packet, link):
                self._node.counters["dropped_duplicate"] += 1
                return
            send = link.send_once if link.state >= State.STALLED else link.send
            send(pack(Item.ROUTED, datagram))
            link.keepalives.note_traffic(copies, 0)
        else:
            link.send_data(datagram)
            key = flow_key(datagram)
            if self.incoming:
                self._events.relaying(self.incoming, self._incoming_key, key)
            self._flows.carried(key, link, 1, len(datagram), self._node.now, copies)

    def _is_still_crossing(self, message: Packet, link: Link) -> bool:
        """The ends cannot know of a slow link's queue, and their repeats would only deepen it."""
        if not link.meter.rough_rtt_ms:
            return False
        key, now = (link.cookie, _state_of(replace(message, sequence=0))), self._node.now
        if now < self._crossing.get(key, -inf) + link.meter.timeout:
            return True
        self._crossing.put(key, now)
        return False

    def hedge(self, packet: Packet, suspect: Link) -> None:
        """A suspect link may only be slow, and the only way. The destination drops a repeat."""
        if not self._resending and suspect not in self._hedged:
            self._hedged.add(suspect)
            self._node.counters["packets_hedged"] += 1
            self._send(packet, suspect, keep=False)

    def resend(self, link: Link) -> None:
        """Send another way whatever went onto a link since it was last known to work."""
        self.resend_datagrams(link.keepalives.take_kept())

    def resend_datagrams(self, datagrams: list[bytes]) -> None:
        self._resending = True
        for datagram in datagrams:
            self._node.counters["packets_resent"] += 1
            # The data path keeps datagrams that it has not decoded.
            with contextlib.suppress(WireError):
                packet = decode_packet(datagram)
                if packet.flags & WATERMARKED:  # It bears our own distance.
                    packet.watermark = min(packet.watermark + 1, NO_WATERMARK)
                self.resume(packet)
        self._resending = False
