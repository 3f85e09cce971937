"""The program on each mesh interface's ingress, which sends packets on or hands them to the host.

Every packet that it has no slot for goes up the stack untouched.
"""

import socket
import sys

from genroutd.daemon.datapath.kernel import steps
from genroutd.daemon.datapath.kernel.assembler import Assembler, Helper
from genroutd.daemon.datapath.kernel.destinations import VERSION_BITS
from genroutd.daemon.datapath.kernel.layout import SEEN_BUCKETS, Maps, Slot
from genroutd.daemon.datapath.kernel.steps import (
    AFTER_LINK_HEADER,
    DATAGRAM,
    ENTRY,
    FIXED_GSO,
    FRAME,
    IPV6,
    LENGTH,
    R0,
    R1,
    R2,
    R3,
    R4,
    SKB,
    SKB_GSO_SIZE,
    SKB_INTERFACE,
    SKB_LENGTH,
    SKB_TYPE,
    SKB_VLAN,
    STRIDE,
    require,
)
from genroutd.wire import DATA_PORT, ip
from genroutd.wire.packet import (
    BURST,
    FLAGS_AT,
    FLOW,
    HOPS_LEFT_AT,
    IP,
    KIND_AT,
    MAGIC,
    NO_TRAIL,
    ROUTE_AT,
    SEALED,
    SEGMENT,
    SEQUENCE_AT,
    STAMP_AT,
    WRAPPED,
)

_ADDRESSES, _UDP_CHECKSUM = 22, 60  # In the frame.
# The stack: copies of the IPv6, UDP and mesh headers, then working space.
_COMPARED = FLOW.stop
_S_IPV6, _S_ADDRESSES, _S_UDP, _S_HEADER = -80, -72, -40, -32
_S_KEY, _S_OTHER, _S_HOPS, _S_EPOCH = -144, -176, -182, -180  # The last two as in a packet.
_S_BURST, _S_VERSION, _S_END = -192, -188, -192  # The first two as in a wrapped packet.
_OUTER_ECN_AT, _OUTER_ECN_SHIFT = _S_IPV6 + 1, 4

_TO_INGRESS = 1
_ETHER_IPV4 = 0x0800
_RECOMPUTE, _PSEUDO_HEADER, _NEVER_ZERO = 0x01, 0x10, 0x20
_LEAST_DATAGRAM = ROUTE_AT + len(NO_TRAIL)


def build_ingress(maps: Maps, max_batch: int) -> bytes:
    """Batches of over `max_batch` datagrams are passed up."""
    code = steps.begin(_S_END)
    _read_headers(code)
    _make_key(code)
    steps.look_up(code, maps, _S_KEY)
    steps.take_entry(code, maps)
    _check_ecn(code)
    _read_burst(code)
    require(code, ENTRY, Slot.payload_at.offset, 4, 0, "arrival")
    _check_sizes(code, max_batch)
    _check_one_flow(code, max_batch)
    _spend_a_hop(code, max_batch)
    _mend_checksum(code)
    _readdress(code)
    _record(code, maps)
    steps.send_on(code)
    code.label("arrival")
    _check_arrival(code)
    _check_destination(code, maps.destinations)
    _check_new(code, maps.seen)
    _deliver(code)
    return steps.end(code)


def _require_mesh_header(code: Assembler, at: int, otherwise: str) -> None:
    require(code, FRAME, at, 4, int.from_bytes(MAGIC, sys.byteorder), otherwise)
    code.load(R1, FRAME, at + KIND_AT, 1)
    code.do(R1, "&=", ~(SEGMENT | SEALED | WRAPPED))  # Leaves IP, which is 0, of unicast kinds.
    code.jump_if(R1, "!=", IP, otherwise)


def _read_headers(code: Assembler) -> None:
    """Only users' packets, sent to this host's data port, with hops to spare. Sets LENGTH."""
    require(code, SKB, SKB_TYPE, 4, socket.PACKET_HOST)
    require(code, SKB, SKB_VLAN, 4, 0)
    code.call(Helper.SKB_LOAD_BYTES, SKB, IPV6, (FRAME, _S_IPV6), -_S_IPV6)
    code.jump_if(R0, "!=", 0, "pass")
    require(code, FRAME, _S_IPV6 + 6, 1, socket.IPPROTO_UDP)
    require(code, FRAME, _S_UDP + 2, 2, socket.htons(DATA_PORT))
    _require_mesh_header(code, _S_HEADER, "pass")
    code.load(LENGTH, SKB, SKB_LENGTH, 4)
    code.do(LENGTH, "-=", DATAGRAM)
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


