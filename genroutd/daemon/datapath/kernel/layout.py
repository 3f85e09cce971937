"""The maps that the programs share with the daemon."""

import ctypes
import struct
from typing import NamedTuple

from genroutd.wire import OUTER_HEADERS

LEASE_NS = 250_000_000  # A slot works this long after the daemon last renewed it.
# A recent arrival is noted as source + sequence, in the bucket of that number modulo this one.
# A bucket holds its last two, since wrapped packets have random sequences, which often collide.
SEEN_BUCKETS, BUCKET_SIZE = 4096, 16
LONGEST_HEADER = 252  # Of a wrapped packet. The kernel's field for it has one byte.
SAMPLE_SIZES = 240, 1456  # Records have fixed sizes, and most samples are small.

# The interface it came in on, its flags, a peer's port, its outer source and destination, and its
# flow. From the host: gen0, its IP version, its destination, and its lane plus one or else 0.
KEY = struct.Struct("=IBx2s32s24s")
KEY_PORT_AT, KEY_LANE_AT = 6, 40
SAMPLE_HEAD = struct.Struct("=II")  # Its slot's serial number, and its size.


class Maps(NamedTuple):
    keys: int
    slots: int
    seen: int
    samples: int
    destinations: int


class Slot(ctypes.Structure):
    """It has no hidden padding, and its size is a multiple of 8, as the kernel's array wants. So it
    is the same on every processor. The counts have 32 bits, which all can read in one step."""

    _fields_ = (
        ("expires_ns", ctypes.c_uint64),
        ("packets", ctypes.c_uint32),
        ("bytes", ctypes.c_uint32),
        ("interface", ctypes.c_uint32),
        ("room", ctypes.c_uint32),
        ("payload_at", ctypes.c_uint32),  # If the flow ends here; else 0.
        ("wrapped_at", ctypes.c_uint32),  # The same in a wrapped packet; 0 if none may go on.
        ("refused_ecn", ctypes.c_uint32),  # Outer ECN bits with which a packet needs the daemon.
        ("serial", ctypes.c_uint32),
        ("samples_wanted", ctypes.c_uint32),
        ("epoch", ctypes.c_uint8 * 4),  # For that field of the packet: its new watermark.
        # The new outer source and destination. If the flow ends here, our IPv6 and IPv4 addresses.
        ("addresses", ctypes.c_uint8 * 32),
        ("next_hop", ctypes.c_uint8 * 24),  # struct bpf_redir_neigh, and padding.
        ("headers", ctypes.c_uint8 * (OUTER_HEADERS + LONGEST_HEADER)),  # If the flow begins here.
        ("ports", ctypes.c_uint8 * 4),  # The new ones, toward a peer.
    )
