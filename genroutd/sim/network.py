"""A mesh of real routers in virtual time, and the ways in which it can change."""

import dataclasses
import itertools
import math
import random
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from ipaddress import IPv6Address
from typing import Any

from genroutd.core.base.identity import new_id
from genroutd.core.base.settings import Settings
from genroutd.core.members.certificate import Certificate
from genroutd.core.neighbours.links import MAX_LINKS
from genroutd.core.neighbours.rate import Told
from genroutd.core.router import Router
from genroutd.errors import GenroutdError, InputError
from genroutd.sim.engine import Engine, Observer
from genroutd.sim.links import LinkSpec, Queue
from genroutd.sim.members import Labeller, SimulatedAuthority
from genroutd.sim.node import RADIO, Link, Node
from genroutd.sim.traffic import Journey
from genroutd.topology.best_paths import HOPELESS

__all__ = ["Network", "Observer"]

LEAVING_S = 0.3  # How long the daemon keeps forwarding after it says that it will stop.
POLL_S = 0.005
BUSY_GAP_S = 0.5  # As in the daemon.
_LINK_LOCAL = IPv6Address("fe80::1")


class Network(Engine):
    """On a wire, a node's interface bears its peer's name. With `radio`, a node has one. With
    `airtime` it has one too, and radios in range of each other take turns."""

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        seed: int = 0,
        radio: bool = False,
        airtime: bool = False,
        keys: Sequence[bytes] = (),
        private: bool = False,
    ) -> None:
        super().__init__(seed, radio, airtime)
        self.settings = settings or Settings()
        self.seed = seed
        self.members = SimulatedAuthority(seed) if private else None
        self.keys = [self.members.shared_key] if self.members else keys
        self._rng = random.Random(f"nodes {seed}")
        self._laggard: Node | None = None
        self.stage, self.stage_at = "building", 0.0

    def enter(self, stage: str) -> None:
        """Say what a run is doing, for those who watch it."""
        self.stage, self.stage_at = stage, self.now

    def progress(self) -> str:
        """Another thread may call this."""
        settled = len(self.nodes) - len(self.unconverged)
        virtual = f"{self.now - self.stage_at:.2f} s of virtual time"
        return f"{self.stage}: {virtual}; {settled:,} of {len(self.nodes):,} nodes have converged"

    def add_node(
        self,
        name: str,
        settings: Settings | None = None,
        *,
        node_id: int | None = None,
        keys: Sequence[bytes] | None = None,
    ) -> Node:
        if name in self.nodes:
            raise InputError(f"two nodes are named {name!r}")
        node = self.nodes[name] = Node(
            name,
            new_id(self._rng) if node_id is None else node_id,
            str(_LINK_LOCAL + len(self.nodes)),
            settings or self.settings,
            self.keys if keys is None else keys,
        )
        self._by_link_address[node.link_address] = node
        if self.members:
            node.membership = self.members.admit(node)
        self._start(node)
        self._announce("add_node", name)
        return node

    def kill(self, name: str, carrier: bool = False) -> None:
        """End a node without a word. With `carrier`, its neighbours see their links go down."""
        node = self.node(name)
        node.router = None
        node.interfaces.clear()
        self.unconverged.pop(node, None)
        if carrier:
            for link in node.links.values():
                self._set_interface(link.receiver, name, False)
        self._announce("kill", name)

    def stop(self, name: str) -> None:
        """End a node as SIGTERM ends the daemon."""
        node = self.node(name)
        if node.router is None:
            return
        with self.acting(name) as (router, now):
            router.leave(now)
        node.leaving = True
        self._announce("stop", name)

        def close() -> None:
            if node.router is router:
                router.close(self.now + node.clock_offset)
                self._carry_out(node, router)
                self.kill(name)

        self.at(self.now + LEAVING_S, close)

    def restart(self, name: str, keep_state: bool = True) -> None:
        """Start a node anew, dead or alive. Without its state it has a new identity."""
        node = self.node(name)
        if not keep_state:
            node.node_id, node.register = new_id(self._rng), None
            if self.members and node.membership:
                node.membership = self.members.admit(node)
        self._start(node)
        self._announce("restart", name)

    def revoke(self, name: str, told: str) -> None:
        """Expel a member of a private mesh, and hand the news to the node `told`."""
        authority, member = self._membership_of(name)
        authority.revoke(member)
        self.spread(told)

    def reinvite(self, name: str) -> None:
        """Restart a member with no state, but its address, and have it join by an invitation."""
        node, (authority, _) = self.node(name), self._membership_of(name)
        node.membership, node.register = authority.invite(node)(), None
        self.restart(name)

    def change_member(self, name: str, told: str, **changes: Any) -> None:
        authority, member = self._membership_of(name)
        authority.change(member, **changes)
        self.spread(told)

    def rotate(self, told: str, recovers: bool = False) -> None:
        self._membership_of(told)[0].rotate(recovers=recovers)
        self.spread(told)

    def spread(self, told: str) -> None:
        """Hand all that the authority has said to a node, if that is running."""
        authority, _ = self._membership_of(told)
        if self.node(told).router:
            with self.acting(told) as (router, now):
                assert router.statements
                router.statements.add(authority.register.everything(), now)

    def _membership_of(self, name: str) -> tuple[SimulatedAuthority, Certificate]:
        if not (self.members and (membership := self.node(name).membership)):
            raise InputError(f"{name!r} must be a member of a private mesh")
        return self.members, membership.certificate

    def shift_clock(self, name: str, seconds: float) -> None:
        node = self.node(name)
        node.clock_offset += seconds
        self._stirred[node] = None

    def add_link(
        self,
        a: str,
        b: str,
        spec: LinkSpec | None = None,
        back: LinkSpec | None = None,
        *,
        direct: bool = False,
    ) -> None:
        """Link two nodes. `back` is for the direction from `b` to `a`, if that differs."""
        first, second, spec = self.node(a), self.node(b), spec or LinkSpec()
        if first is second or b in first.links:
            raise InputError(f"{a!r} and {b!r} are the same node, or are linked already")
        for node in first, second:
            if len(node.links) >= MAX_LINKS:
                raise InputError(f"{node.name!r} has more links than a router takes: {MAX_LINKS:,}")
        for sender, receiver, its_spec in ((first, second, spec), (second, first, back or spec)):
            interface, queue = (RADIO, sender.radio_queue) if self.radio else (sender.name, Queue())
            sender.links[receiver.name] = Link(
                sender, receiver, interface, its_spec, queue, direct=direct
            )
        self._show_carrier(first, second)
        self._announce("add_link", a, b)

    def remove_link(self, a: str, b: str) -> None:
        """Unplug a wire, or move two radios out of range."""
        for link in self._both(a, b):
            link.cut = True
            del link.sender.links[link.receiver.name]
            self._set_interface(link.sender, link.receiver.name, False)
        self._announce("remove_link", a, b)

    def open_direct(self, a: str, b: str) -> None:
        """Give two members a direct link, as an introduction would if they could have one."""
        if not (self.radio or self.settings.scheme == "drift" or b in self.node(a).links):
            self.add_link(a, b, direct=True)

    def close_direct(self, a: str, b: str) -> None:
        if (link := self.node(a).links.get(b)) and link.direct:
            self.remove_link(a, b)

    def cut(self, a: str, b: str, carrier: bool = True, one_way: bool = False) -> None:
        """Fail a link. Its ends see the `carrier` go, unless it is one-way or on the radio."""
        for link in self._both(a, b, one_way):
            link.cut = True
            if carrier and not one_way:
                link.carrier = False
                self._set_interface(link.sender, link.receiver.name, False)
        self._announce("cut", a, b)

    def heal(self, a: str, b: str) -> None:
        for link in self._both(a, b):
            link.cut, link.carrier = False, True
        self._show_carrier(self.nodes[a], self.nodes[b])
        self._announce("heal", a, b)

    def shape(self, a: str, b: str, one_way: bool = False, **changes: Any) -> None:
        """Change fields of a link's `LinkSpec`."""
        for link in self._both(a, b, one_way):
            link.spec = dataclasses.replace(link.spec, **changes)
            self._tell_rates(link.sender, link)
        self._announce("shape", a, b)

    def report_busy_radios(self, while_: Callable[[], bool]) -> None:
        """Have each radio's driver say how busy its channel is."""
        before: dict[str, float] = {}

        def report() -> bool:
            for name, node in self.nodes.items():
                busy_s = self.air.busy_s(name) if self.air else node.radio_queue.busy_s
                if node.router and name in before:
                    share = (busy_s - before[name]) / BUSY_GAP_S
                    node.router.set_busy(RADIO, share, self.now + node.clock_offset)
                before[name] = busy_s
            return while_()

        if self.radio:
            self.every(BUSY_GAP_S, report)

    def stall(self, a: str, b: str, seconds: float) -> None:
        """Hold all that is sent on a link, and lose none of it, as a Wi-Fi scan does."""
        for link in self._both(a, b):
            link.stalled_until = self.now + seconds
        self._announce("stall", a, b)

    def configure(self, name: str, **changes: Any) -> None:
        """Change a node's settings, as a reload does."""
        node = self.node(name)
        node.settings = node.settings.updated(changes)
        if node.router:
            with self.acting(name) as (router, now):
                router.reconfigure(node.settings, node.keys, now)

    def neighbours(self, name: str, least_chance: float = 0.0) -> list[str]:
        """Return the living nodes with which `name` has a link that works both ways, and on
        which a round trip has at least `least_chance`."""
        return [
            peer
            for peer, link in self.nodes[name].links.items()
            if link.sender.router and link.receiver.router
            if (chance := link.round_trip_chance) and chance >= least_chance
        ]

    def components(self, least_chance: float = 0.0) -> list[list[str]]:
        seen: set[str] = set()
        components = []
        for name, node in self.nodes.items():
            if node.router and name not in seen:
                seen.add(name)
                component = [name]
                for member in component:
                    fresh = [
                        peer for peer in self.neighbours(member, least_chance) if peer not in seen
                    ]
                    seen.update(fresh)
                    component.extend(fresh)
                components.append(component)
        return components

    def converged(self) -> bool:
        return self.unconverged_reason() is None

    def unconverged_reason(self) -> str | None:
        """Say what is wanting, or None if each part knows its links and has one set of founders.

        Nothing is asked of a hopeless link, which may take any time to open or to carry news.
        """
        self._advance_stirred()
        if self.unconverged:
            return f"{next(iter(self.unconverged)).name!r} is still converging"
        # The node that was behind last time most likely still is, which spares a full round.
        for node in (self._laggard, *self.nodes.values()):
            if node and (reason := self._misjudged_link(node)):
                self._laggard = node
                return reason
        for part in self.components(HOPELESS):
            routers = (self.nodes[name].router for name in part)
            views = (router.views.current for router in routers if router)
            if len({view and view.label for view in views}) > 1:
                return f"the nodes around {part[0]!r} are in different epochs"
        return None

    def converge(self, timeout: float = 600.0) -> float:
        """Run until the mesh has converged, and return the seconds that this took."""
        start = self.now
        while reason := self.unconverged_reason():
            if self.now >= start + timeout:
                raise GenroutdError(f"not converged after {timeout:g} s of virtual time: {reason}")
            if self.unconverged:
                self.run_until(lambda: not self.unconverged, start + timeout - self.now)
            else:
                self.run_for(max(POLL_S, (self.now - start) / 100))
        return max(0.0, self.last_converged_at - start)

    def chance_of(self, journey: Journey | None) -> float:
        """Return the chance that an ordinary packet has on this one's way, and any reply on its."""
        if not (journey and journey.delivered):
            return 0.0
        links = (self.nodes[a].links[b] for a, b in itertools.pairwise(journey.path))
        there = math.prod(1 - link.spec.loss for link in links)
        return there * self.chance_of(journey.reply) if journey.wants_reply else there

    def deliver(
        self, pairs: Iterable[tuple[str, str]], timeout: float = 10.0, *, spared: bool = False
    ) -> list[Journey]:
        """Send a packet for each pair, and run until all have arrived or been refused."""
        journeys = [self.send(source, target) for source, target in pairs]
        for journey in journeys:
            journey.spared = spared
        waiting = journeys.copy()

        def ended() -> bool:
            while waiting and (waiting[-1].deliveries or waiting[-1].unreachable):
                waiting.pop()
            return not waiting

        self.run_until(ended, timeout)
        return journeys

    def router_counters(self) -> Counter[str]:
        """Return the sum of the living routers' counters."""
        total: Counter[str] = Counter()
        for node in self.nodes.values():
            if node.router:
                total.update(node.router.counters)
        return total

    def _misjudged_link(self, node: Node) -> str | None:
        if node.router is None:
            return None
        known = {(w.address, w.neighbour.id) for w in node.router.links.ready if w.in_trees}
        for name in self.neighbours(node.name):
            key = (self.nodes[name].link_address, self.nodes[name].node_id)
            if key not in known and node.links[name].round_trip_chance >= HOPELESS:
                return f"{node.name!r} has not found its neighbour {name!r}"
            known.discard(key)
        return f"{node.name!r} has not noticed that a neighbour is gone" if known else None

    def _start(self, node: Node) -> None:
        now, rng = self.now + node.clock_offset, random.Random(self._rng.getrandbits(64))
        node.router = Router(
            node.node_id,
            node.settings,
            rng,
            now,
            name=node.name,
            keys=node.keys,
            membership=node.membership,
        )
        if node.router.roster:
            node.router.roster.afresh = node.register is None
            node.router.roster.restore(node.register or node.router.roster.register)
            node.router.wiring.attach(lambda _: Labeller(self._sealed_labels))
        node.ip, node.leaving = node.router.ip, False
        node.interfaces.clear()
        self._stirred[node] = self.unconverged[node] = None
        if self.radio:
            node.interfaces.add(RADIO)
            node.router.interface_up(RADIO, now, address=node.link_address)
        for link in node.links.values():
            if link.carrier:
                self._show_carrier(node, link.receiver)

    def _show_carrier(self, first: Node, second: Node) -> None:
        self._set_interface(first, second.name, True)
        self._set_interface(second, first.name, True)
        self._tell_rates(first, first.links[second.name])
        self._tell_rates(second, second.links[first.name])

    def _tell_rates(self, node: Node, link: Link) -> None:
        """Say what a host would know of the interface that `link` leaves by."""
        if node.router is None:
            return
        rates = {
            one.receiver.link_address * self.radio: Told(
                one.spec.rate_bps, "radio" if self.radio else "shaper"
            )
            for one in (node.links.values() if self.radio else [link])
            if one.spec.rate_bps < math.inf and not one.spec.hidden
        }
        with self.acting(node.name) as (router, now):
            interface = RADIO if self.radio else link.receiver.name
            router.set_rates(interface, rates, now, is_radio=bool(self.air))

    def _set_interface(self, node: Node, interface: str, up: bool) -> None:
        if self.radio or node.router is None or up == (interface in node.interfaces):
            return
        with self.acting(node.name) as (router, now):
            if up:
                node.interfaces.add(interface)
                direct = node.links[interface].direct
                router.interface_up(interface, now, address=node.link_address, shortcut=direct)
            else:
                node.interfaces.remove(interface)
                router.interface_down(interface, now)

    def _both(self, a: str, b: str, one_way: bool = False) -> list[Link]:
        first, second = self.node(a), self.node(b)
        if b not in first.links:
            raise InputError(f"{a!r} and {b!r} have no link")
        return [first.links[b]] if one_way else [first.links[b], second.links[a]]

    def _announce(self, what: str, *names: str) -> None:
        for observer in self.observers:
            observer.changed(what, *names)
