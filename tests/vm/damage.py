"""Damaged copies of the data frames that a node sends on one link."""

import contextlib
import socket
import struct

from genroutd.wire import DATA_PORT
from genroutd.wire.packet import BURST, KIND_AT, MAGIC, WRAPPED, header_size, wrapped_at

DATAGRAM = 62  # In an Ethernet frame.
IPV6_LENGTH, UDP_LENGTH, UDP_CHECKSUM = 18, 58, 60
DESTINATION = slice(38, 54)
LONGEST_FRAME = 1514
UDP_SEGMENT = 103
EDGES = (0, 1, 7, 8, 20, 40, 255, 256, 1280, 1500, 0x7FFF, 0xFFFF)


def cut_at(size):
    return [(socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", size))]


def is_data(frame):
    return frame[DATAGRAM : DATAGRAM + len(MAGIC)] == MAGIC and len(frame) > DATAGRAM + 48


def damaged(frame, rng):
    """Most keep their flow and get true outer lengths, or the program would not look further."""
    frame = bytearray(frame[:LONGEST_FRAME])
    inner_at = min(DATAGRAM + wrapped_at(header_size(frame[DATAGRAM:])), len(frame) - 2)

    def put(at, value):
        frame[at : at + 2] = value.to_bytes(2)

    for _ in range(rng.randint(1, 3)):
        match rng.randrange(7):
            case 0:  # The size of a burst's segments, or of their headers.
                put(inner_at - rng.choice((BURST.size, 2)), rng.choice(EDGES))
            case 1:  # The inner packet's lengths, protocol and offsets.
                put(inner_at + rng.randrange(0, 60, 2), rng.choice(EDGES))
            case 2:
                frame[inner_at] = rng.choice((0x40, 0x45, 0x4F, 0x60))
            case 3:
                frame[DATAGRAM + KIND_AT] = rng.choice((WRAPPED, rng.randrange(32)))
            case 4:
                frame[rng.randrange(DATAGRAM, len(frame))] ^= 1 << rng.randrange(8)
            case 5:
                frame += rng.randbytes(rng.randrange(200))
            case 6:  # The hops left.
                put(DATAGRAM + 6, rng.choice(EDGES))
    end = rng.choice((len(frame), len(frame), inner_at + rng.randrange(-8, 64)))
    del frame[min(end, LONGEST_FRAME) :]
    for at in IPV6_LENGTH, UDP_LENGTH:
        put(at, len(frame) - DATAGRAM + 8 if rng.random() < 0.9 else rng.choice(EDGES))
    if rng.random() < 0.7:
        put(UDP_CHECKSUM, 0)
    return bytes(frame)


def send_damaged(capture, udp, index, rng, renew):
    """Damage a few of the frames that `capture` holds. Each goes out as a frame, and then as the
    first of a UDP batch, after a call of `renew`. Return how many were sent."""
    frames, sent = [], 0
    with contextlib.suppress(OSError):
        while len(frames) < 200:
            frames.append(capture.recvfrom(LONGEST_FRAME))
    ours = [f for f, (_, _, way, *_) in frames if way == socket.PACKET_OUTGOING and is_data(f)]
    for frame in rng.choices(ours, k=30) if ours else ():
        bad = damaged(frame, rng)
        to = socket.inet_ntop(socket.AF_INET6, frame[DESTINATION]), DATA_PORT, 0, index
        size = rng.choice((len(bad) - DATAGRAM, rng.randint(40, 1400)))
        batch = (bad[DATAGRAM:] * 40)[: rng.randint(size, size * 40)]
        with contextlib.suppress(OSError):  # The link may be down, or full.
            renew()
            capture.send(bad)
            sent += 1
            renew()
            udp.sendmsg([batch], cut_at(size), 0, to)
            sent += 1
    return sent
