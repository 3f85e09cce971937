"""Watch a simulation: keep samples of it, and explain its test packets as they arrive."""

import itertools
from collections import deque
from typing import Any

import numpy as np

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.distance import Floats
from genroutd.core.addresses.scheme import Table
from genroutd.core.base.bounded import Cache
from genroutd.core.endpoint.tracer import step_of
from genroutd.sim.network import Network, Observer
from genroutd.sim.traffic import Journey, Visit
from genroutd.view.history import frames_for
from genroutd.view.probes import Decision, explain
from genroutd.view.sample import Sample
from genroutd.view.sampling import sample_network
from genroutd.view.scoring import Scorer
from genroutd.wire.packet import GUIDED, WATERMARKED, decode_packet

MOST_PROBES = 2500  # Of the run's own packets, and again of those sent after it.
BUSY_STEP_S, CALM_STEP_S = 0.001, 0.02
LOST_AFTER_S = 10.0


def _addresses(sample: Sample) -> list[Address | None]:
    return [node.address for node in sample.nodes]


class _Reel:
    """At most `size` samples, evenly spaced in a measure of progress whose end is not known."""

    def __init__(self, size: int, step: float) -> None:
        self.samples: list[Sample] = []
        self._size = size
        self._step = step
        self._asked_at = 0.0
        self._marks: list[float] = []  # Each sample's progress.
        self._events: list[bool] = []  # Whether each shows an event.

    def wants(self, progress: float) -> bool:
        """One that is wanted need not be added, and the next is still a step later."""
        if due := not self._marks or progress >= self._asked_at + self._step:
            self._asked_at = progress
        return due

    def add(self, sample: Sample, progress: float, *, is_event: bool = False) -> None:
        marks, events = self._marks, self._events
        self.samples.append(sample)
        marks.append(progress)
        events.append(is_event)
        if len(marks) > self._size:
            inner = range(1, len(marks) - 1)
            crowded = min(inner, key=self._worth)
            del self.samples[crowded], marks[crowded], events[crowded]
            self._step = max(self._step, (progress - marks[0]) / self._size)

    def _worth(self, place: int) -> float:
        """An event is kept rather than a calm sample, but not at the price of a long gap."""
        gap = self._marks[place + 1] - self._marks[place - 1]
        return gap + self._step * self._events[place]


class Recorder(Observer):
    """Add it to an empty network. Until `finish`, the run is the same as with no recorder."""

    def __init__(self, network: Network, nodes: int, pairs: int, duration_s: float) -> None:
        self.scorer = Scorer(network.settings)
        self.probes: list[dict[str, Any]] = []
        self._network = network
        frames = frames_for(nodes)
        opening = frames // 3 if duration_s else min(frames * 2 // 3, 80)
        # The first convergence takes a moment, so it is spaced by its traffic and not by time.
        self._opening = _Reel(opening, step=nodes / 4)
        rest = frames - opening - 1 if duration_s else min(frames - opening - 1, 20)
        self._rest = _Reel(rest, step=duration_s * 1.5 / rest or BUSY_STEP_S)
        self._opened = False
        self._eventful = False
        self._every = -(-pairs * (2 if duration_s else 1) // MOST_PROBES) or 1  # Pings get replies.
        self._seen = 0
        self._waiting: deque[Journey] = deque()
        self._truth: Sample | None = None
        self._tables: Cache[int | None, Table] = Cache(8)
        self._finished = False
        network.observers.append(self)
        network.at(network.now, self._tick)

    def changed(self, what: str, *names: str) -> None:
        network, self._truth = self._network, None
        # Moving radios change links all the time.
        if self._opened and not (network.radio or self._eventful):
            self._eventful = True
            network.at(network.now, self._add_sample)

    def finish(self) -> list[Sample]:
        self._explain_arrivals(give_up=True)
        self._finished = True
        return [*self._opening.samples, *self._rest.samples, sample_network(self._network)]

    def probe_more(self) -> None:
        """Send a packet between every pair of a small mesh."""
        network, self._truth = self._network, None
        groups = network.components()
        if sum(len(group) * (len(group) - 1) for group in groups) <= MOST_PROBES:
            for group in groups:
                for target in group:
                    pairs = [(source, target) for source in group if source != target]
                    self.probes += map(self._explain, network.deliver(pairs))

    def _add_sample(self) -> None:
        sample = sample_network(self._network)
        self._rest.add(sample, self._network.now, is_event=self._eventful)
        self._eventful = False
        if self._truth and _addresses(self._truth) != _addresses(sample):
            self._truth = None

    def _tick(self) -> None:
        if self._finished:
            return
        network = self._network
        if self._opened:
            if self._rest.wants(network.now):
                self._add_sample()
            self._explain_arrivals()
        else:
            self._opened = not network.unconverged
            self._watch_opening()
        busy = not self._opened or self._waiting
        network.at(network.now + (BUSY_STEP_S if busy else CALM_STEP_S), self._tick)

    def _watch_opening(self) -> None:
        reel, progress = self._opening, self._network.counters["control_datagrams"]
        if reel.wants(progress):
            sample = sample_network(self._network, drafts=True)
            if not reel.samples or _addresses(sample) != _addresses(reel.samples[-1]):
                reel.add(sample, progress)

    def _explain_arrivals(self, *, give_up: bool = False) -> None:
        """Do it soon, while the routers still hold the packet's epoch."""
        journeys, now = self._network.journeys, self._network.now
        self._waiting += (
            journeys[n] for n in range(self._seen, len(journeys)) if n % self._every == 0
        )
        self._seen = len(journeys)
        for _ in range(len(self._waiting)):
            journey = self._waiting.popleft()
            ended = journey.delivered or journey.unreachable
            if ended or give_up or now > journey.sent_at + LOST_AFTER_S:
                self.probes.append(self._explain(journey))
            else:
                self._waiting.append(journey)

    def _explain(self, journey: Journey) -> dict[str, Any]:
        if self._truth is None:
            self._truth = sample_network(self._network)
            self._tables.pop(None, None)
        truth = self._truth
        visits = journey.way()
        known: dict[object, Floats] = {}
        way = [
            self._decision(truth.places[visit.node], onward, known)
            for visit, onward in itertools.pairwise([*visits, visits[-1]])
        ]
        ends = truth.places[journey.source], truth.places[journey.target]
        return explain(self.scorer, truth, ends, way) | {
            "at_s": round(journey.sent_at, 4),
            "error": None if journey.delivered else "the packet was lost",
        }

    def _decision(self, node: int, onward: Visit, known: dict[object, Floats]) -> Decision:
        """The header with which a packet came to the next node shows how this one chose."""
        guided = bool(onward.flags & GUIDED)
        step = step_of(onward.flags)
        if not onward.header:
            return Decision(node, step, guided, None)
        packet = decode_packet(onward.header)
        tag = None if packet.flags & WATERMARKED else packet.epoch
        key = (tag, packet.route, guided)
        if key not in known:
            destination = self.scorer.scheme.decode_route(packet.route)
            known[key] = np.array(self._table(tag).score(destination, guided=guided).distance)
        return Decision(node, step, guided, known[key])

    def _table(self, tag: int | None) -> Table:
        """Return every node's address in an epoch, or with no `tag` as it is under repair."""
        if tag not in self._tables:
            assert self._truth
            addresses = _addresses(self._truth)
            if tag is not None:
                routers = (node.router for node in self._network.nodes.values())
                views = (router.views.by_tag.get(tag) if router else None for router in routers)
                addresses = [view.own if view else None for view in views]
            self._tables.put(tag, self.scorer.table(addresses))
        return self._tables[tag]
