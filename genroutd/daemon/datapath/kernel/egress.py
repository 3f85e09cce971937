"""The program on gen0's egress, which wraps the host's packets and sends them to the first hop.

It leaves a TCP burst whole, as a tunnel does, and tells the kernel where the inner packet begins.
The kernel, or the card, then cuts it and finishes its checksums if a link needs that.
"""

import socket

from genroutd.core.forwarding import lanes
from genroutd.daemon.datapath.kernel import steps
from genroutd.daemon.datapath.kernel.assembler import Assembler, Helper
from genroutd.daemon.datapath.kernel.layout import KEY, KEY_LANE_AT, LONGEST_HEADER, Maps, Slot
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
    STRIDE,
)
from genroutd.wire import OUTER_HEADERS, ip
from genroutd.wire.packet import BURST, ROUTE_AT, SEQUENCE_AT

_PATCHED = (OUTER_HEADERS + ROUTE_AT + 7) // 8 * 8  # So much of the headers goes by the stack.
# The stack.
_S_HEADERS = -_PATCHED
_S_KEY = _S_HEADERS - KEY.size
_S_INNER = _S_KEY - 24
_S_CLASS, _S_TCP_AT, _S_BURST, _S_END = (_S_INNER - 8 * word for word in (1, 2, 3, 3))

_ENCAPSULATES = 0x04 | 0x10  # In IPv6 and UDP.
_HEADER_SHIFT = 56
_LONGEST = 0xFFFF - OUTER_HEADERS
_PAYLOAD_LENGTH, _UDP_LENGTH, _UDP_HEADER, _TCP_OFFSET = 4, 44, 8, 12
# After these, the daemon could not find an unfinished checksum.
_EXTENSIONS = socket.IPPROTO_HOPOPTS, socket.IPPROTO_ROUTING, socket.IPPROTO_DSTOPTS


def build_egress(maps: Maps) -> bytes:
    code = steps.begin(_S_END)
    _read_packet(code)
    steps.look_up(code, maps, _S_KEY)
    code.jump_if(R0, "!=", 0, "looked up")
    _add_lane(code)
    steps.look_up(code, maps, _S_KEY)
    code.label("looked up")
    steps.take_entry(code, maps)
    _check_sizes(code)
    _make_room(code)
    _write_headers(code)
    code.jump_if(STRIDE, "==", 0, "single")
    _describe_burst(code)
    code.jump("send")
    code.label("single")
    steps.count_one(code)
    steps.sample(code, maps, "send")
    code.label("send")
    steps.send_on(code)
    return steps.end(code)


def _read_packet(code: Assembler) -> None:
    """Make the key, and note the traffic class and where a TCP header is. Sets LENGTH to the
    protocol, and STRIDE to the size of the IP header."""
    code.call(Helper.SKB_LOAD_BYTES, SKB, 0, (FRAME, _S_INNER), ip.V4_HEADER)
    code.jump_if(R0, "!=", 0, "pass")
    code.load(R1, SKB, SKB_INTERFACE, 4)
    code.store(FRAME, _S_KEY, R1, 4)
    code.load(R2, FRAME, _S_INNER, 2)
    code.swap_network_order(R2)
    code.do(R1, "=", R2)
    code.do(R1, ">>=", 12)
    code.store(FRAME, _S_KEY + 4, R1, 1)
    code.jump_if(R1, "==", 4, "IPv4")
    code.do(R2, ">>=", 4)
    code.store(FRAME, _S_CLASS, R2, 1)
    code.call(Helper.SKB_LOAD_BYTES, SKB, ip.V6_DESTINATION.start, (FRAME, _S_KEY + 8), 16)
    code.jump_if(R0, "!=", 0, "pass")
    code.load(LENGTH, FRAME, _S_INNER + ip.V6_NEXT_HEADER, 1)
    code.do(STRIDE, "=", ip.V6_HEADER)
    code.jump("read")
    code.label("IPv4")
    code.store(FRAME, _S_CLASS, R2, 1)
    code.load(R1, FRAME, _S_INNER + ip.V4_DESTINATION.start, 4)
    code.store(FRAME, _S_KEY + 8, R1, 4)
    code.load(LENGTH, FRAME, _S_INNER + ip.V4_PROTOCOL, 1)
    code.load(STRIDE, FRAME, _S_INNER, 1)
    code.do(STRIDE, "&=", 0xF)
    code.do(STRIDE, "*=", 4)
    code.label("read")


