"""The data packet: a msgpack header, with its fixed fields at fixed offsets, then the payload.

The header is the array [version, fixed fields, route, trail]. Its items always take the same
msgpack forms, so that a forwarder, or the kernel, reads what it needs without decoding.
"""

import struct
import zlib
from dataclasses import dataclass

from genroutd.wire import VERSION, WireError

# Kinds of payload.
IP = 0
MESSAGE = 1  # From router to router. Travels inside control datagrams, never on the data port.
TRACE = 2
MULTICAST = 3
SEGMENT = 4  # A piece of a TCP burst.
SIZE_PROBE, FRAGMENT, TALLY = 5, 6, 7  # These have headers of their own, in link_data.py.
SEALED = 8  # Added to a kind whose payload is encrypted.
SEALED_IP, SEALED_MULTICAST, SEALED_SEGMENT = (SEALED | kind for kind in (IP, MULTICAST, SEGMENT))
WRAPPED = 16  # By the kernel. A daemon turns it into IP or SEGMENT, so no router meets one.
UNICAST = frozenset({IP, SEGMENT, SEALED_IP, SEALED_SEGMENT})  # Those that a data path carries.

# Flags. A packet with none but WATERMARKED and PINNED is on its first way.
GUIDED = 1  # Drift: similarity met a dead end, and the guide chromosome has taken over.
RECOVERING = 2
REDIRECTED = 4
GUESSED = 8  # After its first redirection, it has had one to an epoch not known to be later.
WATERMARKED = 16  # Its route is of addresses under local repair, and it has a watermark.
PRUNED = 32  # A chromosome that led to a dead end has been dropped from its route.
PINNED = 64  # Its route ends with a path, and its watermark counts the links that are left.
ASTRAY = RECOVERING | REDIRECTED | GUESSED | PRUNED  # No decision is cached for such a packet.

NO_WATERMARK = 2**32 - 1  # Above every distance.

KIND_AT = 4
FLAGS_AT = 5
HOPS_LEFT_AT = 6
STAMP_AT = 8
FLOW = slice(8, 32)  # Stamp, route digest, destination, source: all that a greedy step depends on.
SEQUENCE_AT, SEQUENCE_SIZE = 32, 4
ROUTE_AT = 39
MAX_HOPS = 4096
ROUTE_BUDGET = 120  # With this much route, a 1,280-byte packet crosses a 1,500-byte link whole.

# A sealed payload begins with the traffic class of what it holds.
SESSION = slice(1, 5)
COUNTER_SIZE, TAG_SIZE = 8, 16
SEAL_SIZE = SESSION.stop + COUNTER_SIZE + TAG_SIZE

PIECE = struct.Struct("!BBH")  # A segment's index, where its TCP header starts, and a full size.
BURST = struct.Struct("!HH")  # Of a wrapped burst: the data in each segment, and all before that.
NO_TRAIL = b"\xc5\0\0"
MAGIC = bytes([0x94, VERSION, 0xC4, 32])
_BIN16 = 0xC5
_FIXED = struct.Struct("!4sBBHIIQQIBH")
_TRAIL = struct.Struct("!BH")


@dataclass(slots=True)
class Packet:
    kind: int
    flags: int
    hops_left: int
    epoch: int  # The tag of the epoch whose addresses `route` is made from, unless WATERMARKED.
    destination: int
    source: int
    sequence: int
    route: bytes
    trail: bytes
    payload: bytes
    watermark: int = NO_WATERMARK  # The least distance to go that it has had, if WATERMARKED.

    @property
    def stamp(self) -> int:
        """A packet has a watermark or an epoch, and the header has one field for both."""
        return self.watermark if self.flags & WATERMARKED else self.epoch

    def encode(self) -> bytes:
        fixed = _FIXED.pack(
            MAGIC,
            self.kind,
            self.flags,
            self.hops_left,
            self.stamp,
            zlib.crc32(self.route),
            self.destination,
            self.source,
            self.sequence,
            _BIN16,
            len(self.route),
        )
        trail_head = _TRAIL.pack(_BIN16, len(self.trail))
        return b"".join((fixed, self.route, trail_head, self.trail, self.payload))


def header_size(datagram: bytes | bytearray | memoryview) -> int:
    """Of a datagram that has no trail."""
    return ROUTE_AT + int.from_bytes(datagram[ROUTE_AT - 2 : ROUTE_AT]) + _TRAIL.size


def wrapped_at(header: int) -> int:
    """Where the IP packet begins in a wrapped one. Cards want that to be a whole word."""
    return (header + BURST.size + 3) & ~3


def payload_at(datagram: bytes | bytearray | memoryview) -> int | None:
    """Return where a datagram's IP header or sealed payload begins, if it has either."""
    if len(datagram) < ROUTE_AT or datagram[KIND_AT] & ~SEALED not in (IP, MULTICAST, SEGMENT):
        return None
    trail_at = header_size(datagram)
    trail_size = int.from_bytes(datagram[trail_at - 2 : trail_at])
    return trail_at + trail_size + PIECE.size * (datagram[KIND_AT] == SEGMENT)


def decode_packet(datagram: bytes) -> Packet:
    try:
        magic, kind, flags, hops, stamp, digest, to, source, sequence, form, size = (
            _FIXED.unpack_from(datagram)
        )
        route_end = ROUTE_AT + size
        trail_form, trail_size = _TRAIL.unpack_from(datagram, route_end)
    except struct.error:
        raise WireError("truncated header") from None
    trail_at = route_end + _TRAIL.size
    payload_at = trail_at + trail_size
    if magic != MAGIC or form != _BIN16 or trail_form != _BIN16 or payload_at > len(datagram):
        raise WireError("not a packet header")
    route = datagram[ROUTE_AT:route_end]
    if zlib.crc32(route) != digest or hops > MAX_HOPS:
        raise WireError("damaged header")
    trail, payload = datagram[trail_at:payload_at], datagram[payload_at:]
    epoch, watermark = (0, stamp) if flags & WATERMARKED else (stamp, NO_WATERMARK)
    return Packet(kind, flags, hops, epoch, to, source, sequence, route, trail, payload, watermark)
