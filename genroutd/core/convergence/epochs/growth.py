"""Growing one epoch's chromosomes: each is the best neighbour's, and one step more."""

from collections.abc import Sequence
from math import inf

from genroutd.core.addresses import chromosome
from genroutd.core.base.node import Node
from genroutd.core.convergence import founders
from genroutd.core.convergence.epochs.reports import Offer, Report
from genroutd.core.convergence.parents import child_of, tie_break
from genroutd.core.neighbours.link import Link


class Growth:
    """A chromosome's depth only falls, so nothing counts to infinity."""

    def __init__(self, node: Node, ranks: bytes) -> None:
        self._node = node
        founded = [founders.identity_of(r) == (node.id, node.boot) for r in founders.split(ranks)]
        self.offers = [Offer(b"", 0) if ours else None for ours in founded]
        self.parents: list[Link | None] = [None] * len(founded)
        self.costs: dict[Link, int] = {}  # Fixed for the epoch, as are the extras.
        self._extras: dict[Link, Sequence[int]] = {}
        self.changed = {index for index, ours in enumerate(founded) if ours}
        self._merits: list[tuple[float, int, int]] = [(0 if f else inf, 0, 0) for f in founded]

    @property
    def present(self) -> int:
        return sum(1 << index for index, offer in enumerate(self.offers) if offer)

    def fix_cost(self, link: Link) -> None:
        self.costs[link] = link.tree_cost

    def announced(self) -> None:
        self.changed.clear()

    def hear(self, link: Link, report: Report, indices: list[int] | range) -> bool:
        """Paste those of a neighbour's chromosomes that are better. Return whether any was."""
        usual = self.costs.setdefault(link, link.tree_cost)
        extras = self._extras.setdefault(link, link.extra_costs)
        pasted = False
        for index in indices:
            offer = report.offer(index)
            if offer is None:
                continue
            cost = usual + extras[index] if extras else usual
            depth = chromosome.depth(offer.chromosome) + cost
            if depth > self._merits[index][0]:
                continue
            # The same ties fall the same way in every epoch, so most addresses survive one.
            merit = (depth, *tie_break(self._node.id, link, index))
            if link is not self.parents[index] and merit >= self._merits[index]:
                continue
            ours = Offer(child_of(*offer, link, cost), link.ours.port)
            if len(ours.chromosome) > chromosome.MAX_BYTES:
                self._node.counters["chromosomes_too_long"] += 1
                continue
            self._merits[index], self.parents[index] = merit, link
            if ours != self.offers[index]:
                self.offers[index] = ours
                self.changed.add(index)
                pasted = True
        return pasted
