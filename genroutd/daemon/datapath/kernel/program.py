"""The program, and the layout of the three maps that it shares with the daemon.

It decides nothing. A packet whose key is in the hash map is sent on, or handed to the host, as
its slot says. Every other packet goes up the stack untouched.
"""

import ctypes
import socket
import struct
import sys

from genroutd.daemon.datapath.kernel.assembler import Assembler, Helper, Register
from genroutd.wire import DATA_PORT
from genroutd.wire.packet import (
    EPOCH_AT,
    FLAGS_AT,
    FLOW,
    HOPS_LEFT_AT,
    IP,
    KIND_AT,
    MAGIC,
    ROUTE_AT,
    SEALED,
    SEGMENT,
    SEQUENCE_AT,
)

LEASE_NS = 250_000_000  # A slot works this long after the daemon last renewed it.
SAMPLE_SIZE = 292
SEEN_SIZE = 8192  # Recent arrivals: source + sequence, at that number modulo this one.

# The interface it came in on, its flags, its outer source and destination, and its flow.
KEY = struct.Struct("=IB3x32s24s")


class Slot(ctypes.Structure):
    _fields_ = (
        ("expires_ns", ctypes.c_uint64),
        ("packets", ctypes.c_uint64),
        ("bytes", ctypes.c_uint64),
        ("interface", ctypes.c_uint32),
        ("room", ctypes.c_uint32),
        ("payload_at", ctypes.c_uint32),  # If the flow ends here; 0 for transit.
        ("epoch", ctypes.c_uint8 * 4),  # For that field of the packet: its new watermark.
        ("addresses", ctypes.c_uint8 * 32),  # The new outer source and destination.
        ("next_hop", ctypes.c_uint8 * 20),  # struct bpf_redir_neigh
        ("refused_ecn", ctypes.c_uint32),  # Outer ECN bits with which a packet needs the daemon.
        ("sample_size", ctypes.c_uint32),
        ("sample", ctypes.c_uint8 * SAMPLE_SIZE),  # The latest datagram, if it was short.
    )


R0, R1, R2, R3, R4, _, SKB, ENTRY, LENGTH, STRIDE, FRAME = Register

# Fields of struct __sk_buff.
_SKB_LENGTH, _SKB_TYPE, _SKB_VLAN, _SKB_INTERFACE, _SKB_GSO_SIZE = 0, 4, 20, 40, 176
# Offsets in the frame.
_IPV6, _ADDRESSES, _UDP_CHECKSUM, _DATAGRAM = 14, 22, 60, 62
# The stack: copies of the IPv6, UDP and mesh headers, then working space.
_COMPARED = FLOW.stop
_S_IPV6, _S_ADDRESSES, _S_UDP, _S_HEADER = -80, -72, -40, -32
_S_KEY, _S_OTHER, _S_HOPS, _S_EPOCH = -144, -176, -182, -180  # The last two as in a packet.
_S_END = -184
_OUTER_ECN_AT, _OUTER_ECN_SHIFT = _S_IPV6 + 1, 4

_PASS, _DROP = -1, 2  # TC_ACT_UNSPEC lets later filters run.
_AFTER_LINK_HEADER = _TO_INGRESS = 1
_RECOMPUTE, _PSEUDO_HEADER, _NEVER_ZERO = 0x01, 0x10, 0x20
NO_TRAIL = b"\xc5\0\0"
_LEAST_DATAGRAM = ROUTE_AT + len(NO_TRAIL)


def build_program(keys: int, slots: int, seen: int, max_batch: int) -> bytes:
    """The first three are maps. Batches of over `max_batch` datagrams are passed up."""
    code = Assembler()
    code.do(SKB, "=", R1)
    # Without CAP_PERFMON, the verifier refuses to read stack that only a helper has written.
    for word in range(_S_END, 0, 8):
        code.store(FRAME, word, 0, 8)
    _read_headers(code)
    _find_entry(code, keys, slots)
    _check_ecn(code)
    code.load(STRIDE, ENTRY, Slot.payload_at.offset, 4)
    code.jump_if(STRIDE, "!=", 0, "arrival")
    _check_sizes(code, max_batch)
    _check_one_flow(code, max_batch)
    _spend_a_hop(code, max_batch)
    _readdress(code)
    _record(code)
    code.load(R1, ENTRY, Slot.interface.offset, 4)
    code.call(Helper.REDIRECT_NEIGH, None, (ENTRY, Slot.next_hop.offset), Slot.next_hop.size, 0)
    code.exit()
    code.label("arrival")
    _check_single_ipv6(code)
    _check_new(code, seen)
    _deliver(code)
    code.label("hand back")  # Or the flow's next packet would overtake this one.
    code.store(ENTRY, Slot.expires_ns.offset, 0, 8)
    code.label("pass")
    code.exit(_PASS)
    code.label("drop")
    code.exit(_DROP)
    return code.assemble()


