"""Bounded summaries of many patterns (section 3.1, point 7)."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from genroutd.wire import WireError

MARK_BYTES, MARK_SHIFT = 4, 32  # A mark is the top of a pattern.
EXACT_LIMIT = 128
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
    """Marks, sorted, while they are few; then a Bloom filter of them.

    Containment in one is the paper's asymmetric evaluation function.
    """

    bloom: bool
    packed: bytes

    def holds(self, wanted: int) -> bool:
        mark = mark_of(wanted)
        if self.bloom:
            return all(self.packed[bit >> 3] >> (bit & 7) & 1 for bit in _bits(mark))
        return mark in self.marks()

    def marks(self) -> tuple[int, ...]:
        return () if self.bloom else unpack_marks(self.packed)


EMPTY = Summary(False, b"")
EVERYTHING = Summary(True, b"\xff" * BLOOM_BYTES)


def decode_summary(bloom: bool, packed: bytes) -> Summary:
    size = len(packed)
    if size != BLOOM_BYTES if bloom else (size % MARK_BYTES or size > MARK_BYTES * EXACT_LIMIT):
        raise WireError("a summary of the wrong size")
    return Summary(bloom, packed)


def summarise(own: Iterable[int], parts: Iterable[Summary], exact_limit: int) -> Summary:
    """`own` are marks."""
    marks = set(own)
    bits = 0
    for part in parts:
        marks.update(part.marks())
        if part.bloom:
            bits |= int.from_bytes(part.packed, "little")
    if not bits and len(marks) <= exact_limit:
        return Summary(False, pack_marks(marks))
    packed = bytearray(bits.to_bytes(BLOOM_BYTES, "little"))
    for mark in marks:
        for bit in _bits(mark):
            packed[bit >> 3] |= 1 << (bit & 7)
    return Summary(True, bytes(packed))
