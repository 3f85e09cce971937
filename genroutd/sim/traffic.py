"""Test packets, and what an observer outside the routers sees of them."""

import struct
from dataclasses import dataclass, field
from ipaddress import IPv6Address

from genroutd.errors import InputError
from genroutd.wire.traffic_class import LOWER_EFFORT

_HEADERS = struct.Struct("!IHBB16s16sHHHH")
_LABEL = struct.Struct("!4sQ")
_MARK = b"\xf5sim"
_UDP = 17
_DISCARD_PORT = 9
MIN_SIZE = _HEADERS.size + _LABEL.size
MAX_SIZE = 1280


def labelled_packet(
    source: IPv6Address, target: IPv6Address, size: int, number: int, *, urgent: bool = False
) -> bytes:
    """Return a UDP packet whose last bytes tell it apart, whatever header a router adds.

    It is meant to show the way that a flow takes, so unless it is `urgent` it is marked Lower
    Effort, and does not ride with a look-up.
    """
    if not MIN_SIZE <= size <= MAX_SIZE:
        raise InputError(f"a packet must have from {MIN_SIZE} to {MAX_SIZE} bytes, not {size}")
    payload = bytes(size - MIN_SIZE) + _LABEL.pack(_MARK, number)
    return udp_packet(source, target, payload, _DISCARD_PORT, 0 if urgent else LOWER_EFFORT)


def udp_packet(
    source: IPv6Address, target: IPv6Address, payload: bytes, port: int, its_class: int = 0
) -> bytes:
    length = 8 + len(payload)
    ip_fields = (6 << 28 | its_class << 20, length, _UDP, 64, source.packed, target.packed)
    return _HEADERS.pack(*ip_fields, port, _DISCARD_PORT, length, 0) + payload


def label_of(datagram: bytes) -> int | None:
    return int.from_bytes(datagram[-8:]) if datagram[-12:-8] == _MARK else None


@dataclass(slots=True, eq=False)
class Visit:
    """One copy of a packet at one node. `previous` leads back to the source."""

    node: str
    time: float
    header: bytes = b""  # The routing header with which it came.
    flags: int = 0
    previous: "Visit | None" = field(default=None, repr=False)
    # The previous node sent it later, from its store, so it is a new copy from there.
    new_copy: bool = False
    address: object = None  # The node's own under repair, at that time.

    def way(self) -> list["Visit"]:
        """Return the visits from the source to this one."""
        visits = [self]
        while visits[-1].previous:
            visits.append(visits[-1].previous)
        return visits[::-1]


@dataclass(slots=True, eq=False)
class Journey:
    """All that became of one packet."""

    source: str
    target: str
    packet: bytes = field(repr=False)
    sent_at: float
    wants_reply: bool = False
    spared: bool = False  # A link's random loss takes neither it nor its reply.
    visits: list[Visit] = field(default_factory=list, repr=False)
    deliveries: list[Visit] = field(default_factory=list)
    transmissions: int = 0
    unreachable: bool = False  # The source got an ICMPv6 error.
    reply: "Journey | None" = None

    @property
    def delivered(self) -> bool:
        return bool(self.deliveries)

    def way(self) -> list[Visit]:
        """Return the visits of the first copy delivered, or else of the last one seen."""
        return (self.deliveries[0] if self.deliveries else self.visits[-1]).way()

    @property
    def path(self) -> list[str]:
        return [visit.node for visit in self.way()]

    @property
    def flags(self) -> int:
        """Every flag that the packet bore on its way. None means greedy steps alone."""
        flags = 0
        for visit in self.way():
            flags |= visit.flags
        return flags

    @property
    def delay_s(self) -> float | None:
        """The time from sending to delivery, with any wait for the look-up."""
        return self.deliveries[0].time - self.sent_at if self.deliveries else None

    @property
    def rtt_s(self) -> float | None:
        if self.reply and self.reply.deliveries:
            return self.reply.deliveries[0].time - self.sent_at
        return None

    def last_visit(self, node: str) -> Visit:
        return next((v for v in reversed(self.visits) if v.node == node), self.visits[0])
