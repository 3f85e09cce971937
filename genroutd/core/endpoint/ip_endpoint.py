"""Where the host's IP packets enter and leave the mesh."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from genroutd.core.base.bounded import Rate, Waiting
from genroutd.core.base.node import Node
from genroutd.core.base.outputs import Deliver, DeliverSegment
from genroutd.core.endpoint.admission import Admission
from genroutd.core.endpoint.outbox import Outbox
from genroutd.core.forwarding.flows import Flows, Outbound, flow_key
from genroutd.core.forwarding.lanes import Lane, lane_of
from genroutd.wire import OUTER_HEADERS, NoSessionError, WireError, ip
from genroutd.wire.packet import (
    ASTRAY,
    IP,
    PIECE,
    SEALED,
    SEALED_IP,
    SEGMENT,
    SEQUENCE_SIZE,
    Packet,
)

if TYPE_CHECKING:
    from genroutd.core.endpoint.sessions import Sessions

ERRORS_A_SECOND = 100


class IpEndpoint:
    def __init__(
        self,
        node: Node,
        flows: Flows,
        outbox: Outbox,
        admission: Admission,
        sessions: "Sessions | None",
        claim: Callable[[bytes, bytes], bool],
    ) -> None:
        """`claim` is shown a destination and a packet, and says whether a service took it."""
        self._claim = claim
        self._node = node
        self._flows = flows
        self._outbox = outbox
        self._admission = admission
        self._sessions = sessions
        self._paused: Waiting[Lane, bytes] = Waiting(node.counters)
        self._errors = Rate(ERRORS_A_SECOND, ERRORS_A_SECOND)

    def send(self, packet: bytes) -> None:
        node = self._node
        destination = ip.destination_of(packet)
        if destination is None:
            node.counters["dropped_not_ip"] += 1
        elif not self._claim(destination, packet):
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
        lanes = self._flows.lanes.get(node_id)
        lane = lanes[lane_of(packet)] if lanes else None
        if lane and lane.paused:
            self._paused.add(lane, packet)
            return
        path = lane.path if lane else b""
        sent, link = self._outbox.send(node_id, IP, packet, path) or (None, None)
        if lane and sent:
            lane.sent.add(len(sent.encode()) + OUTER_HEADERS, self._node.now)
        if remember_as and sent and link and not sent.flags & ASTRAY:
            header = replace(sent, payload=b"").encode()
            session = self._sessions.current(node_id) if self._sessions else None
            if bool(session) == (sent.kind == SEALED_IP):
                outbound = Outbound(flow_key(header), header, link, session, lane)
                self._flows.add_outbound(remember_as, sent.route, outbound)

    def pause(self, lanes: list[Lane], seconds: float) -> None:
        """Hold their packets for a while. The data path must be told to forget them."""
        lanes = [lane for lane in lanes if not lane.paused]

        def resume() -> None:
            for lane in lanes:
                lane.paused = False
                for packet in self._paused.take(lane):
                    self.send(packet)

        for lane in lanes:
            lane.paused = True
        self._node.timer(resume).at(self._node.now + seconds)

    def refuse(self, packet: bytes) -> None:
        node = self._node
        error = ip.address_unreachable(packet, node.ip.packed)
        if error:
            node.counters["dropped_unreachable"] += 1
            if self._errors.allows(node.now):
                node.outputs.append(Deliver(error))

    def on_unreachable(self, kind: int, payload: bytes) -> None:
        if kind == IP:
            self.refuse(payload)

    def deliver(self, packet: Packet) -> None:
        payload = self._open(packet)
        if ip.destination_of(payload) is None:
            raise WireError("not an IP packet")
        self._node.counters["packets_delivered"] += 1
        self._node.outputs.append(Deliver(payload))

    def deliver_rider(self, source: int, riding: bytes) -> None:
        sequence, payload = int.from_bytes(riding[:SEQUENCE_SIZE]), riding[SEQUENCE_SIZE:]
        if self._flows.is_new(source, sequence) and self._flows.is_new_to_data_path(
            source, sequence
        ):
            self.deliver(Packet(IP, 0, 0, 0, self._node.id, source, sequence, b"", b"", payload))
            self._node.counters["packets_rode"] += 1

    def deliver_segment(self, packet: Packet) -> None:
        self._node.outputs.append(DeliverSegment(self._open(packet)))
        self._node.counters["packets_delivered"] += 1

    def _open(self, packet: Packet) -> bytes:
        if packet.kind & SEALED:
            if self._sessions is None:
                raise NoSessionError("a sealed packet, outside a private mesh")
            return self._sessions.unseal(packet.source, packet.kind, packet.payload)
        if self._sessions is not None:
            self._sessions.admit_clear(packet.source)
        self._admission.check(packet.payload[PIECE.size if packet.kind == SEGMENT else 0 :])
        return packet.payload
