"""The trail of a packet that has met a dead end: a bounded depth-first search (3.1, point 8)."""

import struct
from dataclasses import dataclass

from genroutd.wire import WireError

MAX_TRAIL = 64
_EXHAUSTED = 1 << 31


def mark_of(node_id: int) -> int:
    return (node_id ^ node_id >> 31 ^ node_id >> 62) & (_EXHAUSTED - 1)


@dataclass
class Trail:
    stuck_at: float  # The distance to go when the search began.
    entries: list[int]  # The nodes visited, in order. Those not exhausted are the way back.

    def encode(self) -> bytes:
        return struct.pack(f"!d{len(self.entries)}I", self.stuck_at, *self.entries)

    def visited(self) -> set[int]:
        return {entry & ~_EXHAUSTED for entry in self.entries}

    def back_from(self, mark: int) -> int | None:
        """Note that a node has no way on, and return the node before it."""
        self.entries = [entry | _EXHAUSTED if entry == mark else entry for entry in self.entries]
        return next((entry for entry in reversed(self.entries) if entry < _EXHAUSTED), None)


def decode_trail(packed: bytes) -> Trail:
    count, spare = divmod(len(packed) - 8, 4)
    if spare or not 0 <= count <= MAX_TRAIL:
        raise WireError("not a trail")
    stuck_at, *entries = struct.unpack(f"!d{count}I", packed)
    return Trail(stuck_at, entries)
