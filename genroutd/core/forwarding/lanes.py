"""Lanes: the connections to one node, dealt by a hash into groups that each keep to one path.

A lane's path is empty while it takes the greedy way. Otherwise it is *pinned*: its packets carry a
label for each link in turn, and their watermark counts the links that are left.
"""

from dataclasses import dataclass, field

from genroutd.core.base.throughput import Throughput
from genroutd.core.lookup.address_cache import Route
from genroutd.wire import ip
from genroutd.wire.control import pack, unpack
from genroutd.wire.packet import Packet

LANE_BITS = 6
LANES = 1 << LANE_BITS
LABEL_SIZE = 2
MAX_STEPS = 24  # Of a pinned path. Its labels leave room in the header for a chromosome.
SPAN = 1.0
COUNTING_FOR = 0.15  # Until it is known which lanes are in use, and how much.
# The kernel path computes the same hash. The multiplier is 2^32 over the golden ratio.
MULTIPLIER = 0x9E3779B1
WITH_PORTS = (6, 17, 132)  # TCP, UDP and SCTP.


@dataclass(slots=True, eq=False)
class Lane:
    number: int
    path: bytes = b""
    sent: Throughput = field(default_factory=lambda: Throughput(SPAN, COUNTING_FOR / SPAN))
    paused: bool = False


def lane_of(packet: bytes) -> int:
    """Hash the last word of each address, and the ports."""
    if packet[0] >> 4 == 6:
        ends, at, protocol = packet[20:24] + packet[36:40], ip.V6_HEADER, packet[ip.V6_NEXT_HEADER]
    else:
        ends, at, protocol = packet[ip.V4_ADDRESSES], 4 * (packet[0] & 15), packet[ip.V4_PROTOCOL]
        if int.from_bytes(packet[ip.V4_FRAGMENT]) & ip.V4_MORE_OR_OFFSET:
            protocol = 0  # Only the first fragment has ports.
    ports = int.from_bytes(packet[at : at + 4]) if protocol in WITH_PORTS else 0
    mixed = int.from_bytes(ends[:4]) + int.from_bytes(ends[4:]) + ports + (ports >> 16)
    return (mixed * MULTIPLIER & 0xFFFF_FFFF) >> 32 - LANE_BITS


def pinned(route: Route, path: bytes, budget: int) -> Route:
    """The chromosomes stay, as far as they fit, for the packet to go on by if its path breaks."""
    if not (path and route.view.living):
        return route
    values = list(unpack(route.packed))
    while len(packed := pack(*values, path)) > budget and len(values) > 3:
        del values[-2:]
    return route._replace(packed=packed, steps=len(path) // LABEL_SIZE)


def next_label(packet: Packet) -> bytes:
    """Return nothing if the packet has no path, or is past its end."""
    path, left = unpack(packet.route)[-1], LABEL_SIZE * packet.watermark
    if type(path) is not bytes or not 0 < left <= len(path) <= LABEL_SIZE * MAX_STEPS:
        return b""
    return path[len(path) - left :][:LABEL_SIZE]
