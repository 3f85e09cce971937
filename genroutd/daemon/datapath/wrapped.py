"""A packet that a source's kernel has wrapped, turned into what its daemon would have sent.

On a virtual link nothing has cut its burst or finished its checksum. On a real one, both are done.
A checksum is unfinished if its field holds the sum of the pseudo-header. A finished one that
happens to be the same comes out of finishing unchanged.
"""

import socket
import struct

from genroutd.core.neighbours.data_check import FULL
from genroutd.daemon.datapath import bursts
from genroutd.daemon.transports.transport import Buffer
from genroutd.wire import WireError, ip
from genroutd.wire.packet import BURST, IP, KIND_AT, SEGMENT, header_size, wrapped_at

_CHECKSUM_AT = {socket.IPPROTO_TCP: 16, socket.IPPROTO_UDP: 6}
_TCP_HEADER = 20


def unwrap(datagram: Buffer) -> tuple[memoryview, int]:
    """Return datagrams of kind IP or SEGMENT end to end, and the size of all but the last."""
    header = bytearray(datagram[: header_size(datagram)])
    inner_at = wrapped_at(len(header))
    packet = bytes(datagram[inner_at:])
    if ip.destination_of(packet) is None:
        raise WireError("not an IP packet")
    mss, _ = BURST.unpack_from(datagram, inner_at - BURST.size)
    protocol, start, pseudo_sum = _transport(packet)
    field = start + _CHECKSUM_AT.get(protocol, len(packet))
    checksum = int.from_bytes(packet[field : field + 2]) if field + 2 <= len(packet) else 0
    unfinished = checksum and checksum % 0xFFFF == pseudo_sum
    if not mss:
        header[KIND_AT] = IP
        header += bursts.finish_checksum(packet, start, field - start) if unfinished else packet
        return memoryview(header), len(header)
    if protocol != socket.IPPROTO_TCP or len(packet) < start + _TCP_HEADER:
        raise WireError("a burst that is not TCP")
    if not unfinished:
        # Nothing else has checked this segment, and a piece is trusted from here on.
        if (bursts.ones_sum(packet[start:]) + pseudo_sum) % 0xFFFF:
            raise WireError("a damaged segment")
        packet = packet[:field] + struct.pack("!H", pseudo_sum) + packet[field + 2 :]
    header[KIND_AT] = SEGMENT
    if pieces := bursts.cut(header, packet, start, mss, FULL):
        return pieces
    raise WireError("a burst that cannot be cut")


def _transport(packet: bytes) -> tuple[int, int, int]:
    """Return the protocol, where its header starts, and the sum of its pseudo-header."""
    if packet[0] >> 4 == 6:
        protocol, start, ends = packet[ip.V6_NEXT_HEADER], ip.V6_HEADER, packet[ip.V6_ADDRESSES]
    else:
        protocol, start, ends = (
            packet[ip.V4_PROTOCOL],
            4 * (packet[0] & 15),
            packet[ip.V4_ADDRESSES],
        )
        if int.from_bytes(packet[ip.V4_FRAGMENT]) & ip.V4_MORE_OR_OFFSET:
            protocol = socket.IPPROTO_FRAGMENT
    return protocol, start, (bursts.ones_sum(ends) + protocol + len(packet) - start) % 0xFFFF
