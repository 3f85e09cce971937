"""The steps by which a program finds a datagram's slot, and makes it ready to be sent on."""

import socket
import sys
from typing import NamedTuple

from genroutd.daemon.datapath.kernel import steps
from genroutd.daemon.datapath.kernel.assembler import Assembler, Helper
from genroutd.daemon.datapath.kernel.layout import KEY_PORT_AT, Maps, Slot
from genroutd.daemon.datapath.kernel.steps import (
    ENTRY,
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
    STAMP_AT,
    WRAPPED,
)

# The stack: copies of the IP, UDP and mesh headers, then working space.
S_UDP, S_HEADER = -40, -32
S_KEY, S_OTHER, S_HOPS, S_EPOCH = -144, -176, -182, -180  # The last two as in a packet.
S_BURST, S_VERSION, S_END = -192, -188, -192  # The first two as in a wrapped packet.
NEVER_ZERO = 0x20

_COMPARED = FLOW.stop
_RECOMPUTE, _PSEUDO_HEADER = 0x01, 0x10
_LEAST_DATAGRAM = ROUTE_AT + len(NO_TRAIL)
_UDP_HEADER = 8
_PLAIN_IPV4 = 0x45  # With no options.


class Outer(NamedTuple):
    """The IP header in front of the UDP one. Offsets are in the frame."""

    size: int
    ends: int  # The size of its two addresses, which end it.

    @property
    def udp_at(self) -> int:
        return IPV6 + self.size

    @property
    def checksum_at(self) -> int:
        return self.udp_at + 6

    @property
    def datagram_at(self) -> int:
        return self.udp_at + _UDP_HEADER


OVER_IPV4, OVER_IPV6 = Outer(ip.V4_HEADER, 8), Outer(ip.V6_HEADER, 32)


def find_entry(code: Assembler, maps: Maps, outer: Outer, port: int) -> None:
    _read_headers(code, outer, port)
    _make_key(code, outer, by_port=port != DATA_PORT)
    steps.look_up(code, maps, S_KEY)
    steps.take_entry(code, maps)


def rewrite(code: Assembler, outer: Outer, max_batch: int) -> None:
    """Batches of over `max_batch` datagrams are passed up."""
    _check_sizes(code, max_batch)
    _check_one_flow(code, outer, max_batch)
    _spend_a_hop(code, outer, max_batch)
    _mend_checksum(code, outer)
    _readdress(code, outer)


def sum_change_of_addresses(code: Assembler, outer: Outer) -> None:
    old, new = (FRAME, S_UDP - outer.ends), (ENTRY, Slot.addresses.offset)
    code.call(Helper.CSUM_DIFF, old, outer.ends, new, outer.ends, 0)


def _read_headers(code: Assembler, outer: Outer, port: int) -> None:
    """Only users' packets, sent to this host's `port`, with hops to spare. Sets LENGTH."""
    start = S_UDP - outer.size
    require(code, SKB, SKB_TYPE, 4, socket.PACKET_HOST)
    require(code, SKB, SKB_VLAN, 4, 0)
    code.call(Helper.SKB_LOAD_BYTES, SKB, IPV6, (FRAME, start), -start)
    code.jump_if(R0, "!=", 0, "pass")
    if outer == OVER_IPV4:
        require(code, FRAME, start, 1, _PLAIN_IPV4)
        code.load(R1, FRAME, start + ip.V4_FRAGMENT.start, 2)
        code.do(R1, "&=", socket.htons(ip.V4_MORE_OR_OFFSET))
        code.jump_if(R1, "!=", 0, "pass")
        protocol_at, length_at, counted = ip.V4_PROTOCOL, 2, outer.size + _UDP_HEADER
    else:
        protocol_at, length_at, counted = ip.V6_NEXT_HEADER, 4, _UDP_HEADER
    require(code, FRAME, start + protocol_at, 1, socket.IPPROTO_UDP)
    require(code, FRAME, S_UDP + 2, 2, socket.htons(port))
    _require_mesh_header(code, S_HEADER, "pass")
    code.load(LENGTH, SKB, SKB_LENGTH, 4)
    code.do(LENGTH, "-=", outer.datagram_at)
    for length_field, headers in (start + length_at, counted), (S_UDP + 4, _UDP_HEADER):
        code.load(R1, FRAME, length_field, 2)
        code.swap_network_order(R1)
        code.do(R1, "-=", headers)
        code.jump_if(R1, "!=", LENGTH, "pass")
    code.load(R1, FRAME, S_HEADER + HOPS_LEFT_AT, 2)
    code.swap_network_order(R1)
    code.jump_if(R1, "<=", 1, "pass")
    code.do(R1, "-=", 1)
    code.swap_network_order(R1)
    code.store(FRAME, S_HOPS, R1, 2)