def _make_key(code: Assembler) -> None:
    code.load(R1, SKB, SKB_INTERFACE, 4)
    code.store(FRAME, _S_KEY, R1, 4)
    code.load(R1, FRAME, _S_HEADER + FLAGS_AT, 1)
    code.store(FRAME, _S_KEY + 4, R1, 1)
    words = [*range(_S_ADDRESSES, _S_UDP, 8), *range(_S_HEADER + FLOW.start, 0, 8)]
    for number, word in enumerate(words, 1):
        code.load(R1, FRAME, word, 8)
        code.store(FRAME, _S_KEY + 8 * number, R1, 8)


def _check_ecn(code: Assembler) -> None:
    code.load(R1, FRAME, _OUTER_ECN_AT, 1)
    code.do(R1, ">>=", _OUTER_ECN_SHIFT)
    code.load(R2, ENTRY, Slot.refused_ecn.offset, 4)
    code.do(R1, "&=", R2)
    code.jump_if(R1, "!=", 0, "hand back")


def _read_burst(code: Assembler) -> None:
    """Copy what a wrapped packet says of its burst, and its first byte. For others they stay 0."""
    require(code, FRAME, _S_HEADER + KIND_AT, 1, WRAPPED, "not wrapped")
    # No kernel gives one a UDP checksum. With that it could be a UDP batch, which would be taken
    # for a burst here, and reach the host with a layout that is not what the kernel believes.
    require(code, FRAME, _S_UDP + 6, 2, 0, "hand back")
    code.load(R2, ENTRY, Slot.wrapped_at.offset, 4)
    code.jump_if(R2, "==", 0, "hand back")
    code.do(R2, "+=", DATAGRAM - BURST.size)
    code.call(Helper.SKB_LOAD_BYTES, SKB, None, (FRAME, _S_BURST), BURST.size + 1)
    code.jump_if(R0, "!=", 0, "hand back")
    code.label("not wrapped")


def _load_burst(code: Assembler) -> None:
    """Sets R3 to the size of its segments' data, and R2 to that of their headers."""
    for register, at in (R3, _S_BURST), (R2, _S_BURST + 2):
        code.load(register, FRAME, at, 2)
        code.swap_network_order(register)


def _check_sizes(code: Assembler, max_batch: int) -> None:
    """Sets STRIDE, the size of each datagram: GSO and GRO put several behind one UDP header.

    A wrapped burst has one header until it is cut, and so is one datagram here.
    """
    code.load(STRIDE, SKB, SKB_GSO_SIZE, 4)
    code.jump_if(STRIDE, "==", 0, "single")
    _load_burst(code)
    code.do(R2, "+=", STRIDE)
    code.jump_if(R3, "==", 0, "sized")
    code.do(STRIDE, "=", LENGTH)
    code.jump("sized")
    code.label("single")
    code.do(STRIDE, "=", LENGTH)
    code.do(R2, "=", LENGTH)
    code.label("sized")  # R2 is the longest on a wire.
    code.jump_if(STRIDE, "<", _LEAST_DATAGRAM, "hand back")
    code.load(R1, ENTRY, Slot.room.offset, 4)
    code.jump_if(R2, ">", R1, "hand back")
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
    code.do(R2, "+=", DATAGRAM + field)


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
    code.load(R2, SKB, SKB_LENGTH, 4)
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


def _mend_checksum(code: Assembler) -> None:
    """It is adjusted, never made anew, so a damaged datagram stays damaged."""
    code.load(R1, FRAME, _S_UDP + 6, 2)
    code.jump_if(R1, "==", 0, "mended")  # A wrapped packet has none.
    # A batch's checksums are computed when it is cut, and for it this call does nothing.
    for at, written, width in ((HOPS_LEFT_AT, _S_HOPS, 2), (STAMP_AT, _S_EPOCH, 4)):
        code.load(R3, FRAME, _S_HEADER + at, width)
        code.load(R4, FRAME, written, width)
        code.call(Helper.L4_CSUM_REPLACE, SKB, _UDP_CHECKSUM, None, None, width | _NEVER_ZERO)
        code.jump_if(R0, "!=", 0, "drop")
    code.call(Helper.CSUM_DIFF, (FRAME, _S_ADDRESSES), 32, (ENTRY, Slot.addresses.offset), 32, 0)
    code.call(Helper.L4_CSUM_REPLACE, SKB, _UDP_CHECKSUM, 0, R0, _PSEUDO_HEADER | _NEVER_ZERO)
    code.jump_if(R0, "!=", 0, "drop")
    code.label("mended")


