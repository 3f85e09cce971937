"""Virtual time: carry the routers' datagrams over links, and wake routers when they are due."""

import heapq
import math
import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from ipaddress import IPv6Address
from typing import Any

from genroutd.core.base.node import RULE
from genroutd.core.base.outputs import (
    Deliver,
    Log,
    MembersChanged,
    SendControl,
    SendData,
    Traced,
)
from genroutd.core.router import Router
from genroutd.errors import GenroutdError, InputError
from genroutd.sim.air import Air
from genroutd.sim.node import Link, Node
from genroutd.sim.traffic import Journey, Visit, label_of, labelled_packet
from genroutd.wire import OUTER_HEADERS
from genroutd.wire.packet import FLAGS_AT, KIND_AT, SIZE_PROBE, TAG_SIZE, TALLY, WATERMARKED

TICKS_A_SECOND = 1_000_000
MAX_SPINS = 10_000  # Deadlines in a row that had already passed: the daemon would be at 100% CPU.
_ONCE, _TWICE = range(1), range(2)


class Observer:
    """Override what you need, and add the object to `Network.observers`."""

    def transmitted(self, node: Node, size: int, data: bool, receivers: Sequence[Node]) -> None:
        """`node` put `size` bytes on a link: a data packet, or else a control datagram."""

    def received(self, node: Node, size: int) -> None:
        """A node's router has taken a datagram in."""

    def delivered(self, node: Node, packet: bytes) -> None:
        """A router handed an IP packet to its host."""

    def logged(self, node: Node, log: Log) -> None:
        """A router told its operator something."""

    def changed(self, what: str, *names: str) -> None:
        """A node or a link changed. `what` is the name of the `Network` method."""


