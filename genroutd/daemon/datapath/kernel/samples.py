"""Reading the ring in which the programs leave copies of the datagrams that they have sent."""

import mmap
import struct
from collections.abc import Iterator

from genroutd.daemon.datapath.kernel.layout import SAMPLE_HEAD
from genroutd.daemon.linux.abi import ABI

RING_SIZE = 128 << 10
_RECORD_HEAD = struct.Struct("I4x")
_BUSY = 1 << 31


class Samples:
    def __init__(self, descriptor: int) -> None:
        page = mmap.PAGESIZE
        # The kernel maps the ring twice in a row, so no record is split.
        self._ring = mmap.mmap(descriptor, page + 2 * RING_SIZE, prot=mmap.PROT_READ, offset=page)
        # Each position is a word of the kernel's, at the start of a page, and wraps.
        self._consumed = memoryview(mmap.mmap(descriptor, page)).cast(ABI.kernel_long)
        self._produced = memoryview(self._ring).cast(ABI.kernel_long)

    def take(self) -> Iterator[tuple[int, bytes]]:
        """Yield the serial number of each one's slot, and the datagram."""
        ring, position, modulus = self._ring, self._consumed[0], 256**self._consumed.itemsize
        # A 32-bit process may read a 64-bit position in two halves, and so find nonsense once.
        waiting = (self._produced[0] - position) % modulus
        end = position + waiting if waiting <= RING_SIZE else position
        while position < end:
            at = mmap.PAGESIZE + position % RING_SIZE
            (length,) = _RECORD_HEAD.unpack_from(ring, at)
            if length & _BUSY:
                break
            at += _RECORD_HEAD.size
            serial, size = SAMPLE_HEAD.unpack_from(ring, at)
            yield serial, ring[at + SAMPLE_HEAD.size : at + SAMPLE_HEAD.size + size]
            position += _RECORD_HEAD.size + length
        self._consumed[0] = position % modulus