def _add_lane(code: Assembler) -> None:
    """A destination with no entry of its own may have one for each lane. This is `lane_of`."""
    mixed = ENTRY  # Not yet in use.
    code.load(R1, FRAME, _S_KEY + 4, 1)
    code.jump_if(R1, "==", 4, "ends of IPv4")
    code.call(Helper.SKB_LOAD_BYTES, SKB, ip.V6_SOURCE.stop - 4, (FRAME, _S_INNER), 4)
    code.load(mixed, FRAME, _S_INNER, 4)
    code.load(R2, FRAME, _S_KEY + 8 + 12, 4)
    code.do(R3, "=", 0)
    code.jump("has ends")
    code.label("ends of IPv4")
    code.load(mixed, FRAME, _S_INNER + ip.V4_SOURCE.start, 4)
    code.load(R2, FRAME, _S_KEY + 8, 4)
    code.load(R3, FRAME, _S_INNER + ip.V4_FRAGMENT.start, 2)
    code.swap_network_order(R3)
    code.do(R3, "&=", ip.V4_MORE_OR_OFFSET)
    code.label("has ends")
    for word in mixed, R2:
        code.swap_network_order(word, 4)
    code.do(mixed, "+=", R2)
    code.jump_if(R3, "!=", 0, "mixed")
    for protocol in lanes.WITH_PORTS:
        code.jump_if(LENGTH, "==", protocol, "has ports")
    code.jump("mixed")
    code.label("has ports")
    code.call(Helper.SKB_LOAD_BYTES, SKB, STRIDE, (FRAME, _S_INNER), 4)
    code.jump_if(R0, "!=", 0, "pass")
    code.load(R1, FRAME, _S_INNER, 4)
    code.swap_network_order(R1, 4)
    code.do(mixed, "+=", R1)
    code.do(R1, ">>=", 16)
    code.do(mixed, "+=", R1)
    code.label("mixed")
    code.do(mixed, "*=", lanes.MULTIPLIER)
    code.do(mixed, ">>=", 32 - lanes.LANE_BITS)
    code.do(mixed, "&=", lanes.LANES - 1)
    code.do(mixed, "+=", 1)
    code.store(FRAME, _S_KEY + KEY_LANE_AT, mixed, 1)


def _check_sizes(code: Assembler) -> None:
    """Sets LENGTH, and STRIDE to the size of a burst's segments, or 0 for a single packet."""
    for extension in _EXTENSIONS:
        code.jump_if(LENGTH, "==", extension, "hand back")
    code.load(R1, SKB, SKB_GSO_SIZE, 4)
    code.jump_if(R1, "==", 0, "no burst")
    code.jump_if(LENGTH, "!=", socket.IPPROTO_TCP, "hand back")
    code.call(Helper.SKB_LOAD_BYTES, SKB, (STRIDE, _TCP_OFFSET), (FRAME, _S_TCP_AT), 1)
    code.jump_if(R0, "!=", 0, "hand back")
    code.load(R2, FRAME, _S_TCP_AT, 1)
    code.do(R2, ">>=", 4)
    code.do(R2, "*=", 4)
    code.do(R2, "+=", STRIDE)
    code.load(R1, ENTRY, Slot.wrapped_at.offset, 4)
    code.do(R2, "+=", R1)
    code.store(FRAME, _S_BURST, R2, 2)
    code.load(R3, SKB, SKB_GSO_SIZE, 4)
    code.do(R2, "+=", R3)
    code.jump("measured")
    code.label("no burst")
    code.load(R1, ENTRY, Slot.wrapped_at.offset, 4)
    code.load(R2, SKB, SKB_LENGTH, 4)
    code.do(R2, "+=", R1)
    code.label("measured")  # R2 is the longest datagram, and R1 our header.
    code.load(R3, ENTRY, Slot.room.offset, 4)
    code.jump_if(R2, ">", R3, "hand back")
    code.load(LENGTH, SKB, SKB_LENGTH, 4)
    code.do(LENGTH, "+=", R1)
    code.jump_if(LENGTH, ">", _LONGEST, "hand back")
    code.load(STRIDE, SKB, SKB_GSO_SIZE, 4)


