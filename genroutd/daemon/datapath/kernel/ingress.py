"""The program on each mesh interface's ingress, which sends packets on or hands them to the host.

Every packet that it has no slot for goes up the stack untouched.
"""

import socket

from genroutd.daemon.datapath.kernel import steps, transit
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
    STRIDE,
    require,
)
from genroutd.daemon.datapath.kernel.transit import (
    OVER_IPV6,
    S_BURST,
    S_HEADER,
    S_OTHER,
    S_UDP,
    S_VERSION,
    count_burst,
    load_burst,
)
from genroutd.wire import DATA_PORT, ip
from genroutd.wire.packet import (
    BURST,
    FLOW,
    IP,
    KIND_AT,
    NO_TRAIL,
    SEQUENCE_AT,
    WRAPPED,
)

_OUTER_ECN_AT, _OUTER_ECN_SHIFT = S_UDP - ip.V6_HEADER + 1, 4
_TO_INGRESS = 1
_ETHER_IPV4 = 0x0800


def build_ingress(maps: Maps, max_batch: int) -> bytes:
    """Batches of over `max_batch` datagrams are passed up."""
    code = steps.begin(transit.S_END)
    transit.find_entry(code, maps, OVER_IPV6, DATA_PORT)
    _check_ecn(code)
    _read_burst(code)
    require(code, ENTRY, Slot.payload_at.offset, 4, 0, "arrival")
    transit.rewrite(code, OVER_IPV6, max_batch)
    transit.record(code, maps, OVER_IPV6)
    steps.send_on(code)
    code.label("arrival")
    _check_arrival(code)
    _check_destination(code, maps.destinations)
    _check_new(code, maps.seen)
    _deliver(code)
    return steps.end(code)


def _check_ecn(code: Assembler) -> None:
    code.load(R1, FRAME, _OUTER_ECN_AT, 1)
    code.do(R1, ">>=", _OUTER_ECN_SHIFT)
    code.load(R2, ENTRY, Slot.refused_ecn.offset, 4)
    code.do(R1, "&=", R2)
    code.jump_if(R1, "!=", 0, "hand back")


def _read_burst(code: Assembler) -> None:
    """Copy what a wrapped packet says of its burst, and its first byte. For others they stay 0."""
    require(code, FRAME, S_HEADER + KIND_AT, 1, WRAPPED, "not wrapped")
    # No kernel gives one a UDP checksum. With that it could be a UDP batch, which would be taken
    # for a burst here, and reach the host with a layout that is not what the kernel believes.
    require(code, FRAME, S_UDP + 6, 2, 0, "hand back")
    code.load(R2, ENTRY, Slot.wrapped_at.offset, 4)
    code.jump_if(R2, "==", 0, "hand back")
    code.do(R2, "+=", DATAGRAM - BURST.size)
    code.call(Helper.SKB_LOAD_BYTES, SKB, None, (FRAME, S_BURST), BURST.size + 1)
    code.jump_if(R0, "!=", 0, "hand back")
    code.label("not wrapped")


def _check_arrival(code: Assembler) -> None:
    """The daemon joins pieces and divides batches. Sets STRIDE to where the IP packet starts."""
    code.load(STRIDE, ENTRY, Slot.wrapped_at.offset, 4)
    code.load(R2, SKB, SKB_GSO_SIZE, 4)
    require(code, FRAME, S_HEADER + KIND_AT, 1, WRAPPED, "plain")
    code.jump_if(R2, "==", 0, "checked")
    _check_burst_is_ours(code)
    code.jump("checked")
    code.label("plain")
    code.jump_if(R2, "!=", 0, "hand back")
    require(code, FRAME, S_HEADER + KIND_AT, 1, IP, "hand back")
    code.load(STRIDE, ENTRY, Slot.payload_at.offset, 4)
    code.call(Helper.SKB_LOAD_BYTES, SKB, (STRIDE, DATAGRAM - len(NO_TRAIL)), (FRAME, S_OTHER), 4)
    code.jump_if(R0, "!=", 0, "hand back")
    code.load(R1, FRAME, S_OTHER, 4)
    code.swap_network_order(R1, 4)
    code.store(FRAME, S_VERSION, R1, 1)
    code.do(R1, ">>=", 8)
    code.jump_if(R1, "!=", int.from_bytes(NO_TRAIL), "hand back")
    code.label("checked")
    code.load(R1, FRAME, S_VERSION, 1)
    code.do(R1, "&=", 0xD0)  # Makes 6 like 4, and no other version.
    code.jump_if(R1, "!=", 0x40, "hand back")


