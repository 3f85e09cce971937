"""Telling from two neighbours' addresses whether they are linked (section 4.5)."""

import itertools

import numpy as np

from genroutd.core.addresses.chromosome import steps
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.convergence.views import View
from genroutd.core.neighbours.link import Link
from genroutd.core.services.transit.tolls import Tolls, plain

MAX_COMPARED = 64
LIKENESS = 0.85  # Of the similarity that we have to the two, which are linked to us for sure.


def linked_pairs(view: View, scheme: Scheme, tolls: Tolls) -> list[tuple[Link, Link]]:
    """Return the pairs of neighbours that seem to have a link of their own."""
    links = list({link.neighbour.id: link for link in view.neighbours}.values())[:MAX_COMPARED]
    addresses = [view.neighbours[link] for link in links]
    if len(links) < 2:
        return []
    if scheme.needs_guide:
        digits = np.array([scheme.unpack_digits(one.digits) for one in (view.own, *addresses)])
        similarity = (digits[:, None] == digits).sum(axis=2)
        ours = similarity[0, 1:]
        linked = similarity[1:, 1:] >= LIKENESS * (ours[:, None] + ours) / 2
    else:
        # No link's ends differ in depth by more than its cost, and the founders lie all around.
        depths = np.array([[_depth(packed) for packed in one.chromosomes] for one in addresses])
        apart = np.nan_to_num(np.abs(depths[:, None] - depths)).max(axis=2)
        costs = np.array([plain(link.tree_cost) for link in links])
        # A link between the two would bear their tolls and not ours, and would beat the way by us.
        theirs = np.array([tolls.plain_of_neighbour(link) for link in links])
        bare = np.array([plain(link.tree_cost - tolls.on(link)) for link in links])
        likely = np.maximum(bare[:, None], bare) + theirs[:, None] + theirs
        linked = (apart <= likely) & (apart < costs[:, None] + costs)
    pairs = itertools.combinations(range(len(links)), 2)
    return [(links[a], links[b]) for a, b in pairs if linked[a, b]]


def _depth(packed: bytes | None) -> float:
    return np.nan if packed is None else sum(plain(cost) for _, cost in steps(packed))
