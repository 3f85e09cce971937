"""Samples as the page reads them: frames, and the large parts that frames share, in JSON."""

import itertools
import json
from collections import deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from genroutd.core.addresses.distance import Floats
from genroutd.topology.labels import titles
from genroutd.view.colours import address_colours
from genroutd.view.layout import lay_out
from genroutd.view.sample import Sample, Trip
from genroutd.view.scoring import Scorer, dead_ends

MOST_FRAMES = 300
MOST_SCORES = 6_000_000
PATHS_A_FRAME = 10
LOAD_OVER_S = 1.0
LEAST_LOAD_BPS, LEAST_USE = 100e3, 0.05  # A link with less of both is idle.


def frames_for(nodes: int) -> int:
    return min(MOST_FRAMES, max(12, MOST_SCORES // nodes**2))


def to_json(document: object) -> str:
    return json.dumps(document, separators=(",", ":"), allow_nan=False)


@dataclass(frozen=True)
class _Part:
    number: int
    text: str


class _Frame(NamedTuple):
    number: int
    text: str
    parts: list[_Part]


class History:
    """The last frames. Adding one is slow, and may run in a thread while `since` is called."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        self._frames: deque[_Frame] = deque()
        # By what each was made from, for as long as a frame holds it.
        self._parts: WeakValueDictionary[Hashable, _Part] = WeakValueDictionary()
        self._numbers = itertools.count()
        self._last: Sample | None = None
        self._recent: deque[Sample] = deque(maxlen=MOST_FRAMES)
        self._ever_linked: set[tuple[int, int]] = set()
        self._layout: tuple[object, Floats] | None = None

    def add(self, sample: Sample, trips: Sequence[Trip] = (), note: str | None = None) -> None:
        """`trips` are the test packets since the last sample."""
        parts: list[_Part] = []

        def share(key: Hashable, make: Callable[[Sample], object]) -> int:
            part = self._parts.get(key)
            if part is None:
                part = self._parts[key] = _Part(next(self._numbers), to_json(make(sample)))
            parts.append(part)
            return part.number

        nodes = sample.nodes
        places = tuple(
            (node.name, node.ip, node.position, node.label, node.facts) for node in nodes
        )
        addresses = tuple(node.address for node in nodes)
        answering = tuple(node.answers for node in nodes)
        scored = (addresses, answering, tuple(sample.graph.edges))
        document = {
            "number": self._frames[-1].number + 1 if self._frames else 0,
            "at_s": round(sample.at_s, 4),
            "note": note,
            "map": share((places, sample.links), self._map),
            "addresses": share(scored, self._addresses),
            "loads": _loads(self._recent[0] if self._recent else None, sample),
            **_routers(sample),
            **_traffic(self._last, sample, trips),
        }
        self._frames.append(_Frame(document["number"], to_json(document), parts))
        self._last = sample
        self._recent.append(sample)
        while len(self._recent) > 1 and self._recent[1].at_s <= sample.at_s - LOAD_OVER_S:
            self._recent.popleft()
        while len(self._frames) > frames_for(len(nodes)):
            self._frames.popleft()

    def since(self, number: int) -> str:
        """Return the frames after `number`, with the parts that this frame does not share."""
        frames = self._frames.copy()
        held = {part.number for f in frames if f.number == number for part in f.parts}
        new = [frame for frame in frames if frame.number > number]
        parts = {p.number: p.text for frame in new for p in frame.parts if p.number not in held}
        return (
            f'{{"oldest":{frames[0].number if frames else 0},'
            f'"frames":[{",".join(frame.text for frame in new)}],'
            '"parts":{' + ",".join(f'"{n}":{text}' for n, text in parts.items()) + "}}"
        )

    def _positions(self, sample: Sample) -> Floats:
        given = [node.position for node in sample.nodes]
        # Links that have gone still count, or a map without coordinates would jump at each.
        self._ever_linked |= {(link.a, link.b) for link in sample.links}
        key = (given, sorted(ends for ends in self._ever_linked if max(ends) < len(given)))
        if self._layout is None or self._layout[0] != key:
            self._layout = key, lay_out(*key)
        return self._layout[1]

    def _map(self, sample: Sample) -> dict[str, Any]:
        return {
            "ids": [node.name for node in sample.nodes],
            "names": list(titles({node.name: node.label for node in sample.nodes}).values()),
            "facts": [node.facts for node in sample.nodes],
            "ips": [node.ip for node in sample.nodes],
            "positions": [[float(f"{v:.7g}") for v in at] for at in self._positions(sample)],
            "links": sample.links,
        }

    def _addresses(self, sample: Sample) -> dict[str, Any]:
        distances = self._scorer.distances(sample)
        return {
            "colours": address_colours(sample, distances, self._positions(sample)),
            "spelled": [self._scorer.spell(node.address) for node in sample.nodes],
            "scores": self._scorer.scores(distances),
            "dead_ends": dead_ends(distances, sample),
        }


def _routers(sample: Sample) -> dict[str, Any]:
    nodes = sample.nodes
    counted = sorted({name for node in nodes for name in node.counters})
    return {
        "states": [node.state for node in nodes],
        "epochs": [node.epoch for node in nodes],
        "counter_names": counted,
        "counters": [[node.counters.get(name, 0) for name in counted] for node in nodes],
        "neighbours": [
            node.neighbours
            and [
                (sample.places[name], cost, int(suspect))
                for name, cost, suspect in node.neighbours
                if name in sample.places
            ]
            for node in nodes
        ],
    }


def _traffic(last: Sample | None, sample: Sample, trips: Sequence[Trip]) -> dict[str, Any]:
    arrived = [(trip.path, trip.shortest_hops) for trip in trips if trip.path]
    return {
        "sent": len(trips),
        "delivered": len(arrived),
        "best": round(sum(trip.best_chance for trip in trips), 3),
        "hops": sum(len(path) - 1 for path, _ in arrived),
        "shortest_hops": sum(shortest for _, shortest in arrived),
        "paths": [path for path, _ in arrived[:PATHS_A_FRAME]],
        "genes": _genes_between(last, sample) if last else 0,
    }


def _loads(before: Sample | None, sample: Sample) -> list[tuple[int, int, int]]:
    """Return the place of each loaded link, with its bit/s there and back."""
    rates, loads = sample.load_bps or _rates_between(before, sample), []
    for place, link in enumerate(sample.links):
        there, back = (rates.get(ends, 0) for ends in ((link.a, link.b), (link.b, link.a)))
        if max(there, back) >= min(LEAST_LOAD_BPS, LEAST_USE * link.rate_bps or inf):
            loads.append((place, round(there), round(back)))
    return loads


def _rates_between(before: Sample | None, sample: Sample) -> Mapping[tuple[int, int], float]:
    if before is None or (seconds := sample.at_s - before.at_s) < LOAD_OVER_S / 4:
        return {}
    grown = ((ends, sent - before.sent.get(ends, sent)) for ends, sent in sample.sent.items())
    return {ends: 8 * max(size, 0) / seconds for ends, size in grown}


def _genes_between(last: Sample, sample: Sample) -> int:
    genes = 0
    for before, after in zip(last.nodes, sample.nodes, strict=False):
        if before.state != "silent":  # Its count is unknown.
            restarted = after.genes_sent < before.genes_sent
            genes += after.genes_sent - (0 if restarted else before.genes_sent)
    return genes