def _require(
    code: Assembler, base: Register, at: int, width: int, value: int, otherwise: str = "pass"
) -> None:
    code.load(R1, base, at, width)
    code.jump_if(R1, "!=", value, otherwise, width=4)


def _require_mesh_header(code: Assembler, at: int, otherwise: str) -> None:
    _require(code, FRAME, at, 4, int.from_bytes(MAGIC, sys.byteorder), otherwise)
    code.load(R1, FRAME, at + KIND_AT, 1)
    code.do(R1, "&=", ~(SEGMENT | SEALED))  # Leaves IP, which is 0, of just the unicast kinds.
    code.jump_if(R1, "!=", IP, otherwise)


def _read_headers(code: Assembler) -> None:
    """Only users' packets, sent to this host's data port, with hops to spare. Sets LENGTH."""
    _require(code, SKB, _SKB_TYPE, 4, socket.PACKET_HOST)
    _require(code, SKB, _SKB_VLAN, 4, 0)
    code.call(Helper.SKB_LOAD_BYTES, SKB, _IPV6, (FRAME, _S_IPV6), -_S_IPV6)
    code.jump_if(R0, "!=", 0, "pass")
    _require(code, FRAME, _S_IPV6 + 6, 1, socket.IPPROTO_UDP)
    _require(code, FRAME, _S_UDP + 2, 2, socket.htons(DATA_PORT))
    _require_mesh_header(code, _S_HEADER, "pass")
    code.load(LENGTH, SKB, _SKB_LENGTH, 4)
    code.do(LENGTH, "-=", _DATAGRAM)
    for length_field in (_S_IPV6 + 4, _S_UDP + 4):
        code.load(R1, FRAME, length_field, 2)
        code.swap_network_order(R1)
        code.do(R1, "-=", 8)
        code.jump_if(R1, "!=", LENGTH, "pass")
    code.load(R1, FRAME, _S_HEADER + HOPS_LEFT_AT, 2)
    code.swap_network_order(R1)
    code.jump_if(R1, "<=", 1, "pass")
    code.do(R1, "-=", 1)
    code.swap_network_order(R1)
    code.store(FRAME, _S_HOPS, R1, 2)


def _find_entry(code: Assembler, keys: int, slots: int) -> None:
    """Sets ENTRY, to a slot whose lease is running."""
    code.load(R1, SKB, _SKB_INTERFACE, 4)
    code.store(FRAME, _S_KEY, 0, 8)
    code.store(FRAME, _S_KEY, R1, 4)
    code.load(R1, FRAME, _S_HEADER + FLAGS_AT, 1)
    code.store(FRAME, _S_KEY + 4, R1, 1)
    words = [*range(_S_ADDRESSES, _S_UDP, 8), *range(_S_HEADER + FLOW.start, 0, 8)]
    for number, word in enumerate(words, 1):
        code.load(R1, FRAME, word, 8)
        code.store(FRAME, _S_KEY + 8 * number, R1, 8)
    code.load_map(R1, keys)
    code.call(Helper.MAP_LOOKUP_ELEM, None, (FRAME, _S_KEY))
    code.jump_if(R0, "==", 0, "pass")
    code.load_map(R1, slots)
    code.call(Helper.MAP_LOOKUP_ELEM, None, R0)
    code.jump_if(R0, "==", 0, "pass")
    code.do(ENTRY, "=", R0)
    code.call(Helper.KTIME_GET_NS)
    code.load(R1, ENTRY, Slot.expires_ns.offset, 8)
    code.do(R1, "-=", R0)
    code.jump_if(R1, ">", 2 * LEASE_NS, "pass")  # Unsigned: past, or by a clock that is not ours.


def _check_ecn(code: Assembler) -> None:
    code.load(R1, FRAME, _OUTER_ECN_AT, 1)
    code.do(R1, ">>=", _OUTER_ECN_SHIFT)
    code.load(R2, ENTRY, Slot.refused_ecn.offset, 4)
    code.do(R1, "&=", R2)
    code.jump_if(R1, "!=", 0, "hand back")


