"""The interfaces in use: hellos on them, and the MAC on all that crosses them.

Hellos are all that an idle link carries, so they slow down for as long as nothing happens. They
stay quicker where that costs nothing or tells much: on an interface with no neighbour, and on a
restless one, whose neighbours have lately come or gone with no change of carrier.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from genroutd.core.base.node import Node
from genroutd.core.base.outputs import SendControl
from genroutd.core.base.timers import Timer
from genroutd.wire import auth
from genroutd.wire.control import Hello, encode_hello

FIRST_HELLO_GAP = 0.1  # Doubles up to the hello interval: the first hello is often too early.
HELLO_JITTER = 0.1
HURRY_GAP = 0.5  # After a change in the network, the next hello follows the last by this.
LONELY_GAP = 2.0  # The longest gap on an interface with no link, so a newcomer is soon found.
RESTLESS_GAP = 0.5  # The longest gap where neighbours come and go, as when nodes move.
RESTLESS_FOR = 20.0  # After the last sign of such a move.
LONGEST_NAT_GAP = 25.0  # Toward a peer, since some NATs forget a mapping in 30 s.


@dataclass
class Interface:
    address: str
    peer: str | None
    shortcut: bool = False  # Its link is for packets, and for trees only as a last resort.
    gap: float = FIRST_HELLO_GAP
    hello_at: float = 0.0
    sent_at: float = -inf
    up_at: float = 0.0
    restless_until: float = -inf
    behind_nat: bool = False
    links: int = 0
    sequence: int = 0  # Of its last hello. It never falls, even if the interface is added anew.


class Discovery:
    def __init__(self, node: Node, keys: Sequence[bytes]) -> None:
        self._node = node
        self.keys = tuple(keys)
        self.up: dict[str, Interface] = {}
        self._sequence = 0
        self._restless_until = -inf
        self._timer: Timer = node.timer(self._send_hellos)

    def add(
        self, name: str, address: str, peer: str | None = None, *, shortcut: bool = False
    ) -> None:
        """`address` is ours there. With a `peer`, hellos go to it and not to the group."""
        now, links = self._node.now, self.up[name].links if name in self.up else 0
        self.up[name] = Interface(
            address,
            peer,
            shortcut,
            hello_at=now,
            up_at=now,
            behind_nat=name in self.up and self.up[name].behind_nat,
            links=links,
            sequence=self._sequence,
        )
        self._timer.by(now)

    def set_keys(self, keys: Sequence[bytes]) -> None:
        self.keys = tuple(keys)

    def count_link(self, name: str, change: int) -> None:
        if interface := self.up.get(name):
            interface.links += change
            if not interface.links:
                self._hello_by(interface, self._node.now + LONELY_GAP)

    @property
    def restless(self) -> bool:
        return self._node.now < self._restless_until

    def hurry(self) -> None:
        """The network has changed, so there may be new neighbours in range: ask now."""
        for interface in self.up.values():
            self._hello_by(interface, interface.sent_at + HURRY_GAP)

    def stir(self, name: str) -> None:
        """Make an interface restless."""
        if interface := self.up.get(name):
            interface.restless_until = self._restless_until = self._node.now + RESTLESS_FOR
            self._hello_by(interface, interface.sent_at + HURRY_GAP / 2)

    def hold_open(self, name: str) -> None:
        """The peer did not know our address. Only our hellos keep that, or tell it of the next."""
        self.up[name].behind_nat = True

    def _hello_by(self, interface: Interface, when: float) -> None:
        interface.hello_at = min(interface.hello_at, when)
        self._timer.by(interface.hello_at)

    def _longest_gap(self, interface: Interface) -> float:
        usual = self._node.settings.hello_interval
        if interface.behind_nat:
            usual = min(usual / 2, LONGEST_NAT_GAP)
        if self._node.now < interface.restless_until:
            return min(usual, RESTLESS_GAP)
        return usual if interface.links else min(usual, LONELY_GAP)

    def remove(self, name: str) -> None:
        self.up.pop(name, None)

    def transmit(
        self, name: str, address: str | None, body: bytes, reachable: bool = False
    ) -> None:
        interface = self.up.get(name)
        if interface is None:
            return
        body = self.sign(body, "" if interface.peer else interface.address)
        counters = self._node.counters
        counters["control_sent"] += 1
        counters["control_sent_bytes"] += len(body)
        self._node.outputs.append(SendControl(name, address, body, reachable))

    def sign(self, body: bytes, sender: str = "") -> bytes:
        """A peer may see us through a NAT, so for a peer the MAC covers no `sender`."""
        return auth.sign(body, self.keys[0], sender) if self.keys else body

    def authentic(self, datagram: bytes, sender: str = "") -> bool:
        if not self.keys:
            return not auth.is_signed(datagram)
        return auth.verify(datagram, self.keys, sender)

    def _send_hellos(self) -> None:
        node = self._node
        self._sequence += 1
        # One jitter for all, and hellos that are nearly due go too: an idle node wakes once.
        jitter = 1 - HELLO_JITTER * node.rng.random()
        for name, interface in self.up.items():
            if interface.hello_at - node.now <= interface.gap / 4:
                interface.gap = gap = min(2 * interface.gap, self._longest_gap(interface))
                interface.sequence += 1
                interface.sent_at, interface.hello_at = node.now, node.now + gap * jitter
                hello = encode_hello(Hello(node.id, node.boot, interface.sequence, int(1000 * gap)))
                self.transmit(name, interface.peer, hello)
            self._timer.by(interface.hello_at)
