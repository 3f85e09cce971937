"""Routers that reach each other only as peers, some from behind a NAT, in virtual time."""

import random
from dataclasses import dataclass, field

from genroutd.core.base.outputs import Deliver, SendControl, SendData, SendToStranger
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
    changes_ports: bool = False  # Its NAT takes a new one for each socket and destination.
    sent_to: dict[tuple[Endpoint, Endpoint], float] = field(default_factory=dict)
    ports: dict[Endpoint, int] = field(default_factory=dict)  # By where it sent, and by what.
    delivered: list[bytes] = field(default_factory=list)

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
            tunnel = host.router.tunnels.by_interface.get(output.interface)
            targets, local = (tunnel.targets, tunnel.local) if tunnel else ((), "")
        else:
            host.delivered += [output.packet] if isinstance(output, Deliver) else []
            return
        source = next((end for end in host.addresses if end.ip == local), host.addresses[0])
        for target in targets:
            if host.changes_ports and target not in host.ports:
                host.ports[target] = self._rng.randrange(1024, 65536)
            source = source._replace(port=host.ports.get(target, source.port))
            host.sent_to[source, target._replace(via=0)] = self.now
            if not getattr(output, "hop_limit", 0):
                self.send(source, target._replace(via=0), output.datagram)

    def _arrive(self, source, target, datagram):
        for host in self.hosts:
            opened_at = host.sent_to.get((target, source), 0)
            mapped = self.now < opened_at + (host.nat_timeout or self.now + 1)
            if not mapped or not (target in host.addresses or (opened_at and host.changes_ports)):
                continue
            source = next((end for end, port in host.ports.items() if port == target.port), source)
            if not datagram.startswith(MAGIC):
                host.router.receive_from_peer(source, target.ip, datagram, self.now)
            elif tunnel := host.router.tunnels.by_endpoint.get(source):
                host.router.receive_data(*tunnel.link_key, datagram, self.now)
