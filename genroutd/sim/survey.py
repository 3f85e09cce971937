"""Send test packets between pairs, and compare their ways with the shortest."""

import bisect
import itertools
import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx

from genroutd.sim.network import Network, Observer
from genroutd.sim.report import DIGITS, PacketRecord, ratio
from genroutd.sim.traffic import Journey

PACKET_BYTES = 64
ANSWER_WITHIN_S = 1.0
PATIENCE_S = 10.0
MOST_AT_ONCE = 250
TIMELINE_STEPS = 100


def draw_pairs(
    components: Sequence[Sequence[str]], count: int, rng: random.Random
) -> list[tuple[str, str]]:
    """Return `count` different ordered pairs, each within a component, or all that there are."""
    ends = list(itertools.accumulate(len(c) * (len(c) - 1) for c in components))
    total = ends[-1] if ends else 0
    pairs = []
    for number in rng.sample(range(total), min(count, total)):
        index = bisect.bisect_right(ends, number)
        members = components[index]
        source, target = divmod(ends[index] - 1 - number, len(members) - 1)
        pairs.append((members[source], members[target + (target >= source)]))
    return pairs


class _Snapshot:
    """The true network at one moment, which no router sees."""

    def __init__(self, network: Network) -> None:
        self.components = network.components()
        self.delays_ms = {
            (name, peer): 1000 * (link.spec.delay_s + PACKET_BYTES * 8 / link.spec.rate_bps)
            for name, node in network.nodes.items()
            for peer, link in node.links.items()
        }
        self._graph: nx.DiGraph[str] = nx.DiGraph()
        self._graph.add_weighted_edges_from(
            (a, b, self.delays_ms[a, b]) for a in network.nodes for b in network.neighbours(a)
        )
        self._uniform = len(set(self.delays_ms.values())) == 1

    def shortest(self, source: str, target: str) -> tuple[int, float]:
        """Return the fewest hops and the least delay."""
        path = nx.bidirectional_shortest_path(self._graph, source, target)
        if self._uniform:
            return len(path) - 1, (len(path) - 1) * self.delays_ms[path[0], path[1]]
        return len(path) - 1, nx.bidirectional_dijkstra(self._graph, source, target)[0]


@dataclass(frozen=True, slots=True)
class _Sample:
    journey: Journey
    shortest: tuple[int, float]
    delays_ms: dict[tuple[str, str], float]


class Survey(Observer):
    def __init__(self, network: Network, seed: int) -> None:
        self._network = network
        self._rng = random.Random(f"pairs {seed}")
        self._start = network.now
        self._snapshot: _Snapshot | None = None
        self._samples: list[_Sample] = []
        network.observers.append(self)

    def changed(self, what: str, *names: str) -> None:
        self._snapshot = None

    def at_rest(self, count: int) -> None:
        """Send one packet for each of `count` pairs, few enough at a time to congest nothing."""
        pairs = draw_pairs(self._truth().components, count, self._rng)
        at_once = max(1, min(MOST_AT_ONCE, len(self._network.nodes) // 4))
        for first in range(0, len(pairs), at_once):
            for journey in self._network.deliver(pairs[first : first + at_once], PATIENCE_S):
                self._follow(journey)

    def throughout(self, count: int, duration_s: float) -> dict[str, Any]:
        """Ping `count` pairs, evenly over the time, each connected when its ping leaves."""
        network, control_bytes = self._network, self._network.counters["control_bytes"]

        def ping() -> None:
            for pair in draw_pairs(self._truth().components, 1, self._rng):
                self._follow(network.ping(*pair, PACKET_BYTES))

        for index in range(count):
            network.at(self._start + duration_s * (index + self._rng.random()) / count, ping)
        network.run_for(duration_s)
        control_bytes = network.counters["control_bytes"] - control_bytes
        network.run_for(ANSWER_WITHIN_S)
        journeys = [sample.journey for sample in self._samples]
        step_s = max(1.0, duration_s / TIMELINE_STEPS)
        steps = itertools.groupby(journeys, lambda j: (j.sent_at - self._start) // step_s)
        return {
            "duration_s": duration_s,
            "answered": _answers(journeys)["answered"],
            "control_bytes": control_bytes,
            "timeline": [
                {"at_s": round(step * step_s, DIGITS), **_answers(list(group))}
                for step, group in steps
            ],
        }

    def records(self) -> tuple[PacketRecord, ...]:
        return tuple(map(self._record, self._samples))

    def _truth(self) -> _Snapshot:
        if self._snapshot is None:
            self._snapshot = _Snapshot(self._network)
        return self._snapshot

    def _follow(self, journey: Journey) -> None:
        truth = self._truth()
        shortest = truth.shortest(journey.source, journey.target)
        self._samples.append(_Sample(journey, shortest, truth.delays_ms))

    def _record(self, sample: _Sample) -> PacketRecord:
        journey, path = sample.journey, tuple(sample.journey.path)
        delay_ms = sum(sample.delays_ms.get(link, 0) for link in itertools.pairwise(path))
        return PacketRecord(
            source=journey.source,
            target=journey.target,
            delivered=journey.delivered,
            path=path,
            greedy=not journey.flags,
            sent_s=round(journey.sent_at - self._start, DIGITS),
            shortest_hops=sample.shortest[0],
            delay_ms=round(delay_ms, DIGITS),
            shortest_delay_ms=round(sample.shortest[1], DIGITS),
            header_bytes=max(len(visit.header) for visit in journey.way()),
        )


def _answers(pings: Sequence[Journey]) -> dict[str, Any]:
    in_time = sum(ping.rtt_s is not None and ping.rtt_s <= ANSWER_WITHIN_S for ping in pings)
    return {"pings": len(pings), "answered": ratio(in_time, len(pings))}
