"""Routers that reach each other only as peers, some from behind a NAT, in virtual time."""

import random
from dataclasses import dataclass, field

from genroutd.core.base.outputs import SendControl, SendData, SendToStranger
from genroutd.core.base.settings import Settings
from genroutd.core.router import Router
from genroutd.sim.node import Node
from genroutd.wire import CONTROL_PORT
from genroutd.wire.packet import MAGIC
from genroutd.wire.peering import Endpoint

KEY = bytes(range(32))
STEP = 0.02


@dataclass(eq=False)
class Host:
    router: Router
    addresses: list[Endpoint]  # As others see them. It sends from the first, unless told.
    nat_timeout: float | None = None
    sent_to: dict[Endpoint, float] = field(default_factory=dict)

    @property
    def neighbours(self):
        return sorted(row["name"] for row in self.router.neighbours() if not row["suspect"])


class Internet:
    def __init__(self, seed=0, loss=0.0, delay=STEP):
        self.now, self.hosts, self.log = 1000.0, [], []
        self._rng, self._loss, self._delay, self._flying = random.Random(seed), loss, delay, []

    def add(
        self, name, *ips, port=CONTROL_PORT, nat_timeout=None, key=KEY, node_id=None, members=None
    ):
        rng = random.Random(self._rng.random())
        node_id = node_id or rng.getrandbits(62) | 1 << 62
        membership = members and members.admit(Node(name, node_id, "", Settings(), ()))
        router = Router(
            node_id,
            Settings(),
            rng,
            self.now,
            name=name,
            keys=[key] if key else [],
            membership=membership,
        )
        self.hosts.append(Host(router, [Endpoint(ip, port) for ip in ips], nat_timeout))
        return self.hosts[-1]

    def dial(self, host, *ips):
        host.router.tunnels.dial(ips[0], [Endpoint(ip, CONTROL_PORT) for ip in ips], self.now)

    def send(self, source, target, datagram):
        self.log.append((source, target, datagram))
        if self._rng.random() >= self._loss:
            self._flying.append((self.now + self._delay, source, target, datagram))

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            while self._flying and self._flying[0][0] <= self.now:
                self._arrive(*self._flying.pop(0)[1:])
            for host in self.hosts:
                host.router.advance(self.now)
                for output in host.router.take_outputs():
                    self._carry_out(host, output)

    def _carry_out(self, host, output):
        if isinstance(output, SendToStranger):
            targets, local = [output.remote], output.local
        elif isinstance(output, SendControl | SendData):
            tunnel = host.router.tunnels.by_interface[output.interface]
            targets, local = tunnel.targets, tunnel.local
        else:
            return
        source = next((end for end in host.addresses if end.ip == local), host.addresses[0])
        for target in targets:
            host.sent_to[target] = self.now
            self.send(source, target, output.datagram)

    def _arrive(self, source, target, datagram):
        for host in self.hosts:
            mapped = self.now < host.sent_to.get(source, 0) + (host.nat_timeout or self.now + 1)
            if target not in host.addresses or not mapped:
                continue
            if not datagram.startswith(MAGIC):
                host.router.receive_from_peer(source, target.ip, datagram, self.now)
            elif tunnel := host.router.tunnels.by_endpoint.get(source):
                host.router.receive_data(*tunnel.link_key, datagram, self.now)
