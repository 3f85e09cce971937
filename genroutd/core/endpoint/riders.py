"""Packets that ride with a look-up or its answer, so that a first exchange is one round trip.

A rider follows the guides, and so teaches the nodes on the flow's own way nothing. A copy
therefore goes that way a moment later, and the destination drops it by its sequence number. A busy
node saves itself the copy.
"""

from collections.abc import Callable
from typing import NamedTuple

from genroutd.core.base.node import Node
from genroutd.wire import traffic_class
from genroutd.wire.packet import IP, SEQUENCE_SIZE

MAX_RIDING = 256  # Enough for a ping, a TCP SYN or a DNS query.
COPY_AFTER = 0.002  # So that making the copy does not hold up the rider itself.
MAX_COPIES = 64


class Outgoing(NamedTuple):
    kind: int
    payload: bytes
    since: float
    sequence: int

    @property
    def may_ride(self) -> bool:
        """A look-up goes ahead of data in queues, which a packet marked Lower Effort must not."""
        small = self.kind == IP and len(self.payload) <= MAX_RIDING
        return small and not traffic_class.is_lower_effort(self.payload)

    def as_rider(self) -> bytes:
        return self.sequence.to_bytes(SEQUENCE_SIZE) + self.payload


class Copies:
    def __init__(self, node: Node, send: Callable[[int, Outgoing], None]) -> None:
        self._node = node
        self._send = send
        self._due: list[tuple[int, Outgoing]] = []
        self._timer = node.timer(self._send_due)

    def add(self, destination: int, rider: Outgoing) -> None:
        node = self._node
        if node.timers.is_busy(node.now) or len(self._due) >= MAX_COPIES:
            node.counters["packets_sent"] += 1
        else:
            self._due.append((destination, rider))
            self._timer.by(node.now + COPY_AFTER)

    def _send_due(self) -> None:
        due, self._due = self._due, []
        for destination, rider in due:
            self._send(destination, rider)
