"""The numbers of multicast packets, by which a listener takes each of them once.

A signature shows who sent a packet, but not when, and any member on the way could send it again.
So a source numbers its packets in a row, from a random start in each run. Every handshake for a
session says where its recent ones begin, and from there on the listener keeps a window.
"""

from bisect import bisect_left
from collections import deque
from typing import NamedTuple

from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node
from genroutd.core.members.cipher import ReplayWindow

MAX_SOURCES = 4096
RECENT = 30.0  # The packet that called for a handshake is older than it, and must still count.
MAX_RECENT = 4096
REACH = 1 << 16  # A number that is further ahead may be from another run.
_SIZE = 4
_MODULUS = 1 << 8 * _SIZE


class _Source(NamedTuple):
    boot: int
    start: int
    window: ReplayWindow  # Of the numbers' distances from `start`.

    def place(self, number: int) -> int:
        """Return a number's distance from `start`, across however many times they have wrapped."""
        ahead = (number - self.start - self.window.next + _MODULUS // 2) % _MODULUS - _MODULUS // 2
        return self.window.next + ahead


class Numbering:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._next = node.rng.getrandbits(8 * _SIZE)
        self._sent_at: deque[float] = deque(maxlen=MAX_RECENT)
        # None stands for a source of release 0.2, which does not say where its numbers are.
        self._sources: Cache[int, _Source | None] = Cache(MAX_SOURCES)

    def take_next(self) -> int:
        number, self._next = self._next, (self._next + 1) % _MODULUS
        self._sent_at.append(self._node.now)
        return number

    def first_recent(self) -> bytes:
        recent = len(self._sent_at) - bisect_left(self._sent_at, self._node.now - RECENT)
        return ((self._next - recent) % _MODULUS).to_bytes(_SIZE)

    def learn(self, node_id: int, boot: int, first_recent: bytes) -> None:
        start, known = int.from_bytes(first_recent), self._sources.get(node_id)
        if len(first_recent) != _SIZE:
            known = None
        elif not known or known.boot != boot or known.place(start) > known.window.next:
            known = _Source(boot, start, ReplayWindow())
        self._sources.put(node_id, known)

    def is_in_reach(self, node_id: int, number: int) -> bool:
        """If it is not, only a new handshake can tell whether the packet is of the present."""
        if source := self._sources.get(node_id):
            return 0 <= source.place(number) < source.window.next + REACH
        return node_id in self._sources

    def is_new(self, node_id: int, number: int) -> bool:
        """Note the arrival of a number that is in reach."""
        source = self._sources.get(node_id)
        return source is None or source.window.accept(source.place(number))
