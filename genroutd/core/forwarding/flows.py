"""Decisions already made, for a data path that would not ask again for every packet."""

from typing import NamedTuple

from genroutd.core.base.bounded import Recent
from genroutd.core.base.node import Node, Signal
from genroutd.core.convergence.views import Views
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.wire.packet import FLAGS_AT, FLOW

MAX_FLOWS = 4096
REMEMBERED_PACKETS = 4096
LIFETIME = 60.0  # So that a busy flow too has its destination's address checked now and then.

# A flow's key is its packets' flags, epoch, route digest, destination and source.
KEY_EPOCH, _DESTINATION, _SOURCE = slice(1, 5), slice(9, 17), slice(17, 25)
KEY_ENDS, KEY_SIZE = slice(_DESTINATION.start, _SOURCE.stop), _SOURCE.stop


class Outbound(NamedTuple):
    key: bytes
    header: bytes  # Of kind IP. Each packet needs its own sequence number put in.
    link: Link


class Decision(NamedTuple):
    link: Link
    key: bytes  # As the packet leaves. Its epoch field, the watermark, must be written into it.


def flow_key(datagram: bytes) -> bytes:
    return datagram[FLAGS_AT : FLAGS_AT + 1] + datagram[FLOW]


def ends_of(key: bytes) -> tuple[int, int]:
    """Return a flow's source and destination."""
    return int.from_bytes(key[_SOURCE]), int.from_bytes(key[_DESTINATION])


def with_epoch(key: bytes, epoch: int) -> bytes:
    return key[: KEY_EPOCH.start] + epoch.to_bytes(4) + key[KEY_EPOCH.stop :]


class Flows:
    def __init__(self, node: Node, links: Links, views: Views, cache: AddressCache) -> None:
        self._node = node
        self._cache = cache
        self.transit: dict[bytes, Decision] = {}
        self.outbound: dict[bytes, Outbound] = {}  # By the inner packet's destination address.
        self.inbound: set[bytes] = set()
        # Policy's refusals, as (link in, link out). They override `transit`.
        self.barred: frozenset[tuple[Link, Link]] = frozenset()
        self.generation = 0
        self.flowed: Signal[[bytes, Link, int, int]] = Signal()  # Key, next hop, packets, bytes.
        self._sequence = node.rng.getrandbits(32)
        self._delivered = Recent(REMEMBERED_PACKETS)
        self._expiry = node.timer(self.clear)
        links.changed.connect(self.clear)
        views.changed.connect(self.clear)
        node.reconfigured.connect(self.clear)
        cache.readdressed.connect(self._on_readdressed)

    def next_sequence(self) -> int:
        self._sequence = (self._sequence + 1) & 0xFFFF_FFFF
        return self._sequence

    def is_new(self, source: int, sequence: int) -> bool:
        return self._delivered.is_new(source << 32 | sequence)

    def carried(
        self,
        key: bytes,
        link: Link,
        packets: int,
        size: int,
        now: float,
        datagram: bytes | None = None,
    ) -> None:
        """Account for packets sent on `link`. `datagram` goes another way if the link fails."""
        node = self._node
        node.now = now
        source, destination = ends_of(key)
        if source == node.id:
            node.counters["packets_sent"] += packets
            self._cache.touch(destination, packets)
        else:
            node.counters["packets_forwarded"] += packets
        if link.ready:
            link.note_traffic(datagram, packets)
        self.flowed(key, link, packets, size)

    def make_room(self) -> None:
        """Call before adding an entry."""
        if len(self.transit) + len(self.outbound) + len(self.inbound) >= MAX_FLOWS:
            self.clear()
        self._expiry.by(self._node.now + LIFETIME)

    def clear(self) -> None:
        if self._expiry.running or self.transit or self.outbound or self.inbound:
            self._expiry.stop()
            self.transit.clear()
            self.outbound.clear()
            self.inbound.clear()
            self.generation += 1

    def _on_readdressed(self, node_id: int) -> None:
        if any(ends_of(flow.key)[1] == node_id for flow in self.outbound.values()):
            self.clear()
