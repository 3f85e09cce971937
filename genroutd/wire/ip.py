"""The little of IP that a router reads, and the ICMP error that it writes."""

import struct

MIN_MTU = 1280
ICMPV6 = 58
V6_HEADER, V4_HEADER = 40, 20
V6_NEXT_HEADER, V4_PROTOCOL = 6, 9
V6_SOURCE, V6_DESTINATION, V6_ADDRESSES = slice(8, 24), slice(24, 40), slice(8, 40)
V4_FRAGMENT, V4_DESTINATION, V4_ADDRESSES = slice(6, 8), slice(16, 20), slice(12, 20)
V4_SOURCE = slice(12, 16)
MULTICAST = 0xFF  # The first byte of an IPv6 group.

_ICMP_HEADER = 8
_INFORMATIONAL = b"\x80"  # ICMPv6 types below this are errors.
_HOP_LIMIT = 64
_UNREACHABLE, _ADDRESS_UNREACHABLE = 1, 3
_ICMP, _V4_UNREACHABLE, _HOST_UNREACHABLE = 1, 3, 1
_V4_ERRORS = frozenset({3, 4, 5, 11, 12})
_V4_QUOTED = 576 - V4_HEADER - _ICMP_HEADER
_V4_OFFSET, V4_MORE_OR_OFFSET = 0x1FFF, 0x3FFF
_V4_GROUPS = 224  # The least first byte of a group, or of the broadcast address.
_FRAGMENT, _AUTHENTICATION = 44, 51
_EXTENSIONS = frozenset({0, 43, _FRAGMENT, _AUTHENTICATION, 60})
_V6_OFFSET = 0xFFF8
MAY_HOLD_ICMP = _EXTENSIONS | {_ICMP, ICMPV6}  # As the protocol of an IP header.
_IPV4_HEADER = struct.Struct("!BxH4xBBH4s4s")
_IPV6_HEADER = struct.Struct("!IHBB16s16s")


def destination_of(packet: bytes) -> bytes | None:
    """Return the packed destination of an IPv6 or IPv4 packet, or None if it is neither."""
    if len(packet) >= V6_HEADER and packet[0] >> 4 == 6:
        return packet[V6_DESTINATION]
    if len(packet) >= V4_HEADER and packet[0] >> 4 == 4:
        return packet[V4_DESTINATION]
    return None


def source_of(packet: bytes) -> bytes | None:
    if len(packet) >= V6_HEADER and packet[0] >> 4 == 6:
        return packet[V6_SOURCE]
    return packet[V4_SOURCE] if len(packet) >= V4_HEADER and packet[0] >> 4 == 4 else None


def ends_of(packet: bytes) -> bytes:
    """Return a packet's protocol, source and destination; or nothing if it is not IP."""
    if len(packet) >= V6_HEADER and packet[0] >> 4 == 6:
        return packet[V6_NEXT_HEADER : V6_NEXT_HEADER + 1] + packet[V6_ADDRESSES]
    if len(packet) >= V4_HEADER and packet[0] >> 4 == 4:
        return packet[V4_PROTOCOL : V4_PROTOCOL + 1] + packet[V4_ADDRESSES]
    return b""


def protocol_of(packet: bytes | memoryview) -> int | None:
    if len(packet) < V4_HEADER:
        return None
    return packet[V4_PROTOCOL if packet[0] >> 4 == 4 else V6_NEXT_HEADER]


def failed_destination(packet: bytes) -> bytes | None:
    """If an IP packet is an ICMP error, return where the packet that it quotes was going.

    That is empty if the packet ends too soon to tell, as a first fragment may be made to.
    """
    protocol = protocol_of(packet)
    if protocol not in MAY_HOLD_ICMP:
        return None
    if packet[0] >> 4 == 4:
        at = 4 * (packet[0] & 0xF)
        if protocol != _ICMP or int.from_bytes(packet[V4_FRAGMENT]) & _V4_OFFSET:
            return None
        is_error = at >= len(packet) or packet[at] in _V4_ERRORS
    else:
        at = V6_HEADER
        while protocol in _EXTENSIONS:
            if at + 8 > len(packet):
                return b""
            if protocol == _FRAGMENT and int.from_bytes(packet[at + 2 : at + 4]) & _V6_OFFSET:
                return None
            unit = {_FRAGMENT: 0, _AUTHENTICATION: 4}.get(protocol, 8)  # Of its length field.
            protocol, at = packet[at], at + 8 + unit * packet[at + 1]
        is_error = protocol == ICMPV6 and packet[at : at + 1] < _INFORMATIONAL
    return destination_of(packet[at + _ICMP_HEADER :]) or b"" if is_error else None


def checksum(data: bytes) -> int:
    # 65,536 is 1 modulo 65,535, so the whole as one number has the sum of its 16-bit words.
    return -int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


def address_unreachable(packet: bytes, sender: bytes) -> bytes | None:
    """Return the ICMP error for `packet`, or None where RFC 4443, section 2.4, forbids one."""
    if packet[0] >> 4 != 6:
        return _host_unreachable(packet)
    source = packet[V6_SOURCE]
    is_error = packet[V6_NEXT_HEADER] == ICMPV6 and packet[V6_HEADER:][:1] < _INFORMATIONAL
    if is_error or MULTICAST in (source[0], packet[V6_DESTINATION][0]) or not any(source):
        return None
    body = bytes(4) + packet[: MIN_MTU - V6_HEADER - _ICMP_HEADER]
    length = 4 + len(body)
    kind = bytes([_UNREACHABLE, _ADDRESS_UNREACHABLE])
    pseudo_header = sender + source + struct.pack("!II", length, ICMPV6)
    check = checksum(pseudo_header + kind + body).to_bytes(2)
    header = _IPV6_HEADER.pack(6 << 28, length, ICMPV6, _HOP_LIMIT, sender, source)
    return header + kind + check + body


def _host_unreachable(packet: bytes) -> bytes | None:
    """The same by RFC 1122, section 3.2.2. Linux drops what comes in from an address of its own,
    so the error bears the address that could not be reached."""
    destination, source = packet[V4_DESTINATION], packet[V4_SOURCE]
    body = packet[4 * (packet[0] & 0xF) :]
    is_error = packet[V4_PROTOCOL] == _ICMP and (not body or body[0] in _V4_ERRORS)
    later_fragment = int.from_bytes(packet[V4_FRAGMENT]) & _V4_OFFSET
    if is_error or later_fragment or not source[0] or max(source[0], destination[0]) >= _V4_GROUPS:
        return None
    kind, rest = bytes([_V4_UNREACHABLE, _HOST_UNREACHABLE]), bytes(4) + packet[:_V4_QUOTED]
    message = kind + checksum(kind + rest).to_bytes(2) + rest
    start = 0x45, V4_HEADER + len(message), _HOP_LIMIT, _ICMP
    check = checksum(_IPV4_HEADER.pack(*start, 0, destination, source))
    return _IPV4_HEADER.pack(*start, check, destination, source) + message