def _check_sizes(code: Assembler, max_batch: int) -> None:
    """Sets STRIDE, the size of each datagram: GSO and GRO put several behind one UDP header."""
    code.load(STRIDE, SKB, _SKB_GSO_SIZE, 4)
    code.jump_if(STRIDE, "!=", 0, "sized")
    code.do(STRIDE, "=", LENGTH)
    code.label("sized")
    code.jump_if(STRIDE, "<", _LEAST_DATAGRAM, "hand back")
    code.load(R1, ENTRY, Slot.room.offset, 4)
    code.jump_if(STRIDE, ">", R1, "hand back")
    code.do(R1, "=", STRIDE)
    code.do(R1, "*=", max_batch)
    code.jump_if(LENGTH, ">", R1, "hand back")


def _locate(code: Assembler, index: int, field: int, beyond: str) -> None:
    """Sets R2 to where a field of the batch's datagram `index` is, or jumps if there is none."""
    code.do(R2, "=", STRIDE)
    code.do(R2, "*=", index)
    # The sign of a difference: comparing with LENGTH itself would make the verifier follow each
    # way out of the loop separately.
    code.do(R3, "=", R2)
    code.do(R3, "-=", LENGTH)
    code.jump_if(R3, "<=", 0x7FFFFFFF, beyond)
    code.do(R2, "+=", _DATAGRAM + field)


def _check_one_flow(code: Assembler, max_batch: int) -> None:
    """A batch goes one way, so each of its datagrams must be like the first."""
    code.jump_if(STRIDE, ">=", LENGTH, "writable")
    for index in range(1, max_batch):
        _locate(code, index, 0, "one flow")
        code.call(Helper.SKB_LOAD_BYTES, SKB, None, (FRAME, _S_OTHER), _COMPARED)
        code.jump_if(R0, "!=", 0, "hand back")
        _require_mesh_header(code, _S_OTHER, "hand back")
        flow = [(at, 8) for at in range(FLOW.start, FLOW.stop, 8)]
        for at, width in [(FLAGS_AT, 1), (HOPS_LEFT_AT, 2), *flow]:
            code.load(R1, FRAME, _S_HEADER + at, width)
            code.load(R2, FRAME, _S_OTHER + at, width)
            code.jump_if(R1, "!=", R2, "hand back")
    code.label("one flow")
    code.load(R2, SKB, _SKB_LENGTH, 4)
    code.call(Helper.SKB_PULL_DATA, SKB, None)  # Once, or each write below would copy the batch.
    code.jump_if(R0, "!=", 0, "hand back")
    code.label("writable")


def _spend_a_hop(code: Assembler, max_batch: int) -> None:
    """Write the hops left and the watermark."""
    code.load(R1, ENTRY, Slot.epoch.offset, 4)
    code.store(FRAME, _S_EPOCH, R1, 4)
    for index in range(max_batch):
        _locate(code, index, HOPS_LEFT_AT, "spent")
        code.call(Helper.SKB_STORE_BYTES, SKB, None, (FRAME, _S_HOPS), 2 + 4, 0)
        code.jump_if(R0, "!=", 0, "drop")
    code.label("spent")
    # A batch's checksums are computed when it is cut, and for it this call does nothing.
    for at, written, width in ((HOPS_LEFT_AT, _S_HOPS, 2), (EPOCH_AT, _S_EPOCH, 4)):
        code.load(R3, FRAME, _S_HEADER + at, width)
        code.load(R4, FRAME, written, width)
        code.call(Helper.L4_CSUM_REPLACE, SKB, _UDP_CHECKSUM, None, None, width | _NEVER_ZERO)
        code.jump_if(R0, "!=", 0, "drop")


def _readdress(code: Assembler) -> None:
    """The checksum is adjusted, never made anew, so a damaged datagram stays damaged."""
    new = (ENTRY, Slot.addresses.offset)
    code.call(Helper.CSUM_DIFF, (FRAME, _S_ADDRESSES), 32, new, 32, 0)
    code.call(Helper.L4_CSUM_REPLACE, SKB, _UDP_CHECKSUM, 0, R0, _PSEUDO_HEADER | _NEVER_ZERO)
    code.jump_if(R0, "!=", 0, "drop")
    code.call(Helper.SKB_STORE_BYTES, SKB, _ADDRESSES, new, 32, _RECOMPUTE)
    code.jump_if(R0, "!=", 0, "drop")


