"""Run a fault schedule under traffic, and check the protocol's promises.

A breach is named as one of these invariants:

no_circle      While its flags stay the same, a copy of a packet never comes to a node twice. Under
               repair it may be handed back, but never leaves a node twice with one route, unless
               that node has got a nearer address and lowers the watermark. In recovery it may back
               up, but never crosses a link the same way with the same trail and route. A packet
               that a node held and sends again is a new copy from there.
once           No packet is delivered twice, unless its target restarted in between.
right_node     No packet is delivered to another node.
bounded_state  No router holds more than `STATE_LIMIT_BYTES` allows.
converges      The mesh converges within `RECOVERY_S` of the last fault.
flows_return   Within 5 s more, and the links' own delays and queues, each flow that was running
               arrives by greedy steps alone. On a map, flows have 0.95 of what the best remaining
               paths give, and each has a quarter.
all_delivered  Then the first packet between every connected pair arrives.
epochs_cease   Then come `QUIET_S` with no new epoch and no change of address.
whole_trees    Then, under repair, each chromosome is one tree that holds every connected node once.
members_agree  Then, in a private mesh, connected nodes hold the same statements.
no_crash       No router raises an exception or asks for ever to be woken at once.
"""

import dataclasses
import itertools
import random
import traceback
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from genroutd.core.base.outputs import Log
from genroutd.core.base.settings import SettingError, Settings
from genroutd.errors import GenroutdError
from genroutd.sim import invariants, survival
from genroutd.sim.garbage import rare_collections
from genroutd.sim.network import Network, Observer
from genroutd.sim.node import Node
from genroutd.sim.schedules import CLEAN, FAULTS_S, Schedule, draw_schedule
from genroutd.sim.state import state_bytes
from genroutd.sim.traffic import Journey
from genroutd.topology import Map

PING_S = 0.04
CALM_PING_S = 0.4
TURMOIL_S = 0.3
RECOVERY_S = 300.0  # Longer than the damping of a flapping link.
DELIVERY_S = 90.0  # For a look-up and a packet over several links of 2.5 s.
QUIET_S = 16.0  # Longer than the core puts off any repair.
STEADY_FLOWS = 3
STATE_LIMIT_BYTES = 100_000  # For a node, with as much again for each ten links.
MOST_VISITS_A_NODE = 500  # By all copies of one packet.


class Breach(Exception):
    def __init__(self, invariant: str, detail: str) -> None:
        super().__init__(detail)
        self.invariant = invariant


@dataclass(frozen=True)
class Outcome:
    seed: int
    scheme: str
    invariant: str | None  # The one that failed.
    detail: str
    packets: int