class Engine:
    """The calendar of events. `Network` adds the ways to build and change a mesh."""

    def __init__(self, seed: int, radio: bool, airtime: bool) -> None:
        self.now = 0.0
        self.radio = radio or airtime
        self.air = Air(self, self._in_range, seed) if airtime else None
        self.nodes: dict[str, Node] = {}
        self.counters: Counter[str] = Counter()
        self.observers: list[Observer] = []
        # Replaces the bytes that a control datagram takes on a link, to study other encodings.
        self.control_size: Callable[[bytes], int] | None = None
        self.unconverged: dict[Node, None] = {}
        self.last_converged_at = 0.0
        self._chance = random.Random(f"links {seed}").random
        self._tick = 0
        self._ticks: list[int] = []
        self._calendar: dict[int, list[tuple[Any, ...]]] = {}
        self._stirred: dict[Node, None] = {}
        self._by_link_address: dict[str, Node] = {}
        self.journeys: dict[int, Journey] = {}
        self._sealed_labels: dict[bytes, int] = {}  # By tag.

    def node(self, name: str) -> Node:
        if name not in self.nodes:
            raise InputError(f"no node is named {name!r}")
        return self.nodes[name]

    def _in_range(self, name: str) -> Iterator[str]:
        return (peer for peer, link in self.nodes[name].links.items() if not link.cut)

    def at(self, time: float, action: Callable[[], object]) -> None:
        self._schedule(self._tick_at(time), (self._act, action))

    def every(self, interval: float, action: Callable[[], object]) -> None:
        """Call `action` now and at each `interval`, until it returns False."""

        def repeat() -> None:
            if action() is not False:
                self.at(self.now + interval, repeat)

        self.at(self.now, repeat)

    def run_for(self, seconds: float) -> None:
        self.run_until(self.now + seconds)

    def run_until(self, goal: float | Callable[[], object], timeout: float = 60.0) -> bool:
        """Run to a time, or until a condition holds. Return False if `timeout` came first."""
        condition, end = (goal, self.now + timeout) if callable(goal) else (None, goal)
        last, ticks, calendar = self._tick_at(end), self._ticks, self._calendar
        self._advance_stirred()
        while not (condition and condition()):
            if not ticks or ticks[0] > last:
                self._tick, self.now = last, last / TICKS_A_SECOND
                return condition is None or bool(condition())
            self._tick = heapq.heappop(ticks)
            self.now = self._tick / TICKS_A_SECOND
            for event in calendar.pop(self._tick):
                event[0](*event[1:])
            self._advance_stirred()
        return True

    @contextmanager
    def acting(self, name: str) -> Iterator[tuple[Router, float]]:
        """Give a living node's router and its clock, for any call on it."""
        node = self.node(name)
        if node.router is None:
            raise GenroutdError(f"node {name!r} is not running")
        self._stirred[node] = None
        yield node.router, self.now + node.clock_offset

    def send(
        self, source: str, target: str | IPv6Address, size: int = 64, *, urgent: bool = False
    ) -> Journey:
        """Send an IP packet of `size` bytes, and follow it. A dead source sends nothing."""
        node, number = self.node(source), len(self.journeys)
        target_ip = self.node(target).ip if isinstance(target, str) else target
        packet = labelled_packet(node.ip, target_ip, size, number, urgent=urgent)
        journey = self.journeys[number] = Journey(source, str(target), packet, self.now)
        journey.visits.append(Visit(source, self.now))
        if node.router:
            journey.visits[0].address = node.router.views.living.own
        self.send_packet(source, packet)
        return journey

    def send_packet(self, source: str, packet: bytes) -> None:
        node = self.nodes[source]
        if node.router:
            node.router.send_packet(packet, self.now + node.clock_offset)
            self._stirred[node] = None

    def ping(self, source: str, target: str | IPv6Address, size: int = 64) -> Journey:
        """Send a packet that its receiver answers."""
        journey = self.send(source, target, size)
        journey.wants_reply = True
        return journey

    def _tick_at(self, time: float) -> int:
        # Rounding errors must not part two times that are meant to be one instant.
        tick = math.ceil(time * TICKS_A_SECOND - 0.01)
        return tick if tick > self._tick else self._tick

    def _schedule(self, tick: int, event: tuple[Any, ...]) -> None:
        events = self._calendar.get(tick)
        if events is None:
            self._calendar[tick] = [event]
            heapq.heappush(self._ticks, tick)
        else:
            events.append(event)

    def _act(self, action: Callable[[], object]) -> None:
        for node in self._stirred:
            self._read_inbox(node)
        action()

    def _read_inbox(self, node: Node) -> None:
        now = self.now + node.clock_offset
        for link, datagram in node.inbox:
            if node.router:  # An observer may have ended it.
                node.router.receive_control(link.interface, link.sender.link_address, datagram, now)
                self._tell_received(node, datagram)
        node.inbox.clear()

    def _tell_received(self, node: Node, datagram: bytes) -> None:
        for observer in self.observers:
            observer.received(node, len(datagram) + OUTER_HEADERS)

    def _advance_stirred(self) -> None:
        """Let each router act, once, on all that came to it in this instant. One at a time, since
        a large mesh is far bigger than the processor's cache."""
        while self._stirred:
            stirred, self._stirred = self._stirred, {}
            for node in stirred:
                if node.inbox:
                    self._read_inbox(node)
                if router := node.router:
                    router.advance(self.now + node.clock_offset)
                    self._set_alarm(node, router.deadline() - node.clock_offset)
                    if not router.converged:
                        self.unconverged[node] = None
                    elif node in self.unconverged:
                        del self.unconverged[node]
                        self.last_converged_at = self.now
                    self._carry_out(node, router)

    def _set_alarm(self, node: Node, deadline: float) -> None:
        tick = math.ceil(min(deadline, self.now + 86_400) * TICKS_A_SECOND)
        if tick > self._tick:
            node.spins = 0
        else:
            tick = self._tick + 1
            node.spins += 1
            if node.spins > MAX_SPINS:
                raise GenroutdError(f"at {self.now} s, the router of {node.name!r} never rests")
        node.deadline = tick
        if node.alarm is None or tick < node.alarm:
            node.alarm = tick
            self._schedule(tick, (self._wake, node))

    def _wake(self, node: Node) -> None:
        if node.alarm != self._tick:
            return
        if node.deadline > self._tick:
            node.alarm = node.deadline
            self._schedule(node.deadline, (self._wake, node))
        else:
            node.alarm = None
            self._stirred[node] = None

    def _carry_out(self, node: Node, router: Router, cause: Visit | None = None) -> None:
        """Do what the router asks. `cause` is the test packet that it has just received."""
        for output in router.take_outputs():
            if type(output) is SendControl or type(output) is SendData:
                self._transmit(node, output, cause)
            elif type(output) is Deliver:
                self._deliver(node, output.packet)
            elif type(output) is Traced:
                node.traces.append(output)
            elif type(output) is MembersChanged and router.roster:
                node.register = router.roster.register
            elif type(output) is Log:
                if output.topic == RULE:  # A daemon goes on without it, but a study must not.
                    raise InputError(output.text)
                node.logs.append(output)
                for observer in self.observers:
                    observer.logged(node, output)

    def _links_for(self, node: Node, interface: str, address: str | None) -> list[Link]:
        if address is None and self.radio:
            return list(node.links.values())
        peer = self.nodes.get(interface) if address is None else self._by_link_address.get(address)
        link = node.links.get(peer.name) if peer else None
        return [link] if link else []

    def _transmit(self, node: Node, output: SendControl | SendData, cause: Visit | None) -> None:
        interface, address, datagram = output[:3]
        if interface not in node.interfaces:
            return
        links = self._links_for(node, interface, address)
        data = type(output) is SendData
        size = len(datagram) + OUTER_HEADERS
        if self.control_size and not data:
            size = self.control_size(datagram)
        link = links[0] if links else None
        if link is None or link.spec.rate_bps == math.inf:
            self._depart(node, output, links, size, cause, self.now)
            return
        # The size probes on the data port are network control too.
        control = not data or datagram[KIND_AT] == SIZE_PROBE
        if self.air:
            depart = partial(self._depart, node, output, links, size, cause)
            queued = self.air.send(node.name, size, link.spec, control, lambda: depart(self.now))
        else:
            first = control and link.spec.control_first
            departure = link.queue.departure(size, link.spec, self.now, first)
            if queued := departure is not None:
                self._depart(node, output, links, size, cause, departure or self.now)
        self.counters["overflowed"] += not queued

    def _depart(
        self,
        node: Node,
        output: SendControl | SendData,
        links: list[Link],
        size: int,
        cause: Visit | None,
        departure: float,
    ) -> None:
        counters, datagram, data = self.counters, output.datagram, type(output) is SendData
        if output.address and links:
            links[0].sent += size
            if links[0].resolved_at > departure:
                departure = max(departure, links[0].resolve(self.now))
        users = data and datagram[KIND_AT] not in (SIZE_PROBE, TALLY)
        counters["data_bytes" if users else "control_bytes"] += size
        counters["data_datagrams" if users else "control_datagrams"] += 1
        for observer in self.observers:
            observer.transmitted(node, size, users, [link.receiver for link in links])
        journey = self._journey_of(datagram) if data else None
        if journey:
            journey.transmissions += 1
            previous = journey.last_visit(node.name)
        for link in links:
            if size > link.spec.mtu or (data and not link.spec.passes_data):
                counters["lost"] += 1
                continue
            event: tuple[Any, ...]
            if journey:
                event = (
                    self._arrive_test,
                    link,
                    datagram,
                    journey,
                    previous,
                    previous is not cause,
                )
            else:
                event = (self._arrive, link, datagram, data)
            self._propagate(link, departure, event, bool(journey and journey.spared))

    def _propagate(
        self, link: Link, departure: float, event: tuple[Any, ...], spared: bool
    ) -> None:
        spec, chance = link.spec, self._chance
        if link.cut or (spec.loss and not spared and chance() < spec.loss):
            self.counters["lost"] += 1
            return
        if link.stalled_until > departure:
            departure = link.stalled_until
        for _ in _TWICE if spec.duplication and chance() < spec.duplication else _ONCE:
            delay = spec.delay_s + spec.jitter_s * chance() if spec.jitter_s else spec.delay_s
            tick = self._tick_at(departure + delay)
            self._schedule(tick if tick > self._tick else tick + 1, event)

    def _arrive(self, link: Link, datagram: bytes, data: bool) -> None:
        node = link.receiver
        if data:
            self._read_inbox(node)
        if link.cut or node.router is None or link.interface not in node.interfaces:
            return
        if data:
            now = self.now + node.clock_offset
            node.router.receive_data(link.interface, link.sender.link_address, datagram, now)
            self._tell_received(node, datagram)
        else:
            node.inbox.append((link, datagram))
        self._stirred[node] = None

    def _arrive_test(
        self, link: Link, datagram: bytes, journey: Journey, previous: Visit, new_copy: bool
    ) -> None:
        node = link.receiver
        self._read_inbox(node)
        if link.cut or (router := node.router) is None:
            return
        # Take the outputs before and after, to know which of them this very copy caused.
        self._carry_out(node, router)
        header = datagram[: len(datagram) - len(journey.packet)]
        visit = Visit(
            node.name, self.now, header, datagram[FLAGS_AT] & ~WATERMARKED, previous, new_copy
        )
        visit.address = router.views.living.own
        journey.visits.append(visit)
        self._arrive(link, datagram, True)
        self._carry_out(node, router, visit)

    def _journey_of(self, datagram: bytes) -> Journey | None:
        number = self._sealed_labels.get(datagram[-TAG_SIZE:], label_of(datagram))
        return None if number is None else self.journeys.get(number)

    def _deliver(self, node: Node, packet: bytes) -> None:
        for observer in self.observers:
            observer.delivered(node, packet)
        if (journey := self._journey_of(packet)) is None:
            return
        if len(packet) != len(journey.packet):  # An ICMPv6 error, which quotes the packet.
            journey.unreachable = True
            return
        visit = journey.last_visit(node.name)
        if visit.node != node.name:  # It has come inside a look-up, where no observer sees it.
            visit = Visit(node.name, self.now, previous=visit)
        journey.deliveries.append(visit)
        if journey.wants_reply and journey.reply is None:
            journey.reply = self.send(node.name, journey.source, len(packet))
            journey.reply.spared = journey.spared
