"""Every node's score toward every other, from the routers' own evaluation function."""

from collections.abc import Sequence
from random import Random
from typing import Any

import numpy as np

from genroutd.core.addresses import chromosome
from genroutd.core.addresses.address import Address
from genroutd.core.addresses.distance import Floats
from genroutd.core.addresses.scheme import Table
from genroutd.core.base.settings import HOP, Settings
from genroutd.core.router import Router
from genroutd.view.sample import Sample


class Scorer:
    """A *distance* is the core's: lower is nearer. A *score* is what `genroutd trace` prints."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.scheme = Router(1, settings, Random(0), 0.0).scheme
        self.by_similarity = self.scheme.needs_guide

    def table(self, addresses: Sequence[Address | None]) -> Table:
        return self.scheme.table([address or self.scheme.unknown for address in addresses])

    def families(self, sample: Sample) -> tuple[int, ...]:
        """Number the sets of addresses that can be compared: chromosomes of one epoch only."""
        numbers: dict[int | None, int] = {}
        tags = (None if self.by_similarity else node.epoch_tag for node in sample.nodes)
        return tuple(numbers.setdefault(tag, len(numbers)) for tag in tags)

    def distances(self, sample: Sample) -> Floats:
        """Return a row for each destination, infinite where addresses say nothing."""
        addresses = [node.address for node in sample.nodes]
        table, rows = self.table(addresses), np.full((len(addresses),) * 2, np.inf)
        for place, address in enumerate(addresses):
            if address:
                rows[place] = table.score(address, guided=False).distance
        families = np.array(self.families(sample))
        rows[families[:, None] != families] = np.inf
        return rows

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
            "chromosomes": [c if c is None else chromosome.digits(c) for c in address.chromosomes],
        }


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
