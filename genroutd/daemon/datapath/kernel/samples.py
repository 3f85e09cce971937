"""Reading the ring in which the programs leave copies of the datagrams that they have sent."""

import mmap
import struct
from collections.abc import Iterator

from genroutd.daemon.datapath.kernel.layout import SAMPLE_HEAD

RING_SIZE = 128 << 10
_POSITION = struct.Struct("L")
_RECORD_HEAD = struct.Struct("I4x")
_BUSY = 1 << 31


class Samples:
    def __init__(self, descriptor: int) -> None:
        page = mmap.PAGESIZE
        self._ours = mmap.mmap(descriptor, page)
        # The kernel maps the ring twice in a row, so no record is split.
        self._ring = mmap.mmap(descriptor, page + 2 * RING_SIZE, prot=mmap.PROT_READ, offset=page)

    def take(self) -> Iterator[tuple[int, bytes]]:
        """Yield the serial number of each one's slot, and the datagram."""
        ring = self._ring
        (position,), (end,) = _POSITION.unpack_from(self._ours), _POSITION.unpack_from(ring)
        while position != end:
            at = mmap.PAGESIZE + position % RING_SIZE
            (length,) = _RECORD_HEAD.unpack_from(ring, at)
            if length & _BUSY:
                break
            at += _RECORD_HEAD.size
            serial, size = SAMPLE_HEAD.unpack_from(ring, at)
            yield serial, ring[at + SAMPLE_HEAD.size : at + SAMPLE_HEAD.size + size]
            position = (position + _RECORD_HEAD.size + length) % 256**_POSITION.size
        _POSITION.pack_into(self._ours, 0, position)
