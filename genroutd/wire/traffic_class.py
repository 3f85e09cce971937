"""DSCP and ECN, between a user's packet and the outer header that carries it.

The outer header gets a copy of both. On the way out the packet keeps its own DSCP, which is the
pipe model of RFC 2983, and takes the congestion marks, as section 4.2 of RFC 6040 says.
"""

from genroutd.wire.ip import V4_HEADER, checksum
from genroutd.wire.packet import KIND_AT, SEALED, payload_at

NETWORK_CONTROL = 0xC0  # CS6, of RFC 4594.
LOWER_EFFORT = 0x04  # LE, of RFC 8622.
ECN = 3
NOT_ECT, ECT_1, ECT_0, CE = range(4)
MARKED = 1  # The bit of CE and ECT(1), the two values that can change a packet.

_V4_CHECKSUM = slice(10, 12)

Buffer = bytes | bytearray | memoryview


def of_packet(packet: Buffer, at: int = 0) -> int:
    """Return the traffic class of the IPv6 or IPv4 packet that begins at `at`."""
    if len(packet) < at + V4_HEADER:
        return 0
    first, second = packet[at], packet[at + 1]
    return (first << 4 | second >> 4) & 0xFF if first >> 4 == 6 else second


def is_lower_effort(packet: Buffer) -> bool:
    return of_packet(packet) & ~ECN == LOWER_EFFORT


def toward_peer(its_class: int) -> int:
    """Providers may drop or police CS6 and CS7 from a customer (RFC 4594, section 3)."""
    return its_class & ECN if its_class >= NETWORK_CONTROL else its_class


def of_datagram(datagram: Buffer) -> int:
    at = payload_at(datagram)
    if at is None or at >= len(datagram):
        return 0
    return datagram[at] if datagram[KIND_AT] & SEALED else of_packet(datagram, at)


def take_mark(datagram: bytearray | memoryview, outer: int) -> bool:
    """Write the outer header's mark into a datagram's packet. False means that it must be dropped,
    since its sender would not understand the mark."""
    at = payload_at(datagram)
    if at is None or len(datagram) < at + V4_HEADER:
        return True
    if not datagram[KIND_AT] & SEALED:
        return mark_packet(datagram, at, outer)
    change = _change(datagram[at], outer)
    datagram[at] ^= change or 0
    return change is not None


def mark_packet(packet: bytearray | memoryview, at: int, outer: int) -> bool:
    """The same for the IP packet that begins at `at`."""
    change = _change(of_packet(packet, at), outer)
    if change and packet[at] >> 4 == 6:
        packet[at + 1] ^= change << 4
    elif change:
        _mark_ipv4(memoryview(packet)[at:], change)
    return change is not None


def _change(its_class: int, outer: int) -> int | None:
    inner, mark = its_class & ECN, outer & ECN
    if inner == NOT_ECT:
        return None if mark == CE else 0
    return inner ^ mark if inner != CE and mark & MARKED else 0


def _mark_ipv4(packet: memoryview, change: int) -> None:
    """The checksum is adjusted as in RFC 1624, so that a damaged header stays damaged."""
    before = bytes(byte ^ 0xFF for byte in (*packet[_V4_CHECKSUM], *packet[:2]))
    packet[1] ^= change
    packet[_V4_CHECKSUM] = checksum(before + bytes(packet[:2])).to_bytes(2)
