"""From the TUN device into the mesh."""

import struct
import time
from collections.abc import Callable
from itertools import repeat
from operator import add

from genroutd.core.data_plane import DataPlane
from genroutd.core.forwarding.flows import Outbound, copies_of
from genroutd.daemon.datapath import bursts
from genroutd.daemon.datapath.kernel.path import KernelPath
from genroutd.daemon.datapath.port import MAX_BATCH, TURN_S, DataPort
from genroutd.daemon.linux.tun import MAX_FRAME, NEEDS_CHECKSUM, VIRTIO, Tun
from genroutd.wire import traffic_class
from genroutd.wire.ip import V4_DESTINATION, V6_DESTINATION, V6_HEADER
from genroutd.wire.packet import KIND_AT, SEAL_SIZE, SEALED_IP, SEALED_SEGMENT, SEGMENT, SEQUENCE_AT

_SEQUENCE = struct.Struct("!I")


class Sender:
    def __init__(
        self,
        plane: DataPlane,
        tun: Tun,
        port: DataPort,
        kernel: KernelPath,
        routed: Callable[[], None],
    ) -> None:
        self._plane = plane
        self._flows = plane.flows
        self._read = tun.file.read
        self._port = port
        self._kernel = kernel
        self._routed = routed
        # Packets of one size, class and destination, which leave in one call.
        self._batch: list[bytes] = []
        self._outbound: Outbound | None = None
        self._destination, self._class = b"", 0

    def drain(self) -> None:
        """Send what the host has written. Raises OSError if the device has been deleted."""
        now = time.monotonic()
        until = now + TURN_S
        while now < until and (frame := self._read(MAX_FRAME)):
            flags, burst, _, mss, checksum_start, checksum_offset = VIRTIO.unpack_from(frame)
            if burst:
                self._send_burst(frame, checksum_start, mss, now)
            else:
                packet = frame[VIRTIO.size :]
                if flags & NEEDS_CHECKSUM:
                    packet = bursts.finish_checksum(packet, checksum_start, checksum_offset)
                self._send_packet(packet, now)
            now = time.monotonic()
        self._flush(now)
        if now < until:
            self._kernel.start_waiting(now, from_host=True)

    def _send_packet(self, packet: bytes, now: float) -> None:
        outbound = self._flows.outbound_for(destination := _destination(packet), packet)
        if outbound is None:
            self._flush(now)
            self._plane.send(packet, now)
            self._routed()  # At once, or the next packet could overtake this one.
            return
        batch, its_class = self._batch, traffic_class.of_packet(packet)
        if (
            outbound is not self._outbound
            or its_class != self._class
            or len(packet) != len(batch[0])
            or len(batch) == MAX_BATCH
        ):
            self._flush(now)
            self._outbound, self._destination, self._class = outbound, destination, its_class
        self._batch.append(packet)

    def _flush(self, now: float) -> None:
        if self._outbound is None:
            return
        outbound, batch = self._outbound, self._batch
        self._outbound, self._batch = None, []
        before, after = outbound.header[:SEQUENCE_AT], outbound.header[SEQUENCE_AT + 4 :]
        headers = [before + _SEQUENCE.pack(self._flows.next_sequence()) + after for _ in batch]
        if session := outbound.session:
            session.keep(batch, now)
            data = session.seal_run(SEALED_IP, headers, batch, self._class)
        else:
            data = b"".join(map(add, headers, batch))
        size = len(data) // len(batch)
        self._port.send_on(outbound.link, data, size, self._class)
        copies = copies_of(data, size)
        self._flows.carried(
            outbound.key, outbound.link, len(batch), len(data), now, copies, outbound.lane
        )
        self._kernel.offer_departure(self._destination, outbound, size - len(outbound.header), now)

    def _send_burst(self, frame: bytes, tcp_at: int, mss: int, now: float) -> None:
        self._flush(now)
        burst = memoryview(frame)[VIRTIO.size :]
        headers = bytes(burst[: tcp_at + V6_HEADER])
        outbound = self._flows.outbound_for(destination := _destination(headers), headers)
        if outbound and self._send_pieces(outbound, burst, tcp_at, mss, now):
            segment = bursts.headers_end(burst, tcp_at) + mss
            self._kernel.offer_departure(destination, outbound, segment, now)
        else:
            for packet in bursts.split(burst, tcp_at, mss):
                self._send_packet(packet, now)

    def _send_pieces(
        self, outbound: Outbound, burst: memoryview, tcp_at: int, mss: int, now: float
    ) -> bool:
        link = outbound.link
        target = self._port.target(link.interface, link.address)
        header = bytearray(outbound.header)
        header[KIND_AT] |= SEGMENT
        _SEQUENCE.pack_into(header, SEQUENCE_AT, self._flows.next_sequence())
        if target is None:
            return False
        room = min(target.room, link.room)
        session, its_class = outbound.session, traffic_class.of_packet(burst)
        overhead = len(header) + SEAL_SIZE if session else 0
        pieces = bursts.cut(b"" if session else header, burst, tcp_at, mss, room - overhead)
        if pieces is None:
            return False
        batch, size = pieces
        if session:
            whole = bytes(batch)  # The cipher takes bytes sooner than views.
            plains = [whole[at : at + size] for at in range(0, len(whole), size)]
            sealed = session.seal_run(SEALED_SEGMENT, repeat(bytes(header)), plains, its_class)
            batch, size = memoryview(sealed), size + overhead
        self._port.send_on(link, batch, size, its_class)
        count = -(-len(batch) // size)
        self._flows.carried(
            outbound.key, link, count, len(batch), now, copies_of(batch, size), outbound.lane
        )
        return True


def _destination(packet: bytes) -> bytes:
    return packet[V6_DESTINATION] if packet[0] >> 4 == 6 else packet[V4_DESTINATION]
