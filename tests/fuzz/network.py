"""Routers a, b and c in a line, in memory, with the same past on every run."""

import struct
from ipaddress import IPv6Address
from random import Random

import msgpack

from genroutd.core.base.outputs import SendControl, SendData
from genroutd.core.base.settings import Settings
from genroutd.core.router import Router
from genroutd.sim.members import SimulatedAuthority
from genroutd.sim.node import Node
from genroutd.wire.control import Exchange, decode_control

MAX_TURNS = 20_000  # Routers that still talk after this many, with no time passing, never stop.
GROUP = IPv6Address("ff05::1234")
SERVICES = {  # All on, so that their items have handlers and seeds.
    "announce": ("2001:db8::/48", "10.0.0.0/8"),
    "anycast": ("2001:db8:a::1",),
    "backbone": "transit",
    "pricing": True,
    "settle_interval": 0.5,
}


class Network:
    """A router's link address is its name, and its interface is named for the other end."""

    def __init__(self, scheme, private=False):
        self.now = 0.0
        self.control, self.data = [], []  # What b has heard.
        settings = Settings(scheme=scheme, chromosomes=3, gene_count=2, **SERVICES)
        self.members = members = SimulatedAuthority(0)
        self.routers, self.secrets = {}, {}
        for number, name in enumerate("abc", 1):
            member = members.admit(Node(name, number, name, settings, ())) if private else None
            self.secrets[name] = member and member.secret
            self.routers[name] = Router(
                number, settings, Random(number), self.now, name=name, membership=member
            )
        for near, far in "ab", "ba", "bc", "cb":
            self.routers[near].interface_up(far, self.now, address=near)
        for name in "bc":
            self.routers[name].multicast.listen([GROUP], self.now)
        self.run(3.0)
        assert all(router.converged for router in self.routers.values())

    def run(self, seconds):
        end = self.now + seconds
        for _ in range(MAX_TURNS):
            if not sum(map(self._turn, self.routers)):
                due = min(router.deadline() for router in self.routers.values())
                if due > end:
                    self.now = end
                    return
                self.now = max(self.now, due)
        raise AssertionError("the routers never fall quiet")

    def ping(self, source, target):
        ip = GROUP if target == "group" else self.routers[target].ip
        ends = self.routers[source].ip.packed + ip.packed
        return struct.pack("!IHBB", 6 << 28, 8, 58, 64) + ends + b"\x80" + bytes(7)

    def items_heard(self):
        messages = map(decode_control, self.control)
        exchanges = (message for message in messages if isinstance(message, Exchange))
        return sorted({msgpack.packb(item) for exchange in exchanges for item in exchange.items})

    def _turn(self, name):
        self.routers[name].advance(self.now)
        outputs = self.routers[name].take_outputs()
        for output in outputs:
            if isinstance(output, SendControl | SendData):
                far, is_data = self.routers[output.interface], isinstance(output, SendData)
                if output.address not in (None, output.interface):
                    continue
                receive = far.receive_data if is_data else far.receive_control
                receive(name, name, output.datagram, self.now)
                if output.interface == "b":
                    (self.data if is_data else self.control).append(output.datagram)
        return bool(outputs)
