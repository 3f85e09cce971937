"""Every node's score toward every other, as the routers' evaluation function has it."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from random import Random
from typing import Any

import numpy as np

from genroutd.core.addresses import chromosome
from genroutd.core.addresses.address import Address
from genroutd.core.addresses.distance import Floats
from genroutd.core.addresses.scheme import Table
from genroutd.core.base.settings import HOP, Settings
from genroutd.core.router import Router
from genroutd.view.sample import MAX_NODES, Sample


class Scorer:
    """A *distance* is the core's: lower is nearer. A *score* is what `genroutd trace` prints."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # A user's own rules have no part in scores, and their module may not be here.
        scoring = Settings().updated(settings.shared() | {"carried": settings.carried})
        self.scheme = Router(1, scoring, Random(0), 0.0).scheme
        self.by_similarity = self.scheme.needs_guide

    def table(self, addresses: Sequence[Address | None]) -> Table:
        return self.scheme.table([address or self.scheme.unknown for address in addresses])

    def distances(self, sample: Sample) -> Floats:
        """Return a row for each destination, infinite where addresses say nothing."""
        addresses = [node.address for node in sample.nodes]
        rows = np.full((len(addresses),) * 2, np.inf)
        if not self.by_similarity:
            for index in range(self.scheme.chromosomes):
                for places in _by_founder(addresses, index):
                    among = np.ix_(list(places), list(places))
                    rows[among] = np.minimum(rows[among], _along_tree(list(places.values())))
            return rows
        table = self.table(addresses)
        for place, address in enumerate(addresses):
            if address:
                rows[place] = table.score(address, guided=False).distance
        return rows

    def read_address(self, packed: Mapping[str, Any]) -> Address | None:
        """A node that was given other shared settings has an address that cannot be scored."""
        chromosomes = tuple(c if c is None else bytes.fromhex(c) for c in packed["chromosomes"])
        digits, founders = (bytes.fromhex(packed.get(key, "")) for key in ("digits", "founders"))
        fits = (len(digits), len(chromosomes)) == (self.scheme.digit_bytes, self.scheme.chromosomes)
        return Address(digits, chromosomes, founders) if fits else None

    def scores(self, distances: Floats, *, guided: bool = False) -> list[Any]:
        """Return an array of distances as lists of scores, with None for the unknown."""
        scores = np.round(-distances if self.by_similarity and not guided else distances / HOP, 3)
        known = np.isfinite(scores)
        scores = np.where(known, scores, 0)
        plain = scores.astype(np.int64) if (scores % 1 == 0).all() else scores
        shown = plain.astype(object)
        shown[~known] = None
        return list(shown.tolist())

    def spell(self, address: Address | None) -> dict[str, Any] | None:
        if address is None:
            return None
        return {
            "digits": self.scheme.unpack_digits(address.digits),
            "chromosomes": [c if c is None else _steps(c)[0] for c in address.chromosomes],
        }


def _by_founder(addresses: Sequence[Address | None], index: int) -> list[dict[int, bytes]]:
    """Return one chromosome of each address, by place. Those of two founders cannot be compared."""
    trees: dict[bytes, dict[int, bytes]] = {}
    for place, address in enumerate(addresses):
        if address and (packed := address.chromosomes[index]) is not None:
            trees.setdefault(address.founders[index : index + 1], {})[place] = packed
    return [
        dict(sorted(tree.items(), key=lambda one: _steps(one[1])[0])) for tree in trees.values()
    ]


@functools.lru_cache(maxsize=16 * MAX_NODES)
def _steps(packed: bytes) -> tuple[list[int], list[int]]:
    """Return the digits, and the cost of each number of first steps."""
    steps = chromosome.steps(packed)
    return [digit for digit, _ in steps], [0, *itertools.accumulate(cost for _, cost in steps)]


def _shared(one: list[int], other: list[int]) -> int:
    forks = (at for at, (a, b) in enumerate(zip(one, other, strict=False)) if a != b)
    return next(forks, min(len(one), len(other)))


def _along_tree(chromosomes: Sequence[bytes]) -> Floats:
    """Return the routers' distance for all pairs at once. The chromosomes are in order of their
    digits, so two share as many steps as the least that any neighbours between them do."""
    digits, costs = zip(*map(_steps, chromosomes), strict=True)
    lengths, longest = np.array(list(map(len, digits))), max(map(len, costs))
    with_last = [0, *(_shared(*pair) for pair in itertools.pairwise(digits))]
    later = np.triu(np.ones((len(digits),) * 2, np.bool_), 1)
    shared = np.minimum.accumulate(np.where(later, with_last, longest), axis=1) * later
    shared = shared + shared.T + np.diag(lengths)
    first = np.array([one + one[-1:] * (longest - len(one)) for one in costs], np.float64)
    up = first[:, -1:] - np.take_along_axis(first, shared, axis=1)
    return np.asarray(up + up.T)


def dead_ends(distances: Floats, sample: Sample) -> list[list[int]]:
    """Return, for each destination, the nodes that have no nearer neighbour."""
    stuck = np.isfinite(distances)
    np.fill_diagonal(stuck, False)
    for place in range(len(distances)):
        neighbours = list(sample.graph.adj.get(place, ()))
        nearest = distances[:, neighbours].min(axis=1, initial=np.inf)
        stuck[:, place] &= nearest >= distances[:, place]
        stuck[neighbours, place] = False  # The destination itself is always a way on.
    return [row.nonzero()[0].tolist() for row in stuck]