def _make_key(code: Assembler, outer: Outer, *, by_port: bool) -> None:
    code.load(R1, SKB, SKB_INTERFACE, 4)
    code.store(FRAME, S_KEY, R1, 4)
    code.load(R1, FRAME, S_HEADER + FLAGS_AT, 1)
    code.store(FRAME, S_KEY + 4, R1, 1)
    if by_port:
        code.load(R1, FRAME, S_UDP, 2)
        code.store(FRAME, S_KEY + KEY_PORT_AT, R1, 2)
    addresses, flow = range(S_UDP - outer.ends, S_UDP, 8), range(S_HEADER + FLOW.start, 0, 8)
    for number, word in *enumerate(addresses, 1), *enumerate(flow, 1 + OVER_IPV6.ends // 8):
        code.load(R1, FRAME, word, 8)
        code.store(FRAME, S_KEY + 8 * number, R1, 8)


def _require_mesh_header(code: Assembler, at: int, otherwise: str) -> None:
    require(code, FRAME, at, 4, int.from_bytes(MAGIC, sys.byteorder), otherwise)
    code.load(R1, FRAME, at + KIND_AT, 1)
    code.do(R1, "&=", ~(SEGMENT | SEALED | WRAPPED))  # Leaves IP, which is 0, of unicast kinds.
    code.jump_if(R1, "!=", IP, otherwise)


def load_burst(code: Assembler) -> None:
    """Sets R3 to the size of its segments' data, and R2 to that of their headers."""
    for register, at in (R3, S_BURST), (R2, S_BURST + 2):
        code.load(register, FRAME, at, 2)
        code.swap_network_order(register)


def _check_sizes(code: Assembler, max_batch: int) -> None:
    """Sets STRIDE, the size of each datagram: GSO and GRO put several behind one UDP header.

    A wrapped burst has one header until it is cut, and so is one datagram here.
    """
    code.load(STRIDE, SKB, SKB_GSO_SIZE, 4)
    code.jump_if(STRIDE, "==", 0, "single")
    load_burst(code)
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
    """Sets R2 to where the batch's datagram `index` has the first one's `field`, or jumps."""
    code.do(R2, "=", STRIDE)
    code.do(R2, "*=", index)
    # The sign of a difference: comparing with LENGTH itself would make the verifier follow each
    # way out of the loop separately.
    code.do(R3, "=", R2)
    code.do(R3, "-=", LENGTH)
    code.jump_if(R3, "<=", 0x7FFFFFFF, beyond)
    code.do(R2, "+=", field)


def _check_one_flow(code: Assembler, outer: Outer, max_batch: int) -> None:
    """A batch goes one way, so each of its datagrams must be like the first."""
    code.jump_if(STRIDE, ">=", LENGTH, "writable")
    for index in range(1, max_batch):
        _locate(code, index, outer.datagram_at, "one flow")
        code.call(Helper.SKB_LOAD_BYTES, SKB, None, (FRAME, S_OTHER), _COMPARED)
        code.jump_if(R0, "!=", 0, "hand back")
        _require_mesh_header(code, S_OTHER, "hand back")
        flow = [(at, 8) for at in range(FLOW.start, FLOW.stop, 8)]
        for at, width in [(FLAGS_AT, 1), (HOPS_LEFT_AT, 2), *flow]:
            code.load(R1, FRAME, S_HEADER + at, width)
            code.load(R2, FRAME, S_OTHER + at, width)
            code.jump_if(R1, "!=", R2, "hand back")
    code.label("one flow")
    code.load(R2, SKB, SKB_LENGTH, 4)
    code.call(Helper.SKB_PULL_DATA, SKB, None)  # Once, or each write below would copy the batch.
    code.jump_if(R0, "!=", 0, "hand back")
    code.label("writable")


def _spend_a_hop(code: Assembler, outer: Outer, max_batch: int) -> None:
    """Write the hops left and the watermark."""
    code.load(R1, ENTRY, Slot.epoch.offset, 4)
    code.store(FRAME, S_EPOCH, R1, 4)
    for index in range(max_batch):
        _locate(code, index, outer.datagram_at + HOPS_LEFT_AT, "spent")
        code.call(Helper.SKB_STORE_BYTES, SKB, None, (FRAME, S_HOPS), 2 + 4, 0)
        code.jump_if(R0, "!=", 0, "drop")
    code.label("spent")


def _mend_checksum(code: Assembler, outer: Outer) -> None:
    """It is adjusted, never made anew, so a damaged datagram stays damaged."""
    code.load(R1, FRAME, S_UDP + 6, 2)
    code.jump_if(R1, "==", 0, "mended")  # A wrapped packet has none.
    # A batch's checksums are computed when it is cut, and for it this call does nothing.
    for at, written, width in ((HOPS_LEFT_AT, S_HOPS, 2), (STAMP_AT, S_EPOCH, 4)):
        code.load(R3, FRAME, S_HEADER + at, width)
        code.load(R4, FRAME, written, width)
        code.call(Helper.L4_CSUM_REPLACE, SKB, outer.checksum_at, None, None, width | NEVER_ZERO)
        code.jump_if(R0, "!=", 0, "drop")
    sum_change_of_addresses(code, outer)
    code.call(Helper.L4_CSUM_REPLACE, SKB, outer.checksum_at, 0, R0, _PSEUDO_HEADER | NEVER_ZERO)
    code.jump_if(R0, "!=", 0, "drop")
    code.label("mended")


def _readdress(code: Assembler, outer: Outer) -> None:
    new = ENTRY, Slot.addresses.offset
    code.call(Helper.SKB_STORE_BYTES, SKB, outer.udp_at - outer.ends, new, outer.ends, _RECOMPUTE)
    code.jump_if(R0, "!=", 0, "drop")


def count_burst(code: Assembler, then: str) -> None:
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


def record(code: Assembler, maps: Maps, outer: Outer) -> None:
    load_burst(code)
    code.jump_if(R3, "==", 0, "no burst")
    count_burst(code, "recorded")
    code.label("no burst")
    code.jump_if(STRIDE, "<", LENGTH, "batch")
    steps.count_one(code)
    steps.sample(code, maps, "recorded", outer.datagram_at)
    code.jump("recorded")
    code.label("batch")
    code.do(R2, "=", 0)
    steps.count(code, R2)
    code.label("recorded")
