"""Keeping each flow with the holder that it began with.

The data path knows destinations, not flows. So a destination may use it only while all its flows
go to one holder; and as flows then begin unseen, that holder keeps them afterwards.
"""

from dataclasses import dataclass, field
from math import inf

from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node
from genroutd.core.base.prefixes import Prefix
from genroutd.core.forwarding.flows import Flows
from genroutd.core.services.gateways.anycast import Holder
from genroutd.wire import ip

MAX_BOUND_FLOWS = 16384
MAX_DESTINATIONS = 4096
LIFETIME = 300.0  # Of a binding, from its flow's last packet.
BUSY = 32  # Packets in a second. A quieter destination gains nothing from the data path.
GRACE = 1.0  # A flow without a handshake has this long to show that it began unseen.

_TCP = 6
_WITH_PORTS = (_TCP, 17, 33, 132, 136)  # Also UDP, DCCP, SCTP and UDP-Lite.
_ECHOES = ((1, b"\x08"), (58, b"\x80"))
_FRAGMENT = 44
_PORTS_SIZE, _ECHO_ID, _ECHO_SEQUENCE = 4, 4, 6
_TCP_FLAGS, _SYN = 13, 2


def identify(packet: bytes) -> tuple[bytes, bool | None]:
    """Return a packet's flow, and whether it opens that flow, or None if that cannot be told."""
    if packet[0] >> 4 == 6:
        ends, protocol, at = packet[ip.V6_ADDRESSES], packet[ip.V6_NEXT_HEADER], ip.V6_HEADER
    else:
        ends, protocol, at = packet[ip.V4_ADDRESSES], packet[ip.V4_PROTOCOL], 4 * (packet[0] & 15)
        if int.from_bytes(packet[ip.V4_FRAGMENT]) & ip.V4_MORE_OR_OFFSET:
            protocol = _FRAGMENT  # Only the first has ports, and all must stay together.
    flow, opens = ends + bytes([protocol]), None
    if protocol in _WITH_PORTS:
        flow += packet[at : at + _PORTS_SIZE]
    elif (protocol, packet[at : at + 1]) in _ECHOES:
        flow += packet[at + _ECHO_ID : at + _ECHO_SEQUENCE]
    if protocol == _TCP and len(packet) > at + _TCP_FLAGS:
        opens = bool(packet[at + _TCP_FLAGS] & _SYN)
    return flow, opens


@dataclass(slots=True)
class _Destination:
    used: dict[Holder, float] = field(default_factory=dict)  # When each last had a packet.
    unseen: Holder | None = None  # Who had the flows while the data path carried them.
    seen_since: float = -inf
    counted_since: float = -inf
    packets: int = 0


class FlowAffinity:
    def __init__(self, node: Node, flows: Flows) -> None:
        self._node = node
        self._flows = flows
        self._affinity: Cache[bytes, tuple[Holder, float]] = Cache(MAX_BOUND_FLOWS)
        self._destinations: Cache[bytes, _Destination] = Cache(MAX_DESTINATIONS)
        self._fast: dict[bytes, _Destination] = {}

    def find(
        self, prefix: Prefix, destination: bytes, flow: bytes, opens: bool | None
    ) -> Holder | None:
        now = self._node.now
        if (binding := self._affinity.get(flow)) and self._stands(prefix, *binding):
            return binding[0]
        known = self._destinations.get(destination)
        if known is None or known.unseen is None or opens:
            return None
        if opens is None and now > known.seen_since + GRACE:
            return None
        used_at = known.used.get(known.unseen, -inf)
        return known.unseen if self._stands(prefix, known.unseen, used_at) else None

    def bind(self, holder: Holder, destination: bytes, flow: bytes) -> None:
        now = self._node.now
        self._affinity.put(flow, (holder, now))
        known = self._fast.get(destination) or self._destinations.get(destination) or _Destination()
        self._destinations.put(destination, known)
        known.used = {h: at for h, at in known.used.items() if self._stands(holder.prefix, h, at)}
        known.used[holder] = now
        if now > known.counted_since + 1:
            known.counted_since, known.packets = now, 0
        known.packets += 1

    def speed_up(self, holder: Holder, destination: bytes) -> bool:
        """After `binding`: say whether all packets for `destination` may go to `holder` unasked."""
        known = self._destinations[destination]
        if any(other.node != holder.node for other in known.used):
            return False
        if destination not in self._fast:
            if known.packets < BUSY or len(self._fast) >= MAX_DESTINATIONS:
                return False
            self._fast[destination] = known
        known.unseen = holder
        return True

    def slow_down(self, prefix: Prefix | None = None) -> None:
        """Take back from the data path the destinations that go by `prefix`, or all."""
        for destination, known in list(self._fast.items()):
            if known.unseen and prefix in (None, known.unseen.prefix):
                del self._fast[destination]
                self._flows.remove_outbound(destination)
                known.seen_since = known.used[known.unseen] = self._node.now
                known.packets = 0

    def _stands(self, prefix: Prefix, holder: Holder, used_at: float) -> bool:
        return holder.prefix == prefix and not holder.gone and self._node.now < used_at + LIFETIME
