"""What one cut or crash does to the flows that are running on a map.

A lossy map would hide a small fault in the luck of the draw. So each flow is judged by one probe
that the links spare, and scores the chance that an ordinary packet has on the same way.
"""

import itertools
import random
from typing import NamedTuple

from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.sim.build import populate
from genroutd.sim.network import Network
from genroutd.sim.schedules import Step
from genroutd.sim.traffic import Journey
from genroutd.topology import Map
from genroutd.topology.best_paths import HOPELESS, BestPaths

FLOWS = 60
ONE_WAY_EACH = 4  # Every fourth flow gets no answers, so its target has nothing to send.
PACKET_GAP_S = 1.0
RUNNING_S = 10.0  # Before the fault.
BACK_WITHIN_S = 5.0
ANSWER_WITHIN_S = 3.0
LEAST_OF_BEST = 0.95
DEAD_BELOW = 0.25  # Of what its best path would give a flow.


class Flow(NamedTuple):
    source: str
    target: str
    answered: bool


class Survival(NamedTuple):
    fault: Step
    of_best: float  # What the flows get, over what the best remaining paths would give them.
    dead: list[Flow]  # Those that get next to nothing, though a path remains.
    readdressed: int  # Nodes.
    control_bytes: int  # From the fault until the flows are judged.


class RunningFlows:
    """A converged mesh with flows between pairs that have a usable path."""

    def __init__(self, graph: Map, settings: Settings, seed: int, private: bool = False) -> None:
        self._graph = graph
        self._rng = random.Random(f"flows {seed}")
        pairs = BestPaths(graph).usable_pairs(FLOWS, self._rng)
        if not pairs:
            raise InputError("no pair of this map has a path that answers half of its pings")
        self.flows = [Flow(*pair, bool(i % ONE_WAY_EACH)) for i, pair in enumerate(pairs, 1)]
        self.network = network = Network(settings, seed=seed, private=private)
        populate(network, graph)
        network.converge()
        for flow in self.flows:
            network.run_for(PACKET_GAP_S / len(self.flows))
            self.keep_running(flow)
        network.run_for(RUNNING_S)

    def keep_running(self, flow: Flow) -> None:
        self.network.every(PACKET_GAP_S, lambda: self._send(flow))

    def draw_fault(self) -> Step:
        """Fail a link or a node that a flow uses. The more flows use it, the likelier it is."""
        paths = [probe.path for probe in self._probe() if probe.delivered]
        carrier = {"carrier": self._rng.random() < 0.3}
        cuts = [Step(0, "cut", hop, carrier) for path in paths for hop in itertools.pairwise(path)]
        crashes = [Step(0, "kill", (name,), carrier) for path in paths for name in path[1:-1]]
        return self._rng.choice(cuts + crashes)

    def suffer(self, fault: Step) -> Survival:
        network, remaining = self.network, self._graph.copy()
        if fault.method == "cut":
            remaining.remove_edge(*fault.arguments)
        else:
            remaining.remove_edges_from(list(remaining.edges(*fault.arguments)))
        addresses, sent = self._addresses(), network.counters["control_bytes"]
        fault.apply(network)
        network.run_for(BACK_WITHIN_S)
        sent = network.counters["control_bytes"] - sent
        readdressed = sum(addresses[name] != now for name, now in self._addresses().items())

        paths = BestPaths(remaining)
        best = [(paths.chance if f.answered else paths.one_way)(*f[:2]) for f in self.flows]
        got = [network.chance_of(probe) for probe in self._probe()]
        scores = zip(self.flows, got, best, strict=True)
        dead = [
            flow
            for flow, chance, possible in scores
            if possible >= HOPELESS and chance < DEAD_BELOW * possible
        ]
        return Survival(fault, sum(got) / sum(best) if any(best) else 1.0, dead, readdressed, sent)

    def _send(self, flow: Flow) -> Journey:
        return (self.network.ping if flow.answered else self.network.send)(flow.source, flow.target)

    def _probe(self) -> list[Journey]:
        probes = [self._send(flow) for flow in self.flows]
        for probe in probes:
            probe.spared = True
        self.network.run_for(ANSWER_WITHIN_S)
        return probes

    def _addresses(self) -> dict[str, object]:
        routers = {name: node.router for name, node in self.network.nodes.items()}
        return {name: router.status()["address"] for name, router in routers.items() if router}
