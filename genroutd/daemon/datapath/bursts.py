"""TCP bursts: cut into pieces that each stand alone, and joined again as far as they arrived.

A piece is a SEGMENT packet. Its payload is `PIECE`, the burst's own IP and TCP headers unchanged,
and one stretch of the burst's data. docs/services-protocol.md has the format.
"""

import struct
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from genroutd.daemon.linux.tun import BURST_TCP4, BURST_TCP6, NEEDS_CHECKSUM, PLAIN, VIRTIO
from genroutd.daemon.transports.transport import Buffer
from genroutd.wire import WireError
from genroutd.wire.packet import PIECE

_COUNTING = bytes(range(256))
_LEAST_PIECE = 256  # Below this, fragments are the lesser waste.
_TCP_CHECKSUM_AT = 16
_FIN_AND_PUSH = 0x09
_U16 = struct.Struct("!H")
_U32 = struct.Struct("!I")


def ones_sum(data: Buffer) -> int:
    """The ones' complement sum of 16-bit words, which is the whole number modulo 65,535."""
    return (int.from_bytes(data) % 0xFFFF << 8 * (len(data) & 1)) % 0xFFFF


def finish_checksum(packet: bytes, start: int, offset: int) -> bytes:
    """Complete a checksum whose field, at `start + offset`, holds the pseudo-header's sum."""
    at = start + offset
    return packet[:at] + _U16.pack(0xFFFF - ones_sum(packet[start:])) + packet[at + 2 :]


def headers_end(packet: Buffer, tcp_at: int) -> int:
    return tcp_at + (packet[tcp_at + 12] >> 4) * 4


def _headers_for(burst: Buffer, tcp_at: int, index: int, size: int, length: int) -> bytearray:
    """Turn a burst's headers into those of `length` bytes of data, from piece `index` on."""
    headers = bytearray(burst)
    ipv6 = headers[0] >> 4 == 6
    length_at, uncounted = (4, 40) if ipv6 else (2, 0)
    burst_length = _U16.unpack_from(headers, length_at)[0] + uncounted - len(headers)
    offset = index * size
    if offset + length > burst_length or tcp_at < (40 if ipv6 else 20):
        raise WireError("a piece outside its burst")
    if length == burst_length:
        return headers
    _U16.pack_into(headers, length_at, len(headers) + length - uncounted)
    if not ipv6:
        _U16.pack_into(headers, 4, (_U16.unpack_from(headers, 4)[0] + index) & 0xFFFF)
        _U16.pack_into(headers, 10, 0)
        _U16.pack_into(headers, 10, -ones_sum(headers[: (headers[0] & 15) * 4]) % 0xFFFF)
    sequence = _U32.unpack_from(headers, tcp_at + 4)[0]
    _U32.pack_into(headers, tcp_at + 4, (sequence + offset) & 0xFFFFFFFF)
    if offset + length < burst_length:
        headers[tcp_at + 13] &= ~_FIN_AND_PUSH
    checksum_at = tcp_at + _TCP_CHECKSUM_AT
    pseudo_header = _U16.unpack_from(headers, checksum_at)[0]
    _U16.pack_into(headers, checksum_at, (pseudo_header - burst_length + length) % 0xFFFF)
    return headers


def _packets(headers: Buffer, tcp_at: int, first: int, size: int, data: Buffer) -> Iterator[bytes]:
    for index, at in enumerate(range(0, len(data), size), first):
        part = data[at : at + size]
        packet = b"".join((_headers_for(headers, tcp_at, index, size, len(part)), part))
        yield finish_checksum(packet, tcp_at, _TCP_CHECKSUM_AT)


def split(burst: Buffer, tcp_at: int, mss: int) -> Iterator[bytes]:
    """The ordinary IP packets that a burst stands for."""
    end = headers_end(burst, tcp_at)
    return _packets(burst[:end], tcp_at, 0, mss, burst[end:])


