"""How far away a node is, from its address (section 3.1, point 4)."""

from math import inf

import numpy as np

from genroutd.core.base.settings import HOP, SHUNNED
from genroutd.core.convergence.views import Views
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.services.pricing.quote import is_barred, quote
from genroutd.core.services.transit.tolls import plain


def estimate_distance(views: Views, cache: AddressCache, node_id: int) -> float:
    """Return the cost of the best way that the addresses show, in good links; or infinity.

    Like a forwarder it looks one step ahead, so it sees the links that are in no tree.
    """
    found = cache.address(node_id)
    if found is None:
        return inf
    view, address = found
    ways = views.ways
    distances = views.table(view).score(address, guided=True).distance
    onward = np.where(ways.transit, distances[1:], inf)
    onward[ways.ids == np.uint64(node_id)] = 0
    totals = onward + ways.costs
    least = float(totals.min(initial=distances[0]))
    # A node that shuns transit is no farther away for that, so its toll is taken out.
    if least >= SHUNNED and is_barred(views, cache, node_id):
        return inf
    if SHUNNED <= least < inf and (rest := quote(views, cache, node_id)) is not None:
        least = plain(int(ways.costs[totals.argmin()])) + rest
    return least / HOP
