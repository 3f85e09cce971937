"""Decisions already made, for a data path that would not ask again for every packet."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from genroutd.core.addresses.address import ALL_TREES, trees_in
from genroutd.core.base.bounded import Recent
from genroutd.core.base.node import Node
from genroutd.core.forwarding.lanes import Lane, lane_of
from genroutd.core.forwarding.own_choice import HELD_FOR
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.neighbours.link import Link
from genroutd.wire import OUTER_HEADERS
from genroutd.wire.packet import FLAGS_AT, FLOW, KIND_AT, SEALED, SEGMENT

if TYPE_CHECKING:
    from genroutd.core.members.session import Session

MAX_FLOWS = 4096
REMEMBERED_PACKETS = 4096
LIFETIME = 60.0  # So that a busy flow too has its destination's address checked now and then.

# A flow's key is its packets' flags, stamp, route digest, destination and source.
KEY_STAMP, _DESTINATION, _SOURCE = slice(1, 5), slice(9, 17), slice(17, 25)
FLOW_ID, FLOW_ID_SIZE = slice(5, 25), 20  # The part that is the same at every hop.
KEY_ENDS, KEY_SIZE = slice(_DESTINATION.start, _SOURCE.stop), _SOURCE.stop


class Outbound(NamedTuple):
    key: bytes
    header: bytes  # For a whole packet. Each needs its own sequence number put in.
    link: Link
    session: "Session | None"  # Which must seal each packet.
    lane: Lane | None = None
    # If its destination's traffic is spread, this entry only holds one for each lane in use.
    lanes: "dict[int, Outbound] | None" = None

    def uses(self, link: Link) -> bool:
        return any(one.link is link for one in (self.lanes or {0: self}).values())


class Decision(NamedTuple):
    link: Link
    key: bytes  # As the packet leaves. Its stamp, with the new watermark, must be written into it.
    incoming: Link | None


def flow_key(datagram: bytes) -> bytes:
    return datagram[FLAGS_AT : FLAGS_AT + 1] + datagram[FLOW]


def ends_of(key: bytes) -> tuple[int, int]:
    """Return a flow's source and destination."""
    return int.from_bytes(key[_SOURCE]), int.from_bytes(key[_DESTINATION])


def source_of(flow: bytes) -> int:
    """These three read the `FLOW_ID` of a key."""
    return int.from_bytes(flow[12:])


def destination_of(flow: bytes) -> int:
    return int.from_bytes(flow[4:12])


def digest_of(flow: bytes) -> int:
    return int.from_bytes(flow[:4])


def with_stamp(key: bytes, stamp: int) -> bytes:
    return key[: KEY_STAMP.start] + stamp.to_bytes(4) + key[KEY_STAMP.stop :]


def copies_of(run: bytes | memoryview, size: int) -> list[bytes]:
    """Return what is worth sending again, should the link fail, of datagrams `size` apart."""
    starts = range(0, len(run), size)
    if run[KIND_AT] & ~SEALED == SEGMENT:  # The last piece alone tells TCP what is missing.
        return [bytes(run[starts[-1] :])]
    whole = bytes(run)
    return [whole[at : at + size] for at in starts]


