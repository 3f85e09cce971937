"""The price of sending to a node, from its address (section 3.1, point 5)."""

import itertools

from genroutd.core.addresses.address import way_between
from genroutd.core.convergence.views import Views
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.neighbours.link import Link
from genroutd.core.services.transit.tolls import DRAINING, REFUSING, plain


def quote(views: Views, cache: AddressCache, node_id: int) -> int | None:
    """Return the credits for one byte: the distance from the best first hop, which is free."""
    options = [
        (link.ours.cost + sum(way), sum(map(plain, way)))
        for link, way in _options(views, cache, node_id)
        if not _is_refused(link, way)
    ]
    return min(options)[1] if options else None


def is_barred(views: Views, cache: AddressCache, node_id: int) -> bool:
    """Tell whether every way that the addresses show leads through a node that refuses transit."""
    refusals = [_is_refused(*option) for option in _options(views, cache, node_id)]
    return bool(refusals) and all(refusals)


def _options(views: Views, cache: AddressCache, node_id: int) -> list[tuple[Link, list[int]]]:
    """Return each first hop, with the costs of the links after it."""
    found = cache.address(node_id)
    if found is None:
        return []
    view, destination = found
    return [
        (link, way)
        for link, address in view.neighbours.items()
        if (way := [] if link.neighbour.id == node_id else way_between(address, destination))
        or link.neighbour.id == node_id
    ]


def _is_refused(first: Link, way: list[int]) -> bool:
    """A link bears the tolls of both its ends, so each node's follows from the one before."""
    if way and not first.theirs.transit:
        return True
    toll = DRAINING * (first.ours.cost >= DRAINING)  # If it is ours, a refusal may go unseen.
    for cost, onward in itertools.pairwise(way):
        rest = cost - toll
        if rest >= REFUSING and onward >= REFUSING:
            return True
        toll = DRAINING * (rest >= DRAINING)
    return False
