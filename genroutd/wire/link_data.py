"""Datagrams on the data port that end at the neighbour: size probes, fragments and tallies."""

import struct
from typing import NamedTuple

from genroutd.wire import WireError
from genroutd.wire.packet import FRAGMENT, KIND_AT, MAGIC, SIZE_PROBE, TALLY

MAX_FRAGMENTS = 255
NO_CHECKSUM = 0x80  # In a probe's round: it is sent with a UDP checksum of zero.

_PROBE = struct.Struct("!4sBIB")
_TALLY = struct.Struct("!4sBI3x20s")
_FRAGMENT = struct.Struct("!4sBIBB")


class Fragment(NamedTuple):
    number: int
    place: int
    total: int
    content: bytes


def encode_probe(trial: int, round_number: int, size: int) -> bytes:
    return _PROBE.pack(MAGIC, SIZE_PROBE, trial, round_number).ljust(size, b"\0")


def decode_probe(datagram: bytes) -> tuple[int, int]:
    """Return its trial and its round."""
    if len(datagram) < _PROBE.size or not datagram.startswith(MAGIC):
        raise WireError("not a size probe")
    _, _, trial, round_number = _PROBE.unpack_from(datagram)
    return trial, round_number


def goes_without_checksum(datagram: bytes) -> bool:
    return datagram[KIND_AT] == SIZE_PROBE and bool(decode_probe(datagram)[1] & NO_CHECKSUM)


def encode_tally(number: int, flow: bytes) -> bytes:
    """A flow's bytes are where its own packets have them, so both get one IPv6 flow label, and a
    queue for each flow has them wait together."""
    return _TALLY.pack(MAGIC, TALLY, number, flow)


def decode_tally(datagram: bytes) -> int:
    if len(datagram) < _TALLY.size:
        raise WireError("not a tally")
    number: int = _TALLY.unpack_from(datagram)[2]
    return number


def encode_fragments(datagram: bytes, number: int, room: int) -> list[bytes]:
    """Return near-equal fragments of at most `room` bytes, or `datagram` if it needs too many."""
    total = -(-len(datagram) // (room - _FRAGMENT.size))
    if total > MAX_FRAGMENTS:
        return [datagram]
    step = -(-len(datagram) // total)
    starts = range(0, len(datagram), step)
    return [
        _FRAGMENT.pack(MAGIC, FRAGMENT, number, place, len(starts)) + datagram[at : at + step]
        for place, at in enumerate(starts)
    ]


def decode_fragment(datagram: bytes) -> Fragment:
    if len(datagram) <= _FRAGMENT.size or not datagram.startswith(MAGIC):
        raise WireError("not a fragment")
    _, _, number, place, total = _FRAGMENT.unpack_from(datagram)
    if place >= total:
        raise WireError("a fragment outside its datagram")
    return Fragment(number, place, total, datagram[_FRAGMENT.size :])
