"""Batteries for simulated nodes: each byte sent or received uses energy, and an empty node dies."""

import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from genroutd.sim.network import Network, Observer
from genroutd.sim.node import Node

CHECK_S = 0.25


@dataclass(frozen=True, kw_only=True)
class Radio:
    send_j_per_byte: float = 2e-6
    receive_j_per_byte: float = 1e-6
    idle_w: float = 0.0
    burst: int = 1  # The packets that one simulated data packet stands for, to save time.


class Batteries(Observer):
    """With `reported`, each router is told its level as often as a daemon would read it."""

    def __init__(
        self, network: Network, capacities_j: Mapping[str, float], radio: Radio, *, reported: bool
    ) -> None:
        self._network = network
        self._radio = radio
        self._capacities_j = capacities_j
        self._began = network.now
        self.used_j = dict.fromkeys(network.nodes, 0.0)
        self.control_j = 0.0
        self.deaths: list[tuple[float, str]] = []  # Seconds from the start, and the node.
        network.observers.append(self)
        network.every(CHECK_S, self._check)
        rng = random.Random(f"batteries {network.seed}")
        for name in capacities_j if reported else ():
            self._report_at(name, rng.random() * network.nodes[name].settings.battery_interval)

    def level(self, name: str) -> float:
        idle_j = self._radio.idle_w * (self._network.now - self._began)
        return max(1 - (self.used_j[name] + idle_j) / self._capacities_j[name], 0.0)

    def transmitted(self, node: Node, size: int, data: bool, receivers: Sequence[Node]) -> None:
        radio = self._radio
        size *= radio.burst if data else 1
        listeners = [receiver for receiver in receivers if receiver.router]
        self.used_j[node.name] += size * radio.send_j_per_byte
        for listener in listeners:
            self.used_j[listener.name] += size * radio.receive_j_per_byte
        if not data:
            self.control_j += size * radio.send_j_per_byte
            self.control_j += size * radio.receive_j_per_byte * len(listeners)

    def _check(self) -> None:
        network = self._network
        for name in self._capacities_j:
            if network.nodes[name].router and self.level(name) == 0:
                self.deaths.append((network.now - self._began, name))
                network.kill(name)

    def _report_at(self, name: str, delay: float) -> None:
        network, node = self._network, self._network.nodes[name]

        def report() -> None:
            if node.router:
                with network.acting(name) as (router, _):
                    router.power.set_level(self.level(name))
                self._report_at(name, node.settings.battery_interval)

        network.at(network.now + delay, report)