def _readdress(code: Assembler) -> None:
    new = ENTRY, Slot.addresses.offset
    code.call(Helper.SKB_STORE_BYTES, SKB, _ADDRESSES, new, 32, _RECOMPUTE)
    code.jump_if(R0, "!=", 0, "drop")


def _count_burst(code: Assembler, then: str) -> None:
    """R2 is the size of its headers. The segments' size is taken from the kernel and not from the
    packet, which may be damaged, or be one segment of a burst that a link has cut."""
    code.load(STRIDE, SKB, SKB_GSO_SIZE, 4)
    code.jump_if(STRIDE, "==", 0, f"one segment, {then}")
    code.jump_if(R2, ">=", LENGTH, f"one segment, {then}")
    steps.count(code, R2)
    code.jump(then)
    code.label(f"one segment, {then}")
    steps.count_one(code)
    code.jump(then)


def _record(code: Assembler, maps: Maps) -> None:
    _load_burst(code)
    code.jump_if(R3, "==", 0, "no burst")
    _count_burst(code, "recorded")
    code.label("no burst")
    code.jump_if(STRIDE, "<", LENGTH, "batch")
    steps.count_one(code)
    steps.sample(code, maps, "recorded")
    code.jump("recorded")
    code.label("batch")
    code.do(R2, "=", 0)
    steps.count(code, R2)
    code.label("recorded")


def _check_arrival(code: Assembler) -> None:
    """The daemon joins pieces and divides batches. Sets STRIDE to where the IP packet starts."""
    code.load(STRIDE, ENTRY, Slot.wrapped_at.offset, 4)
    code.load(R2, SKB, SKB_GSO_SIZE, 4)
    require(code, FRAME, _S_HEADER + KIND_AT, 1, WRAPPED, "plain")
    code.jump_if(R2, "==", 0, "checked")
    _check_burst_is_ours(code)
    code.jump("checked")
    code.label("plain")
    code.jump_if(R2, "!=", 0, "hand back")
    require(code, FRAME, _S_HEADER + KIND_AT, 1, IP, "hand back")
    code.load(STRIDE, ENTRY, Slot.payload_at.offset, 4)
    code.call(Helper.SKB_LOAD_BYTES, SKB, (STRIDE, DATAGRAM - len(NO_TRAIL)), (FRAME, _S_OTHER), 4)
    code.jump_if(R0, "!=", 0, "hand back")
    code.load(R1, FRAME, _S_OTHER, 4)
    code.swap_network_order(R1, 4)
    code.store(FRAME, _S_VERSION, R1, 1)
    code.do(R1, ">>=", 8)
    code.jump_if(R1, "!=", int.from_bytes(NO_TRAIL), "hand back")
    code.label("checked")
    code.load(R1, FRAME, _S_VERSION, 1)
    code.do(R1, "&=", 0xD0)  # Makes 6 like 4, and no other version.
    code.jump_if(R1, "!=", 0x40, "hand back")


def _check_burst_is_ours(code: Assembler) -> None:
    """The kernel still takes it for a tunnel's, which would mislead a card that had to cut it."""
    code.load(R1, FRAME, _S_BURST, 2)
    code.jump_if(R1, "==", 0, "hand back")
    _jump_by_version(code, "==", 4, "burst of IPv4")
    for label, field, at in ("", ip.V6_DESTINATION, 0), ("burst of IPv4", ip.V4_DESTINATION, 16):
        code.label(label)
        size = field.stop - field.start
        code.call(
            Helper.SKB_LOAD_BYTES, SKB, (STRIDE, DATAGRAM + field.start), (FRAME, _S_OTHER), size
        )
        code.jump_if(R0, "!=", 0, "hand back")
        for word in range(0, size, 4):
            code.load(R1, FRAME, _S_OTHER + word, 4)
            code.load(R2, ENTRY, Slot.addresses.offset + at + word, 4)
            code.jump_if(R1, "!=", R2, "hand back")
        code.jump("ours")
    code.label("ours")


def _jump_by_version(code: Assembler, comparison: str, version: int, label: str) -> None:
    code.load(R1, FRAME, _S_VERSION, 1)
    code.do(R1, ">>=", 4)
    code.jump_if(R1, comparison, version, label)