class Trial(Observer):
    """One run of a schedule. `history` tells what happened, for a person who replays it."""

    def __init__(self, schedule: Schedule, settings: Settings) -> None:
        self.history: list[tuple[float, str]] = []
        self._schedule = schedule
        keys = [bytes(range(32))] if schedule.keyed else []
        self._network = Network(
            settings, seed=schedule.seed, radio=schedule.radio, keys=keys, private=schedule.private
        )
        self._network.observers.append(self)
        self._journeys: list[Journey] = []
        self._flows: list[tuple[str, str]] = []  # Running from the first fault until `_recover`.
        self._starts: defaultdict[str, list[float]] = defaultdict(list)

    def run(self) -> Outcome:
        invariant, detail = None, ""
        try:
            self._start()
            self._suffer()
            self._recover()
            self._fall_quiet()
        except Breach as breach:
            invariant, detail = breach.invariant, str(breach)
        except SettingError:
            raise
        except Exception as error:  # A router that raises is a finding, like any other.
            frames = traceback.extract_tb(error.__traceback__)[:-5:-1]
            places = " < ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
            invariant, detail = "no_crash", f"{error!r} at {self._network.now:.6f} s in {places}"
        scheme = self._network.settings.scheme
        return Outcome(self._schedule.seed, scheme, invariant, detail, len(self._journeys))

    def logged(self, node: Node, log: Log) -> None:
        self._note(f"    {node.name}: {log.text}")

    def changed(self, what: str, *names: str) -> None:
        if what == "restart":
            self._starts[names[0]].append(self._network.now)

    def _note(self, text: str) -> None:
        self.history.append((self._network.now, text))

    def _start(self) -> None:
        for name in dict.fromkeys(itertools.chain(*self._schedule.links)):
            self._network.add_node(name)
        for a, b in self._schedule.links:
            self._network.add_link(a, b, self._schedule.link)
        for a, b, loss in self._schedule.losses:
            self._network.shape(a, b, True, loss=loss)
        self._converge()

    def _suffer(self) -> None:
        network, steps = self._network, self._schedule.steps
        for step in steps:
            network.at(network.now + step.at_s, partial(self._note, str(step)))
            network.at(network.now + step.at_s, partial(step.apply, network))
        rng, names = random.Random(f"traffic {self._schedule.seed}"), list(network.nodes)
        # Steady flows have cached addresses that go stale; other pairs need look-ups.
        flows = [rng.sample(names, 2) for _ in range(STEADY_FLOWS)]
        self._flows = [(source, target) for source, target in flows]
        network.every(survival.PACKET_GAP_S, self._keep_flows_running)
        start = network.now
        end = start + min(FAULTS_S, max((step.at_s for step in steps), default=0) + 2)
        while network.now < end:
            source, target = rng.choice([*flows, rng.sample(names, 2)])
            self._journeys.append(network.ping(source, target))
            # Most can go wrong just around a fault, so that is where the packets are.
            near = any(-CALM_PING_S < network.now - start - s.at_s < TURMOIL_S for s in steps)
            network.run_for(PING_S if near else CALM_PING_S)
        self._check_state()

    def _keep_flows_running(self) -> bool:
        self._journeys += [self._network.send(*flow) for flow in self._flows]
        return bool(self._flows)

    def _check_flows(self) -> None:
        """A small mesh without loss delivers to any old address, so it is the way that counts."""
        network = self._network
        links = [link for node in network.nodes.values() for link in node.links.values()]
        delay = sum(link.spec.delay_s + link.queue.delay(network.now) for link in links)
        network.run_for(survival.BACK_WITHIN_S + 2 * delay)
        parts = network.components()
        connected = [flow for flow in self._flows if any({*flow} <= {*part} for part in parts)]
        self._flows = []
        journeys = network.deliver(connected, DELIVERY_S)
        self._journeys += journeys
        self._insist("flows_return", [invariants.loss(j) or invariants.detour(j) for j in journeys])

    def _recover(self) -> None:
        """End the noise. What is still cut or dead stays so."""
        network = self._network
        self._note("faults stop")
        for a, b in self._schedule.links:
            network.shape(a, b, False, **CLEAN)
        # The authority's last word reaches each part of the mesh, by any one of its nodes.
        for part in network.components() if network.members else ():
            network.spread(part[0])
        network.run_for(1)  # A node that is stopping ends, and late datagrams land.
        self._check_packets()
        self._converge()
        self._check_flows()
        for component in network.components():
            for source in component:
                journeys = network.deliver(
                    [(source, to) for to in component if to != source], DELIVERY_S
                )
                self._journeys += journeys
                self._insist("all_delivered", [invariants.loss(journey) for journey in journeys])

    def _fall_quiet(self) -> None:
        network, end = self._network, self._network.now + RECOVERY_S
        while network.now < end:
            before = self._epochs()
            network.run_for(QUIET_S)
            if self._epochs() == before and network.converged():
                self._check_packets()
                self._check_state()
                self._check_trees()
                self._check_members()
                return
        raise Breach(
            "epochs_cease", f"addresses went on changing for {RECOVERY_S:g} s with no fault"
        )

    def _epochs(self) -> list[object]:
        routers = (node.router for node in self._network.nodes.values())
        return [(r.status()["epoch_tag"], r.counters["readdressed"]) for r in routers if r]

    def _converge(self) -> None:
        try:
            self._network.converge(RECOVERY_S)
        except GenroutdError as error:
            raise Breach("converges", str(error)) from None
        self._note("converged")

    def _check_packets(self) -> None:
        journeys = self._journeys + [j.reply for j in self._journeys if j.reply]
        for journey in journeys:
            if len(journey.visits) > MOST_VISITS_A_NODE * len(self._network.nodes):
                copies = f"copies of a packet for {journey.target!r}"
                raise Breach("no_circle", f"{copies} made {len(journey.visits)} hops")
        self._insist("no_circle", [invariants.circling(j) for j in journeys])
        self._insist("once", [invariants.duplicate(j, self._starts[j.target]) for j in journeys])
        self._insist("right_node", [invariants.misdelivery(j) for j in journeys])

    def _check_trees(self) -> None:
        for component in self._network.components():
            routers = {name: self._network.nodes[name].router for name in component}
            addresses = {
                n: r.views.living.own for n, r in routers.items() if r and r.upkeep.repairing
            }
            self._insist("whole_trees", [invariants.broken_tree(addresses)])

    def _check_members(self) -> None:
        network = self._network
        for first, *others in network.components() if network.members else ():
            routers = (network.nodes[name].router for name in (first, *others))
            said = {frozenset(r.roster.register.everything()) for r in routers if r and r.roster}
            if len(said) > 1:
                raise Breach("members_agree", f"the registers around {first!r} differ")

    def _check_state(self) -> None:
        for name, node in self._network.nodes.items():
            size = state_bytes(node.router) if node.router else 0
            if size > STATE_LIMIT_BYTES * (1 + len(node.links) / 10):
                raise Breach("bounded_state", f"{name!r} holds {size:,} bytes")

    @staticmethod
    def _insist(invariant: str, breaches: Sequence[str | None]) -> None:
        for breach in filter(None, breaches):
            raise Breach(invariant, breach)


def run_seed(seed: int, settings: Settings, private: bool = False) -> Outcome:
    return Trial(draw_schedule(seed, private), settings).run()


def run_on_map(seed: int, settings: Settings, private: bool, graph: Map) -> Outcome:
    """Cut one link of `graph`, or crash one node, under running flows."""
    with rare_collections():
        running = survival.RunningFlows(graph, settings, seed, private)
        result = running.suffer(running.draw_fault())
    detail = f"{survival.BACK_WITHIN_S:g} s after {result.fault}, flows get {result.of_best:.3f}"
    detail += f" of the best paths, for {result.control_bytes:,} bytes of control traffic"
    detail += "".join(f"; that from {f.source!r} to {f.target!r} is dead" for f in result.dead)
    failed = result.dead or result.of_best < survival.LEAST_OF_BEST
    packets = len(running.network.journeys)
    return Outcome(seed, settings.scheme, "flows_return" if failed else None, detail, packets)


def shrink(schedule: Schedule, settings: Settings) -> Schedule:
    """Leave out as many steps as can go while the same invariant still fails."""
    invariant = Trial(schedule, settings).run().invariant
    size = len(schedule.steps) if invariant else 0
    while size:
        for first in reversed(range(0, len(schedule.steps), size)):
            steps = schedule.steps[:first] + schedule.steps[first + size :]
            shorter = dataclasses.replace(schedule, steps=steps)
            if Trial(shorter, settings).run().invariant == invariant:
                schedule = shorter
        size //= 2
    return schedule