def cut(
    header: Buffer, burst: Buffer, tcp_at: int, mss: int, room: int
) -> tuple[memoryview, int] | None:
    """A burst's pieces end to end, each behind `header`, and the size of all but the last.

    None if the format cannot describe this burst, which must then be `split`.
    """
    end = headers_end(burst, tcp_at)
    data_at = len(header) + PIECE.size + end
    free = room - data_at
    # Equal parts of a segment, so that one lost piece costs TCP one segment.
    size = -(-mss // -(-mss // free)) if free >= _LEAST_PIECE else mss
    data = np.frombuffer(burst, np.uint8, offset=end)
    full, rest = divmod(len(data), size)
    count = full + bool(rest)
    if not 0 < count <= len(_COUNTING) or tcp_at > 255:
        return None
    head = b"".join((header, PIECE.pack(0, tcp_at, size), burst[:end]))
    rows = np.empty((count, data_at + size), np.uint8)
    rows[:, :data_at] = np.frombuffer(head, np.uint8)
    rows[:full, data_at:] = data[: full * size].reshape(full, size)
    rows[full:, data_at : data_at + rest] = data[full * size :]
    batch = rows.data.cast("B")[: count * data_at + len(data)]
    batch[len(header) :: data_at + size] = _COUNTING[:count]
    return batch, data_at + size


class Joiner:
    """Gathers pieces that follow one another, and writes each run as one burst.

    Nothing waits for a missing piece: a run ends at a gap, and at `flush`.
    """

    def __init__(self, write: Callable[[Sequence[Buffer]], object], *, offloads: bool) -> None:
        self._write = write
        self._offloads = offloads
        self._burst = b""  # What the pieces of the run have in common.
        self._headers = b""
        self._tcp_at = self._size = self._first = self._length = 0
        self._data: list[Buffer] = []

    def add(self, batch: memoryview, stride: int, payload_at: int) -> None:
        """Take datagrams of one flow, `stride` bytes apart. Raises WireError for a bad one."""
        count = -(-len(batch) // stride)
        try:
            first, tcp_at, size = PIECE.unpack_from(batch, payload_at)
            headers_at = payload_at + PIECE.size
            data_at = headers_end(batch, headers_at + tcp_at)
        except (struct.error, IndexError):
            raise WireError("truncated piece") from None
        if count > 1 and not _one_run(batch, stride, count, payload_at, data_at):
            half = count // 2 * stride
            self.add(batch[:half], stride, payload_at)
            self.add(batch[half:], stride, payload_at)
            return
        last = batch[(count - 1) * stride + data_at :]
        if (
            not 0 < len(last) <= size
            or data_at < headers_at + tcp_at + 20
            or (count > 1 and stride != data_at + size)
        ):
            raise WireError("malformed piece")
        burst = bytes(batch[payload_at + 1 : data_at])
        if burst != self._burst or first * size != self._first * size + self._length:
            self.flush()
            self._burst, self._headers = burst, burst[PIECE.size - 1 :]
            self._tcp_at, self._size, self._first = tcp_at, size, first
        if count > 1:
            rows = np.ndarray((count - 1, size), np.uint8, batch, data_at, (stride, 1))
            self._data.append(rows.copy().data.cast("B"))
        self._data.append(bytes(last))
        self._length += (count - 1) * size + len(last)

    def flush(self) -> None:
        """Write the run gathered so far. Raises WireError if its headers are impossible."""
        if not self._data:
            return
        data, length, tcp_at, size = self._data, self._length, self._tcp_at, self._size
        self._data, self._length, self._burst = [], 0, b""
        if not self._offloads:
            for packet in _packets(self._headers, tcp_at, self._first, size, b"".join(data)):
                self._write((PLAIN, packet))
            return
        headers = _headers_for(self._headers, tcp_at, self._first, size, length)
        kind = 0 if length <= size else BURST_TCP6 if headers[0] >> 4 == 6 else BURST_TCP4
        virtio = VIRTIO.pack(NEEDS_CHECKSUM, kind, len(headers), size, tcp_at, _TCP_CHECKSUM_AT)
        self._write((virtio, headers, *data))


def _one_run(batch: memoryview, stride: int, count: int, payload_at: int, data_at: int) -> bool:
    """Whether the datagrams are consecutive pieces of one burst, whose headers they all bear."""
    first = batch[payload_at]
    if batch[payload_at::stride].tobytes() != _COUNTING[first : first + count]:
        return False
    if len(batch) <= (count - 1) * stride + data_at or data_at > stride:
        return False
    size = data_at - payload_at - 1
    headers = np.ndarray(count, f"V{size}", batch, payload_at + 1, (stride,)).tobytes()
    return headers == headers[:size] * count