def _check_destination(code: Assembler, destinations: int) -> None:
    """A packet for what this node does not announce goes up, for the daemon to count and drop."""
    _jump_by_version(code, "==", 4, "destination of IPv4")
    for version, field in (6, ip.V6_DESTINATION), (4, ip.V4_DESTINATION):
        size = field.stop - field.start
        code.label(f"destination of IPv{version}")
        code.store(FRAME, _S_OTHER, VERSION_BITS + 8 * size, 4)
        code.store(FRAME, _S_OTHER + 4, version, 4)
        address = STRIDE, DATAGRAM + field.start
        code.call(Helper.SKB_LOAD_BYTES, SKB, address, (FRAME, _S_OTHER + 8), size)
        code.jump("has destination")
    code.label("has destination")
    code.jump_if(R0, "!=", 0, "pass")
    code.load_map(R1, destinations)
    code.call(Helper.MAP_LOOKUP_ELEM, None, (FRAME, _S_OTHER))
    code.jump_if(R0, "==", 0, "pass")
    require(code, R0, 0, 1, True)


def _check_new(code: Assembler, seen: int) -> None:
    """A repeat goes up, where the daemon finds it in the same map, and counts it.

    TCP drops repeats by itself, and its acknowledgements would crowd the others out of the map.
    """
    require(code, FRAME, _S_BURST, 2, 0, "new")
    code.call(Helper.SKB_LOAD_BYTES, SKB, (STRIDE, DATAGRAM), (FRAME, _S_OTHER), 12)
    code.jump_if(R0, "!=", 0, "pass")
    code.load(R2, FRAME, _S_OTHER + ip.V4_PROTOCOL, 1)
    _jump_by_version(code, "==", 4, "has protocol")
    code.load(R2, FRAME, _S_OTHER + ip.V6_NEXT_HEADER, 1)
    code.label("has protocol")
    code.jump_if(R2, "==", socket.IPPROTO_TCP, "new")
    mark = R4
    code.call(Helper.SKB_LOAD_BYTES, SKB, DATAGRAM + SEQUENCE_AT, (FRAME, _S_OTHER), 4)
    code.jump_if(R0, "!=", 0, "pass")
    code.load(mark, FRAME, _S_HEADER + FLOW.stop - 8, 8)
    code.swap_network_order(mark, 8)
    code.load(R1, FRAME, _S_OTHER, 4)
    code.swap_network_order(R1, 4)
    code.do(mark, "+=", R1)
    code.store(FRAME, _S_OTHER + 8, mark, 8)
    code.do(R1, "=", mark)
    code.do(R1, "&=", SEEN_BUCKETS - 1)
    code.store(FRAME, _S_OTHER, R1, 4)
    code.load_map(R1, seen)
    code.call(Helper.MAP_LOOKUP_ELEM, None, (FRAME, _S_OTHER))
    code.jump_if(R0, "==", 0, "pass")
    code.load(mark, FRAME, _S_OTHER + 8, 8)
    for at in 8, 0:
        code.load(R1, R0, at, 8)
        code.jump_if(R1, "==", mark, "pass")
    code.store(R0, 8, R1, 8)
    code.store(R0, 0, mark, 8)
    code.label("new")


def _deliver(code: Assembler) -> None:
    """Strip the outer headers. The host then checks the inner packet's own checksum."""
    code.do(R2, "=", IPV6 - DATAGRAM)
    _jump_by_version(code, "!=", 4, "strip")
    # Before Linux 6.3, only this call changes a packet's protocol. It takes some bytes off.
    code.call(Helper.SKB_CHANGE_PROTO, SKB, socket.htons(_ETHER_IPV4), 0)
    code.jump_if(R0, "!=", 0, "drop")
    code.do(R2, "=", IPV6 - DATAGRAM + ip.V6_HEADER - ip.V4_HEADER)
    code.label("strip")
    code.do(R2, "-=", STRIDE)
    code.call(Helper.SKB_ADJUST_ROOM, SKB, None, AFTER_LINK_HEADER, FIXED_GSO)
    code.jump_if(R0, "!=", 0, "drop")
    _load_burst(code)
    code.jump_if(R3, "==", 0, "one arrival")
    _count_burst(code, "aligned")  # As every wrapped packet is.
    code.label("one arrival")
    steps.count_one(code)
    _realign_sum(code)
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