def _make_room(code: Assembler) -> None:
    """The first call changes nothing if it fails, as it does for another tunnel's packet."""
    code.load(R2, ENTRY, Slot.wrapped_at.offset, 4)
    code.do(R4, "=", R2)
    code.do(R4, "<<=", _HEADER_SHIFT)
    code.do(R4, "|=", FIXED_GSO | _ENCAPSULATES)
    code.do(R2, "+=", OUTER_HEADERS)
    code.call(Helper.SKB_ADJUST_ROOM, SKB, None, AFTER_LINK_HEADER, None)
    code.jump_if(R0, "!=", 0, "hand back")
    code.call(Helper.SKB_CHANGE_HEAD, SKB, IPV6, 0)
    code.jump_if(R0, "!=", 0, "drop")


def _write_headers(code: Assembler) -> None:
    for word in range(0, _PATCHED, 8):
        code.load(R1, ENTRY, Slot.headers.offset + word, 8)
        code.store(FRAME, _S_HEADERS + word, R1, 8)
    code.load(R1, FRAME, _S_CLASS, 1)
    code.do(R1, "<<=", 4)
    code.swap_network_order(R1)
    code.load(R2, FRAME, _S_HEADERS, 2)
    code.do(R1, "|=", R2)
    code.store(FRAME, _S_HEADERS, R1, 2)
    code.do(R1, "=", LENGTH)
    code.do(R1, "+=", _UDP_HEADER)
    code.swap_network_order(R1)
    for field in _PAYLOAD_LENGTH, _UDP_LENGTH:
        code.store(FRAME, _S_HEADERS + field, R1, 2)
    # A counter could not be shared with the daemon, or among processors, before Linux 5.12.
    code.call(Helper.GET_PRANDOM_U32)
    code.store(FRAME, _S_HEADERS + OUTER_HEADERS + SEQUENCE_AT, R0, 4)
    code.call(Helper.SKB_STORE_BYTES, SKB, IPV6, (FRAME, _S_HEADERS), _PATCHED, 0)
    code.jump_if(R0, "!=", 0, "drop")
    code.load(R4, ENTRY, Slot.wrapped_at.offset, 4)
    code.do(R4, "-=", _PATCHED - OUTER_HEADERS)
    steps.require_size(code, R4, OUTER_HEADERS + LONGEST_HEADER - _PATCHED, "drop", "drop")
    rest = ENTRY, Slot.headers.offset + _PATCHED
    code.call(Helper.SKB_STORE_BYTES, SKB, IPV6 + _PATCHED, rest, None, 0)
    code.jump_if(R0, "!=", 0, "drop")


def _describe_burst(code: Assembler) -> None:
    code.load(R2, FRAME, _S_BURST, 2)
    code.do(R3, "=", R2)
    steps.count(code, R2)
    for at, value in (_S_BURST, STRIDE), (_S_BURST + 2, R3):
        code.swap_network_order(value)
        code.store(FRAME, at, value, 2)
    code.load(R2, ENTRY, Slot.wrapped_at.offset, 4)
    code.do(R2, "+=", DATAGRAM - BURST.size)
    code.call(Helper.SKB_STORE_BYTES, SKB, None, (FRAME, _S_BURST), BURST.size, 0)
    code.jump_if(R0, "!=", 0, "drop")