class Flows:
    def __init__(
        self, node: Node, cache: AddressCache, carried: Callable[[bytes, Link, int], None]
    ) -> None:
        """`carried` is told of all traffic: its flow's key, its next hop and its bytes."""
        self._carried = carried
        self._node = node
        self._cache = cache
        self.transit: dict[bytes, Decision] = {}
        self.outbound: dict[bytes, Outbound] = {}  # By the inner packet's destination address.
        self.inbound: dict[bytes, int] = {}  # With SEALED, or 0 for a flow in the clear.
        self.lanes: dict[int, list[Lane]] = {}  # Of the nodes to which traffic is spread.
        # Policy's refusals, as (link in, link out). They override `transit`.
        self.barred: frozenset[tuple[Link, Link]] = frozenset()
        self._trees: dict[bytes, int] = {}  # The chromosomes in each one's route, as a bit mask.
        self.generation = 0  # Rises when all flows are forgotten.
        self.withdrawals = 0  # Rises when only some are.
        self._sequence = node.rng.getrandbits(32)
        self._delivered = Recent(REMEMBERED_PACKETS)
        # A data path that keeps its own record of arrivals puts its `is_new` here.
        self.is_new_to_data_path: Callable[[int, int], bool] = lambda source, sequence: True
        self._expiry = node.timer(self.clear)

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
        copies: Sequence[bytes] = (),
        lane: Lane | None = None,
    ) -> None:
        """Account for packets sent on `link`. `copies` go another way if the link fails."""
        node = self._node
        node.set_time(now)
        source, destination = ends_of(key)
        if source == node.id:
            node.counters["packets_sent"] += packets
            self._cache.touch(destination, packets)
        else:
            node.counters["packets_forwarded"] += packets
        if link.ready:
            link.keepalives.note_traffic(copies, packets)
            link.data.note_sent(size // packets)
            link.gauge.note_sent(key[FLOW_ID], packets, size)
        if lane:
            lane.sent.add(size + OUTER_HEADERS * packets, now)
        self._carried(key, link, size)

    def arrived(self, key: bytes, packets: int, now: float) -> None:
        """Account for packets that a data path has delivered by itself."""
        self._node.set_time(now)
        self._cache.touch(ends_of(key)[0], packets)

    def add_transit(self, key: bytes, route: bytes, decision: Decision) -> None:
        self._note(key, route)
        self.transit[key] = decision

    def add_outbound(self, destination: bytes, route: bytes, outbound: Outbound) -> None:
        known, lane = self.outbound.get(destination), outbound.lane
        if lane and known and known.lanes and known.key[_DESTINATION] == outbound.key[_DESTINATION]:
            self._trees[destination] |= trees_in(route)
            known.lanes[lane.number] = outbound
            return
        self.remove_outbound(destination)
        self._note(destination, route)
        self.outbound[destination] = (
            outbound._replace(lanes={lane.number: outbound}) if lane else outbound
        )

    def outbound_for(self, destination: bytes, packet: bytes) -> Outbound | None:
        """`packet` need hold no more than its headers."""
        known = self.outbound.get(destination)
        return known.lanes.get(lane_of(packet)) if known and known.lanes else known

    def still_holds(self, destination: bytes, outbound: Outbound) -> bool:
        known = self.outbound.get(destination)
        if known and known.lanes and outbound.lane:
            known = known.lanes.get(outbound.lane.number)
        return known is outbound

    def add_inbound(self, key: bytes, route: bytes, sealed: int) -> None:
        self._note(key, route)
        self.inbound[key] = sealed

    def _note(self, key: bytes, route: bytes) -> None:
        if len(self._trees) >= MAX_FLOWS:
            self.clear()
        self._trees[key] = trees_in(route)
        self._expiry.by(self._node.now + (HELD_FOR if self._node.own_rules.next_hop else LIFETIME))

    def remove_outbound(self, destination: bytes) -> None:
        self._forget(self.outbound, [destination] if destination in self.outbound else [])

    def forget_outbound(self, node_id: int) -> None:
        flows = self.outbound.items()
        self._forget(self.outbound, [to for to, flow in flows if ends_of(flow.key)[1] == node_id])

    def forget_link(self, link: Link) -> None:
        """Forget the flows that leave by a link that has failed."""
        self._forget(self.transit, [k for k, flow in self.transit.items() if flow.link is link])
        self._forget(self.outbound, [k for k, flow in self.outbound.items() if flow.uses(link)])

    def forget_trees(self, own: int, neighbours: int) -> None:
        """Forget the flows that depend on chromosomes that have changed. Each is a bit mask.

        A source chooses among all its chromosomes, so any change of its own may alter its routes.
        """
        changed = own | neighbours
        for table, mask in (
            (self.transit, changed),
            (self.outbound, ALL_TREES if own else changed),
            (self.inbound, own),
        ):
            self._forget(table, [key for key in table if self._trees[key] & mask] if mask else [])

    def _forget(self, table: dict[bytes, Any], keys: list[bytes]) -> None:
        for key in keys:
            del table[key], self._trees[key]
        self.withdrawals += bool(keys)

    def bar(self, pairs: frozenset[tuple[Link, Link]]) -> None:
        self.barred = pairs
        self.clear()

    def clear(self) -> None:
        if self._expiry.running or self._trees:  # A timer that has just fired is not running.
            self._expiry.stop()
            for table in self.transit, self.outbound, self.inbound, self._trees:
                table.clear()
            self.generation += 1
