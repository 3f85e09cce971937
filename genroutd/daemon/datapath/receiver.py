"""From the data port onwards, or to the TUN device.

A packet of a flow that the router has already decided is handled here, from its fixed fields
alone. Every other goes to the router.
"""

import itertools
import os
import socket
import struct
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from genroutd.core.data_plane import DataPlane
from genroutd.core.forwarding.flows import KEY_STAMP, copies_of
from genroutd.core.neighbours.link import Link
from genroutd.daemon.datapath.bursts import Joiner
from genroutd.daemon.datapath.kernel.path import KernelPath
from genroutd.daemon.datapath.kernel.table import Way
from genroutd.daemon.datapath.port import TURN_S, DataPort
from genroutd.daemon.datapath.wrapped import unwrap
from genroutd.daemon.linux.tun import PLAIN, Tun
from genroutd.daemon.linux.udp import last_stamp, waited_since
from genroutd.daemon.transports.transport import Buffer
from genroutd.wire import WireError, ip
from genroutd.wire.packet import (
    FLOW,
    FRAGMENT,
    HOPS_LEFT_AT,
    IP,
    KIND_AT,
    MAGIC,
    NO_TRAIL,
    ROUTE_AT,
    SEALED,
    SEALED_IP,
    SEGMENT,
    TALLY,
    UNICAST,
    WRAPPED,
    header_size,
)
from genroutd.wire.packet import payload_at as find_payload
from genroutd.wire.traffic_class import MARKED, take_mark

_FIXED = struct.Struct("!4sBcH24s4xxH")  # Magic, kind, flags, hops left, flow, route size.
_ORIGIN = struct.Struct("!24xQI")  # Source, sequence.
_DESTINATION = slice(16, 24)
_UNDECIDED = None, b"", None

# What a datagram was when it came.
_ITSELF, _FRAGMENTS, _WRAPPED = range(3)
_Origin = tuple[str, str, int, int]  # Interface, sender, outer class, and one of those.


