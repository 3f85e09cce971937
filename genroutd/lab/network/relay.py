"""Delay without netem.

A packet socket sees a frame before the ingress filter drops it. The relay holds the frame, then
sends it with a mark, and an egress filter turns it back into the interface that it came in by.
No interface is added or replaced, so a router sees no change but the delay.
"""

import contextlib
import heapq
import itertools
import select
import socket
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from genroutd.daemon.linux.udp import attach_program
from genroutd.lab.network import filters

MAX_HELD_BYTES = 64 << 20
_BATCH = 64

_ETH_P_ALL = 3
_SO_ATTACH_FILTER = 26
_SOL_PACKET = 263
_PACKET_VNET_HDR = 15  # Keeps a checksum that the sender left to the device pending.
_PACKET_IGNORE_OUTGOING = 23
_SENDER = slice(10 + 8, 10 + 12)  # After the virtio header.


@dataclass
class Tap:
    """The relay's hold on one interface."""

    socket: socket.socket
    mark: int
    delays_ms: Mapping[int | None, float] = field(default_factory=dict)

    def delay(self, delays_ms: Mapping[int | None, float]) -> None:
        """Delay the frames of these senders, and no others."""
        self.delays_ms = delays_ms
        attach_program(self.socket, _SO_ATTACH_FILTER, filters.to_delay(delays_ms, self.mark))


class Relay:
    def __init__(self) -> None:
        self._poll = select.epoll()
        self._taps: dict[int, Tap] = {}
        self._held: list[tuple[float, int, Tap, bytes]] = []
        self._held_bytes = 0
        self._order = itertools.count()
        threading.Thread(target=self._run, daemon=True).start()

    def tap(self, interface: str, mark: int) -> Tap:
        """Attach to `interface` in the calling thread's namespace."""
        tap = Tap(socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0), mark)
        tap.delay({})
        tap.socket.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
        tap.socket.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        tap.socket.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
        for buffer in socket.SO_RCVBUF, socket.SO_SNDBUF:
            tap.socket.setsockopt(socket.SOL_SOCKET, buffer, 4 << 20)
        tap.socket.bind((interface, _ETH_P_ALL))
        self._taps[tap.socket.fileno()] = tap
        self._poll.register(tap.socket, select.EPOLLIN)
        return tap

    def _run(self) -> None:
        while True:
            wait = max(0, self._held[0][0] - time.monotonic()) if self._held else None
            select.select([self._poll], [], [], wait)  # epoll alone rounds up to a millisecond.
            for descriptor, _ in self._poll.poll(0):
                self._take(self._taps[descriptor])
            self._release(time.monotonic())

    def _take(self, tap: Tap) -> None:
        with contextlib.suppress(OSError):  # No more frames, or the interface went down.
            for _ in range(_BATCH):
                frame = tap.socket.recv(70_000)
                delays_ms = tap.delays_ms
                delay_ms = delays_ms.get(None) or delays_ms.get(int.from_bytes(frame[_SENDER]), 0)
                if self._held_bytes + len(frame) <= MAX_HELD_BYTES:
                    self._held_bytes += len(frame)
                    due = time.monotonic() + delay_ms / 1000
                    heapq.heappush(self._held, (due, next(self._order), tap, frame))

    def _release(self, now: float) -> None:
        while self._held and self._held[0][0] <= now:
            *_, tap, frame = heapq.heappop(self._held)
            self._held_bytes -= len(frame)
            with contextlib.suppress(OSError):
                tap.socket.send(frame)
