"""The little of IP that a router reads, and the ICMP error that it writes."""

import struct

MIN_MTU = 1280
_ICMPV6 = 58
_UNREACHABLE, _ADDRESS_UNREACHABLE = 1, 3
_IPV6_HEADER = struct.Struct("!IHBB16s16s")


def destination_of(packet: bytes) -> bytes | None:
    """Return the packed destination of an IPv6 or IPv4 packet, or None if it is neither."""
    if len(packet) >= 40 and packet[0] >> 4 == 6:
        return packet[24:40]
    if len(packet) >= 20 and packet[0] >> 4 == 4:
        return packet[16:20]
    return None


def checksum(data: bytes) -> int:
    # 65,536 is 1 modulo 65,535, so the whole as one number has the sum of its 16-bit words.
    return -int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


def address_unreachable(packet: bytes, sender: bytes) -> bytes | None:
    """Return the ICMPv6 error for `packet`, or None where RFC 4443, section 2.4, forbids one."""
    if packet[0] >> 4 != 6:
        return None
    source = packet[8:24]
    is_error = packet[6] == _ICMPV6 and packet[40:41] < b"\x80"
    if is_error or 0xFF in (packet[8], packet[24]) or not any(source):
        return None
    body = bytes(4) + packet[: MIN_MTU - 48]
    length = 4 + len(body)
    kind = bytes([_UNREACHABLE, _ADDRESS_UNREACHABLE])
    pseudo_header = sender + source + struct.pack("!II", length, _ICMPV6)
    check = checksum(pseudo_header + kind + body).to_bytes(2)
    return _IPV6_HEADER.pack(6 << 28, length, _ICMPV6, 64, sender, source) + kind + check + body
