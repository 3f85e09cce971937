"""The little of IP that a router reads, and the ICMP error that it writes."""

import struct

MIN_MTU = 1280
ICMPV6 = 58
V6_HEADER, V4_HEADER = 40, 20
V6_NEXT_HEADER, V4_PROTOCOL = 6, 9
V6_SOURCE, V6_DESTINATION, V6_ADDRESSES = slice(8, 24), slice(24, 40), slice(8, 40)
V4_FRAGMENT, V4_DESTINATION, V4_ADDRESSES = slice(6, 8), slice(16, 20), slice(12, 20)
MULTICAST = 0xFF  # The first byte of an IPv6 group.

_ICMP_HEADER = 8
_INFORMATIONAL = b"\x80"  # ICMPv6 types below this are errors.
_HOP_LIMIT = 64
_UNREACHABLE, _ADDRESS_UNREACHABLE = 1, 3
_IPV6_HEADER = struct.Struct("!IHBB16s16s")


def destination_of(packet: bytes) -> bytes | None:
    """Return the packed destination of an IPv6 or IPv4 packet, or None if it is neither."""
    if len(packet) >= V6_HEADER and packet[0] >> 4 == 6:
        return packet[V6_DESTINATION]
    if len(packet) >= V4_HEADER and packet[0] >> 4 == 4:
        return packet[V4_DESTINATION]
    return None


def checksum(data: bytes) -> int:
    # 65,536 is 1 modulo 65,535, so the whole as one number has the sum of its 16-bit words.
    return -int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


def address_unreachable(packet: bytes, sender: bytes) -> bytes | None:
    """Return the ICMPv6 error for `packet`, or None where RFC 4443, section 2.4, forbids one."""
    if packet[0] >> 4 != 6:
        return None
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
