"""Where the host's IP packets enter and leave the mesh."""

from collections.abc import Callable
from dataclasses import replace

from genroutd.core.base.bounded import Rate
from genroutd.core.base.node import Node
from genroutd.core.base.outputs import Deliver, DeliverSegment
from genroutd.core.endpoint.resolver import Resolver
from genroutd.core.forwarding.flows import Flows, Outbound, flow_key
from genroutd.core.forwarding.forwarder import Forwarder
from genroutd.wire import WireError, ip
from genroutd.wire.packet import ASTRAY, IP, SEGMENT, Packet

ERRORS_A_SECOND = 100


class IpEndpoint:
    def __init__(self, node: Node, flows: Flows, forwarder: Forwarder, resolver: Resolver) -> None:
        self._node = node
        self._flows = flows
        self._resolver = resolver
        self._errors = Rate(ERRORS_A_SECOND, ERRORS_A_SECOND)
        # Each is shown a packet's destination and the packet, and says whether it has taken it.
        self.services: list[Callable[[bytes, bytes], bool]] = []
        forwarder.receivers[IP] = self._deliver
        forwarder.receivers[SEGMENT] = self._deliver_segment
        resolver.unreachable.connect(self._on_unreachable)

    def send(self, packet: bytes) -> None:
        node = self._node
        destination = ip.destination_of(packet)
        if destination is None:
            node.counters["dropped_not_ip"] += 1
        elif not any(service(destination, packet) for service in self.services):
            node_id = node.id_of(destination)
            if node_id is None:
                self.refuse(packet)
            else:
                self.send_to(node_id, packet, remember_as=destination)

    def send_to(self, node_id: int, packet: bytes, remember_as: bytes | None = None) -> None:
        """With `remember_as`, later packets for that IP address may go the same way unasked."""
        if node_id == self._node.id:
            self._node.outputs.append(Deliver(packet))
            return
        sent, link = self._resolver.send(node_id, IP, packet) or (None, None)
        if remember_as and sent and link and not sent.flags & ASTRAY:
            header = replace(sent, payload=b"").encode()
            self._flows.make_room()
            self._flows.outbound[remember_as] = Outbound(flow_key(header), header, link)

    def refuse(self, packet: bytes) -> None:
        node = self._node
        error = ip.address_unreachable(packet, node.ip.packed)
        if error:
            node.counters["dropped_unreachable"] += 1
            if self._errors.allows(node.now):
                node.outputs.append(Deliver(error))

    def _on_unreachable(self, kind: int, payload: bytes) -> None:
        if kind == IP:
            self.refuse(payload)

    def _deliver(self, packet: Packet) -> None:
        if ip.destination_of(packet.payload) is None:
            raise WireError("not an IP packet")
        self._node.counters["packets_delivered"] += 1
        self._node.outputs.append(Deliver(packet.payload))

    def _deliver_segment(self, packet: Packet) -> None:
        self._node.counters["packets_delivered"] += 1
        self._node.outputs.append(DeliverSegment(packet.payload))
