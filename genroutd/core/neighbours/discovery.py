"""The interfaces in use: hellos on them, and the MAC on all that crosses them."""

from collections.abc import Sequence
from dataclasses import dataclass

from genroutd.core.base.bounded import Rate
from genroutd.core.base.node import Node
from genroutd.core.base.outputs import SendControl
from genroutd.core.base.timers import Timer
from genroutd.wire import auth
from genroutd.wire.control import Hello, encode_hello

FIRST_HELLO_GAP = 0.1  # Doubles up to the hello interval: the first hello is often too early.
HELLO_JITTER = 0.1
HURRIES_A_SECOND = 2


@dataclass
class Interface:
    address: str
    peers: tuple[str, ...]
    gap: float = FIRST_HELLO_GAP
    hello_at: float = 0.0


class Discovery:
    def __init__(self, node: Node, keys: Sequence[bytes]) -> None:
        self._node = node
        self.keys = tuple(keys)
        self.up: dict[str, Interface] = {}
        self._sequence = 0
        self._hurries = Rate(HURRIES_A_SECOND, 1)
        self._timer: Timer = node.timer(self._send_hellos)

    def add(self, name: str, address: str, peers: Sequence[str]) -> None:
        self.up[name] = Interface(address, tuple(dict.fromkeys(peers)), hello_at=self._node.now)
        self._timer.by(self._node.now)

    def hurry(self) -> None:
        """The network has changed, so there may be new neighbours in range: ask now."""
        now = self._node.now
        if self._hurries.allows(now):
            for interface in self.up.values():
                if interface.gap >= self._node.settings.hello_interval:
                    interface.hello_at = now
            self._timer.by(now)

    def remove(self, name: str) -> None:
        self.up.pop(name, None)

    def transmit(self, name: str, address: str | None, body: bytes) -> None:
        interface = self.up.get(name)
        if interface is None:
            return
        if self.keys:
            # A unicast peer may see us through a NAT, so there the MAC covers no address.
            body = auth.sign(body, self.keys[0], "" if interface.peers else interface.address)
        counters = self._node.counters
        counters["control_sent"] += 1
        counters["control_sent_bytes"] += len(body)
        self._node.outputs.append(SendControl(name, address, body))

    def authentic(self, name: str, sender: str, datagram: bytes) -> bool:
        if not self.keys:
            return not auth.is_signed(datagram)
        return auth.verify(datagram, self.keys, "" if self.up[name].peers else sender)

    def _send_hellos(self) -> None:
        node = self._node
        self._sequence += 1
        hello = encode_hello(Hello(node.id, node.boot, self._sequence))
        # One jitter for all, and hellos that are nearly due go too: an idle node wakes once.
        jitter = 1 - HELLO_JITTER * node.rng.random()
        for name, interface in self.up.items():
            if interface.hello_at - node.now <= interface.gap / 4:
                for address in interface.peers or (None,):
                    self.transmit(name, address, hello)
                interface.gap = min(2 * interface.gap, node.settings.hello_interval)
                interface.hello_at = node.now + interface.gap * jitter
            self._timer.by(interface.hello_at)