def _check_burst_is_ours(code: Assembler) -> None:
    """The kernel still takes it for a tunnel's, which would mislead a card that had to cut it."""
    code.load(R1, FRAME, S_BURST, 2)
    code.jump_if(R1, "==", 0, "hand back")
    _jump_by_version(code, "==", 4, "burst of IPv4")
    for label, field, at in ("", ip.V6_DESTINATION, 0), ("burst of IPv4", ip.V4_DESTINATION, 16):
        code.label(label)
        size = field.stop - field.start
        code.call(
            Helper.SKB_LOAD_BYTES, SKB, (STRIDE, DATAGRAM + field.start), (FRAME, S_OTHER), size
        )
        code.jump_if(R0, "!=", 0, "hand back")
        for word in range(0, size, 4):
            code.load(R1, FRAME, S_OTHER + word, 4)
            code.load(R2, ENTRY, Slot.addresses.offset + at + word, 4)
            code.jump_if(R1, "!=", R2, "hand back")
        code.jump("ours")
    code.label("ours")


def _jump_by_version(code: Assembler, comparison: str, version: int, label: str) -> None:
    code.load(R1, FRAME, S_VERSION, 1)
    code.do(R1, ">>=", 4)
    code.jump_if(R1, comparison, version, label)


def _check_destination(code: Assembler, destinations: int) -> None:
    """A packet for what this node does not announce goes up, for the daemon to count and drop."""
    _jump_by_version(code, "==", 4, "destination of IPv4")
    for version, field in (6, ip.V6_DESTINATION), (4, ip.V4_DESTINATION):
        size = field.stop - field.start
        code.label(f"destination of IPv{version}")
        code.store(FRAME, S_OTHER, VERSION_BITS + 8 * size, 4)
        code.store(FRAME, S_OTHER + 4, version, 4)
        address = STRIDE, DATAGRAM + field.start
        code.call(Helper.SKB_LOAD_BYTES, SKB, address, (FRAME, S_OTHER + 8), size)
        code.jump("has destination")
    code.label("has destination")
    code.jump_if(R0, "!=", 0, "pass")
    code.load_map(R1, destinations)
    code.call(Helper.MAP_LOOKUP_ELEM, None, (FRAME, S_OTHER))
    code.jump_if(R0, "==", 0, "pass")
    require(code, R0, 0, 1, True)


def _check_new(code: Assembler, seen: int) -> None:
    """A repeat goes up, where the daemon finds it in the same map, and counts it.

    TCP drops repeats by itself, and its acknowledgements would crowd the others out of the map.
    """
    require(code, FRAME, S_BURST, 2, 0, "new")
    code.call(Helper.SKB_LOAD_BYTES, SKB, (STRIDE, DATAGRAM), (FRAME, S_OTHER), 12)
    code.jump_if(R0, "!=", 0, "pass")
    code.load(R2, FRAME, S_OTHER + ip.V4_PROTOCOL, 1)
    _jump_by_version(code, "==", 4, "has protocol")
    code.load(R2, FRAME, S_OTHER + ip.V6_NEXT_HEADER, 1)
    code.label("has protocol")
    code.jump_if(R2, "==", socket.IPPROTO_TCP, "new")
    mark = R4
    code.call(Helper.SKB_LOAD_BYTES, SKB, DATAGRAM + SEQUENCE_AT, (FRAME, S_OTHER), 4)
    code.jump_if(R0, "!=", 0, "pass")
    code.load(mark, FRAME, S_HEADER + FLOW.stop - 8, 8)
    code.swap_network_order(mark, 8)
    code.load(R1, FRAME, S_OTHER, 4)
    code.swap_network_order(R1, 4)
    code.do(mark, "+=", R1)
    code.store(FRAME, S_OTHER + 8, mark, 8)
    code.do(R1, "=", mark)
    code.do(R1, "&=", SEEN_BUCKETS - 1)
    code.store(FRAME, S_OTHER, R1, 4)
    code.load_map(R1, seen)
    code.call(Helper.MAP_LOOKUP_ELEM, None, (FRAME, S_OTHER))
    code.jump_if(R0, "==", 0, "pass")
    code.load(mark, FRAME, S_OTHER + 8, 8)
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
    load_burst(code)
    code.jump_if(R3, "==", 0, "one arrival")
    count_burst(code, "aligned")  # As every wrapped packet is.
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
