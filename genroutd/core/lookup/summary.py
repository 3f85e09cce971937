"""Bounded summaries of many patterns (section 3.1, point 7)."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from genroutd.wire import WireError

MARK_BYTES, MARK_SHIFT = 4, 32  # A mark is the top of a pattern.
BLOOM_BYTES = 1024
_BLOOM_BITS = 8 * BLOOM_BYTES


def mark_of(pattern: int) -> int:
    return pattern >> MARK_SHIFT


def pack_marks(marks: Iterable[int]) -> bytes:
    ordered = sorted(marks)
    return struct.pack(f"!{len(ordered)}I", *ordered)


def unpack_marks(packed: bytes) -> tuple[int, ...]:
    if len(packed) % MARK_BYTES:
        raise WireError("part of a mark")
    return struct.unpack(f"!{len(packed) // MARK_BYTES}I", packed)


def _bits(mark: int) -> tuple[int, int, int]:
    first, step = mark >> 16, mark & 0xFFFF | 1
    return first % _BLOOM_BITS, (first + step) % _BLOOM_BITS, (first + 2 * step) % _BLOOM_BITS


class Summary(NamedTuple):
    """A Bloom filter of marks. Containment in one is the paper's asymmetric evaluation function."""

    bloom: bool  # If not, it is empty.
    packed: bytes

    def holds(self, wanted: int) -> bool:
        bits = _bits(mark_of(wanted))
        return self.bloom and all(self.packed[bit >> 3] >> (bit & 7) & 1 for bit in bits)


EMPTY = Summary(False, b"")
EVERYTHING = Summary(True, b"\xff" * BLOOM_BYTES)


def decode_summary(bloom: bool, packed: bytes) -> Summary:
    if len(packed) != BLOOM_BYTES * bloom:
        raise WireError("a summary of the wrong size")
    return Summary(bloom, packed)


def summarise(marks: Iterable[int], parts: Iterable[Summary]) -> Summary:
    bits = 0
    for part in parts:
        bits |= int.from_bytes(part.packed, "little")
    packed = bytearray(bits.to_bytes(BLOOM_BYTES, "little"))
    for mark in marks:
        for bit in _bits(mark):
            packed[bit >> 3] |= 1 << (bit & 7)
    return Summary(True, bytes(packed)) if any(packed) else EMPTY
