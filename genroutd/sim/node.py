"""A simulated host: one router, its clock and its links."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from ipaddress import IPv6Address
from typing import TYPE_CHECKING

from genroutd.core.base.outputs import Log, Traced
from genroutd.core.base.settings import Settings
from genroutd.core.router import Router
from genroutd.sim.links import LinkSpec, Queue

if TYPE_CHECKING:
    from genroutd.core.members.authority import Membership
    from genroutd.core.members.register import Register

RADIO = "radio"  # The one interface of a node on a shared medium.
RECORDS_KEPT = 100


@dataclass(slots=True, eq=False)
class Link:
    """One direction of a link."""

    sender: "Node"
    receiver: "Node"
    interface: str  # The receiver's.
    spec: LinkSpec
    queue: Queue
    cut: bool = False
    carrier: bool = True
    direct: bool = False
    sent: int = 0  # Bytes, to the receiver alone.
    stalled_until: float = 0.0
    resolved_at: float = math.inf  # From when the sender's host knows the receiver's MAC address.

    @property
    def round_trip_chance(self) -> float:
        back = self.receiver.links[self.sender.name]
        return 0.0 if self.cut or back.cut else (1 - self.spec.loss) * (1 - back.spec.loss)

    def resolve(self, now: float) -> float:
        """Return `resolved_at`. A host holds its first unicast for IPv6 neighbour discovery."""
        if self.resolved_at == math.inf:
            back = self.receiver.links[self.sender.name]
            back.resolved_at = min(back.resolved_at, now + self.spec.delay_s)
            self.resolved_at = now + self.spec.delay_s + back.spec.delay_s
        return self.resolved_at


@dataclass(slots=True, eq=False)
class Node:
    name: str
    node_id: int
    link_address: str
    settings: Settings
    keys: Sequence[bytes]
    ip: IPv6Address = field(init=False)
    membership: "Membership | None" = None
    register: "Register | None" = None  # As it has stored it.
    router: Router | None = None  # None while the node is dead.
    leaving: bool = False  # It has been told to stop.
    links: dict[str, Link] = field(default_factory=dict)  # Outward, by the peer's name.
    interfaces: set[str] = field(default_factory=set)  # Those that the router knows to be up.
    radio_queue: Queue = field(default_factory=Queue)
    clock_offset: float = 0.0
    logs: deque[Log] = field(default_factory=lambda: deque(maxlen=RECORDS_KEPT))
    traces: deque[Traced] = field(default_factory=lambda: deque(maxlen=RECORDS_KEPT))

    deadline: int = 0  # The tick at which the router is next due.
    inbox: list[tuple[Link, bytes]] = field(default_factory=list)  # Control, of this instant.
    alarm: int | None = None  # The tick of the earliest wake-up in the calendar.
    spins: int = 0