class Receiver:
    def __init__(
        self,
        plane: DataPlane,
        tun: Tun | None,
        port: DataPort,
        kernel: KernelPath,
        routed: Callable[[], None],
        *,
        offloads: bool,
    ) -> None:
        self._plane = plane
        self._flows = plane.flows
        self._counters = plane.counters
        self._own_id = plane.own_id.to_bytes(8)
        self._tun = tun
        self._port = port
        self._view = memoryview(port.buffer)
        self._kernel = kernel
        self._routed = routed
        self._joiner = Joiner(self._admit, offloads=offloads)
        self.written = False  # Set when the host is given anything.

    def drain(self, sock: socket.socket) -> None:
        until = time.monotonic() + TURN_S
        while (now := time.monotonic()) < until:
            received = self._port.receive(sock)
            if received is None:
                self._kernel.start_waiting(now)
                break
            interface, sender, length, size, outer_class = received
            if length:
                self.take(interface, sender, self._view[:length], size, outer_class, now, sock)
        self.end_burst()

    def take(
        self,
        interface: str,
        sender: str,
        batch: memoryview,
        size: int,
        outer_class: int,
        now: float,
        sock: socket.socket | None = None,
    ) -> None:
        origin = interface, sender, outer_class, _ITSELF
        if len(batch) > size:
            for run in _runs(batch, size):
                self._take(origin, run, size, now)
        elif len(batch) > KIND_AT and batch[KIND_AT] == TALLY:
            waited = waited_since(last_stamp(sock)) if sock else 0
            self._take_tally(interface, sender, bytes(batch), waited)
        else:
            self._take(origin, batch, size, now)

    def deliver(self, packet: bytes) -> None:
        self.end_burst()
        self._write((PLAIN, packet))

    def deliver_piece(self, payload: bytes) -> None:
        self._join(memoryview(payload), len(payload) or 1, 0)
        self.end_burst()

    def _take(self, origin: _Origin, run: memoryview, size: int, now: float) -> None:
        """`run` is one datagram, or several of `size` bytes that are alike up to the sequence."""
        interface, sender, outer_class, form = origin
        neighbour = self._plane.find_link(interface, sender)
        if neighbour and len(run) > ROUTE_AT:
            magic, kind, flags, hops, flow, route_size = _FIXED.unpack_from(run)
            trail_at = ROUTE_AT + route_size
            payload_at = trail_at + len(NO_TRAIL)
            if magic == MAGIC and kind in UNICAST and run[trail_at:payload_at] == NO_TRAIL:
                key = flags + flow
                link, key_out, _ = self._flows.transit.get(key, _UNDECIDED)
                if link and hops > 1 and (neighbour, link) not in self._flows.barred:
                    _note_arrival(neighbour, run, size, form, now)
                    way = Way(key, interface, sender, link.interface, link.address, key_out)
                    self._forward(way, link, run, size, hops - 1, origin, now)
                    return
                if self._flows.inbound.get(key) == kind & SEALED and (
                    not outer_class & MARKED or _take_marks(run, size, outer_class)
                ):
                    _note_arrival(neighbour, run, size, form, now)
                    way = Way(key, interface, sender)
                    self._arrive(way, kind, run, size, payload_at, form, now)
                    return
            elif kind == WRAPPED and form == _ITSELF:
                self._take_wrapped(origin, run, size, now)
                return
            elif kind == FRAGMENT and form == _ITSELF:
                self._take_fragments(origin, neighbour, run, size, now)
                return
        for at in range(0, len(run) or 1, size or 1):
            datagram = bytes(run[at : at + size])
            if neighbour and self._is_repeat(datagram):
                self._counters["dropped_duplicate"] += 1
            elif neighbour and form:
                neighbour.note_arrival(now, 1, len(datagram))
                self._plane.receive_joined(neighbour, datagram, now, outer_class)
            else:
                self._plane.receive(interface, sender, datagram, now, outer_class)
        self._routed()  # At once, or the next packet could overtake these.

    def _take_tally(self, interface: str, sender: str, tally: bytes, waited: float) -> None:
        """Its answer must count what the kernel has carried, and not this host's own slowness."""
        if self._plane.find_link(interface, sender):
            self._kernel.collect()
        self._plane.receive(interface, sender, tally, time.monotonic(), 0, waited)
        self._routed()

    def _take_wrapped(self, origin: _Origin, run: memoryview, size: int, now: float) -> None:
        for at in range(0, len(run), size):
            try:
                batch, its_size = unwrap(run[at : at + size])
            except WireError:
                self._counters["dropped_malformed"] += 1
            else:
                self._take((*origin[:3], _WRAPPED), batch, its_size, now)

    def _take_fragments(
        self, origin: _Origin, link: Link, run: memoryview, size: int, now: float
    ) -> None:
        interface, sender, outer_class, _ = origin
        link.note_arrival(now, 0, 0, min(size, len(run)))  # The bytes count once they are joined.
        for at in range(0, len(run), size):
            try:
                whole = link.fragments.join(bytes(run[at : at + size]), outer_class)
            except WireError:
                self._counters["dropped_malformed"] += 1
                continue
            if whole:
                datagram = memoryview(bytearray(whole[0]))
                self._take((interface, sender, whole[1], _FRAGMENTS), datagram, len(datagram), now)

    def _forward(
        self,
        way: Way,
        link: Link,
        run: memoryview,
        size: int,
        hops: int,
        origin: _Origin,
        now: float,
    ) -> None:
        *_, outer_class, form = origin
        count = -(-len(run) // size)
        written = hops.to_bytes(2) + way.key_out[KEY_STAMP]  # The two fields are side by side.
        if count == 1:
            run[HOPS_LEFT_AT : HOPS_LEFT_AT + len(written)] = written
        else:
            np.ndarray(count, f"V{len(written)}", run, HOPS_LEFT_AT, (size,))[:] = written
        self._port.send_on(link, run, size, outer_class)
        self._flows.carried(way.key_out, link, count, len(run), now, copies_of(run, size))
        possible = form == _ITSELF or (form == _WRAPPED and link.takes_wrapped)
        longest = min(size, len(run)) if possible else None
        self._kernel.offer(way, link, header_size(run), longest, 1 if form else count, now)

    def _is_repeat(self, datagram: bytes) -> bool:
        """The router does not know what the kernel has delivered."""
        ours = datagram[_DESTINATION] == self._own_id
        if not ours or len(datagram) <= ROUTE_AT or datagram[KIND_AT] != IP:
            return False
        source, sequence = _ORIGIN.unpack_from(datagram)
        packet = memoryview(datagram)[find_payload(datagram) :]
        return not self._is_new_to_kernel(source, sequence, packet)

    def _is_new_to_kernel(self, source: int, sequence: int, packet: memoryview) -> bool:
        """Its map of arrivals leaves TCP out, which would crowd the others."""
        return ip.protocol_of(packet) == socket.IPPROTO_TCP or self._kernel.is_new(source, sequence)

    def _arrive(
        self,
        way: Way,
        kind: int,
        run: memoryview,
        size: int,
        payload_at: int,
        form: int,
        now: float,
    ) -> None:
        self._flows.arrived(way.key, -(-len(run) // size), now)
        if kind & SEALED:
            self._unseal(kind, run, size, payload_at, now)
            return
        if kind == SEGMENT:
            self._counters["packets_delivered"] += -(-len(run) // size)
            self._join(run, size, payload_at)
        else:
            self._deliver_each(run, size, payload_at)
        wrapped = form == _WRAPPED
        possible = wrapped or (form == _ITSELF and kind == IP and payload_at < len(run) <= size)
        longest = min(size, len(run)) if possible else None
        self._kernel.offer_arrival(way, payload_at, longest, now, wrapped=wrapped)

    def _unseal(self, kind: int, run: memoryview, size: int, payload_at: int, now: float) -> None:
        source, _ = _ORIGIN.unpack_from(run)
        opened, has_work = self._plane.unseal(source, kind, run, size, payload_at, now)
        if has_work:  # First, since the firewall may have to hear of a new source.
            self._routed()
        self._counters["packets_delivered"] += len(opened)
        if kind == SEALED_IP:
            self.end_burst()
            for packet in opened:
                self._write((PLAIN, packet))
        elif opened:
            self._join(memoryview(b"".join(opened)), len(opened[0]), 0)

    def _deliver_each(self, run: memoryview, size: int, payload_at: int) -> None:
        self.end_burst()
        for at in range(0, len(run), size):
            source, sequence = _ORIGIN.unpack_from(run, at)
            packet = run[at + payload_at : at + size]
            if self._flows.is_new(source, sequence) and self._is_new_to_kernel(
                source, sequence, packet
            ):
                self._counters["packets_delivered"] += self._admit((PLAIN, packet))
            else:
                self._counters["dropped_duplicate"] += 1

    def _join(self, run: memoryview, size: int, payload_at: int) -> None:
        try:
            self._joiner.add(run, size, payload_at)
        except WireError:
            self._counters["dropped_malformed"] += 1

    def end_burst(self) -> None:
        try:
            self._joiner.flush()
        except WireError:
            self._counters["dropped_malformed"] += 1

    def _admit(self, frame: Sequence[Buffer]) -> bool:
        """Write a packet or a burst that the router has not seen, if the host may have it."""
        try:
            self._plane.check_destination(bytes(frame[1][: ip.V6_HEADER]))
        except WireError as error:
            self._counters[error.counter] += 1
            return False
        self._write(frame)
        return True

    def _write(self, frame: Sequence[Buffer]) -> None:
        if self._tun is None:
            return
        self.written = True
        try:
            os.writev(self._tun.file.fileno(), frame)
        except OSError:
            self._counters["tun_write_failed"] += 1


def _note_arrival(link: Link, run: memoryview, size: int, form: int, now: float) -> None:
    link.note_arrival(now, -(-len(run) // size), len(run), 0 if form else min(size, len(run)))


def _take_marks(run: memoryview, size: int, outer_class: int) -> bool:
    """False if any datagram must be dropped instead, which is left to the router."""
    return all(take_mark(run[at : at + size], outer_class) for at in range(0, len(run), size))


def _runs(batch: memoryview, size: int) -> Iterator[memoryview]:
    """Divide a batch where kind, flags, hops left or flow change. A stub at its end is a run."""
    count = (len(batch) - ROUTE_AT) // size + 1 if size > ROUTE_AT else 0
    heads = np.ndarray(count, f"V{FLOW.stop}", batch, 0, (size,))
    start = 0
    joined = heads.tobytes()
    if count and joined == joined[: FLOW.stop] * count:
        start = count * size
        yield batch[:start]
    else:
        for _, alike in itertools.groupby(heads.tolist()):
            end = start + size * sum(1 for _ in alike)
            yield batch[start:end]
            start = end
    for at in range(start, len(batch), size):
        yield batch[at : at + size]