def _record(code: Assembler) -> None:
    """Count the traffic, and keep a short datagram for the router to re-send if the link dies."""
    code.store(ENTRY, Slot.sample_size.offset, 0, 4)
    code.jump_if(STRIDE, "<", LENGTH, "count")
    code.do(R4, "=", LENGTH)
    code.jump_if(R4, ">", SAMPLE_SIZE, "count")
    code.jump_if(R4, "<", _LEAST_DATAGRAM, "count")
    code.call(Helper.SKB_LOAD_BYTES, SKB, _DATAGRAM, (ENTRY, Slot.sample.offset), None)
    code.store(ENTRY, Slot.sample_size.offset, LENGTH, 4)
    code.label("count")
    code.add_atomically(ENTRY, Slot.bytes.offset, LENGTH)
    code.do(LENGTH, "-=", 1)
    code.do(LENGTH, "/=", STRIDE)
    code.do(LENGTH, "+=", 1)
    code.add_atomically(ENTRY, Slot.packets.offset, LENGTH)


def _check_single_ipv6(code: Assembler) -> None:
    """The daemon joins bursts and divides batches. STRIDE is where the payload starts."""
    _require(code, SKB, _SKB_GSO_SIZE, 4, 0, "hand back")
    _require(code, FRAME, _S_HEADER + KIND_AT, 1, IP, "hand back")
    code.call(Helper.SKB_LOAD_BYTES, SKB, (STRIDE, _DATAGRAM - len(NO_TRAIL)), (FRAME, _S_OTHER), 4)
    code.jump_if(R0, "!=", 0, "hand back")
    code.load(R1, FRAME, _S_OTHER, 4)
    code.swap_network_order(R1, 4)
    code.do(R1, "&=", ~0xF)  # Keeps the IP version.
    code.jump_if(R1, "!=", int.from_bytes(NO_TRAIL + b"\x60"), "hand back", width=4)


def _check_new(code: Assembler, seen: int) -> None:
    """A repeat goes up, where the daemon finds it in the same map, and counts it."""
    mark = LENGTH  # An arrival has no more use for it.
    code.call(Helper.SKB_LOAD_BYTES, SKB, _DATAGRAM + SEQUENCE_AT, (FRAME, _S_OTHER), 4)
    code.jump_if(R0, "!=", 0, "pass")
    code.load(mark, FRAME, _S_HEADER + FLOW.stop - 8, 8)
    code.swap_network_order(mark, 8)
    code.load(R1, FRAME, _S_OTHER, 4)
    code.swap_network_order(R1, 4)
    code.do(mark, "+=", R1)
    code.do(R1, "=", mark)
    code.do(R1, "&=", SEEN_SIZE - 1)
    code.store(FRAME, _S_OTHER, R1, 4)
    code.load_map(R1, seen)
    code.call(Helper.MAP_LOOKUP_ELEM, None, (FRAME, _S_OTHER))
    code.jump_if(R0, "==", 0, "pass")
    code.load(R1, R0, 0, 8)
    code.jump_if(R1, "==", mark, "pass")
    code.store(R0, 0, mark, 8)


def _deliver(code: Assembler) -> None:
    """Strip the outer headers. The host then checks the inner packet's own checksum."""
    code.do(R2, "=", _IPV6 - _DATAGRAM)
    code.do(R2, "-=", STRIDE)
    code.call(Helper.SKB_ADJUST_ROOM, SKB, None, _AFTER_LINK_HEADER, 0)
    code.jump_if(R0, "!=", 0, "drop")
    _realign_sum(code)
    code.do(R1, "=", 1)
    code.add_atomically(ENTRY, Slot.packets.offset, R1)
    code.load(R1, ENTRY, Slot.interface.offset, 4)
    code.call(Helper.REDIRECT, None, _TO_INGRESS)
    code.exit()


def _realign_sum(code: Assembler) -> None:
    """A card may have summed the whole frame. The kernel takes the stripped bytes out of that sum,
    but if they were odd in number, the high and low bytes of all the rest have changed places."""
    total = LENGTH
    code.do(STRIDE, "&=", 1)
    code.jump_if(STRIDE, "==", 0, "aligned")
    code.call(Helper.CSUM_UPDATE, SKB, 0)
    code.do(total, "=", R0)
    code.do(R0, ">>=", 32)
    code.jump_if(R0, "!=", 0, "aligned")  # An error: there is no such sum.
    # Sums are modulo 2^32 - 1, where swapping bytes multiplies by 256. So add 255 times the sum.
    code.do(total, "*=", 255)
    code.do(R2, "=", total)
    code.call(Helper.CSUM_UPDATE, SKB, None)  # It takes the low 32 bits.
    code.do(total, ">>=", 32)
    code.call(Helper.CSUM_UPDATE, SKB, total)
    code.label("aligned")
