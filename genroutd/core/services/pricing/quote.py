"""The price of sending to a node, from its address (section 3.1, point 5)."""

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.chromosome import steps
from genroutd.core.convergence.views import Views
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.services.transit.tolls import plain


def quote(views: Views, cache: AddressCache, node_id: int) -> int | None:
    """Return the credits for one byte: the distance from the best first hop, which is free."""
    found = cache.address(node_id)
    if found is None:
        return None
    view, destination = found
    options = []
    for link, address in view.neighbours.items():
        if link.neighbour.id == node_id:
            options.append((link.ours.cost, 0))
        elif link.theirs.transit and (way := _way(address, destination)):
            options.append((link.ours.cost + sum(way), sum(map(plain, way))))
    return min(options)[1] if options else None


def _way(start: Address, end: Address) -> list[int]:
    """Return the cost of each link on the nearest way along a chromosome."""
    ways = []
    for one, other in zip(start.chromosomes, end.chromosomes, strict=True):
        if one is not None and other is not None:
            up, down = steps(one), steps(other)
            pairs = enumerate(zip(up, down, strict=False))
            fork = next((at for at, (a, b) in pairs if a != b), min(len(up), len(down)))
            ways.append([cost for _, cost in up[fork:] + down[fork:]])
    return min(ways, key=sum, default=[])
