"""Ranking replicas by the distance that their addresses give (section 3.1, point 4)."""

from math import inf

from genroutd.core.base.node import Node
from genroutd.core.base.outputs import DistanceProgressed
from genroutd.core.convergence.views import Views
from genroutd.core.endpoint.outbox import Outbox
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.services.estimate import estimate_distance
from genroutd.core.services.gateways.anycast import Anycast
from genroutd.core.services.gateways.gateways import Gateways
from genroutd.core.services.gateways.routes import Routes

FRESH_FOR = 1.0  # Under repair, only a look-up shows that a far node has moved or gone.


class Distances:
    """No packet goes to a replica but the look-up of its address, and that only if it is needed."""

    def __init__(
        self,
        node: Node,
        views: Views,
        cache: AddressCache,
        outbox: Outbox,
        routes: Routes,
        anycast: Anycast,
        gateways: Gateways,
    ) -> None:
        self._node = node
        self._views = views
        self._cache = cache
        self._outbox = outbox
        self._routes = routes
        self._anycast = anycast
        self._gateways = gateways
        self._searching: set[int] = set()

    def look_up(self, ip: bytes, now: float) -> None:
        """Find a node's address, unless it is known."""
        self._node.set_time(now)
        node_id = self._node.id_of(ip)
        if node_id is None or node_id == self._node.id or self._gateways.matches(ip):
            return
        route = self._cache.route(node_id)
        stale = route is None or self._cache.is_stale(node_id, route.view, FRESH_FOR)
        if stale and self._outbox.find(node_id):
            self._searching.add(node_id)

    def distance(self, ip: bytes, now: float) -> float | None:
        """After `look_up`: the distance in good links, infinity, or None while answers are due.

        For an address behind gateways, or an anycast one, it is that of the nearest holder.
        """
        self._node.set_time(now)
        for prefix in self._gateways.matches(ip):
            if prefix in self._routes.own:
                return 0.0
            holders = self._anycast.holders_of(prefix)
            if holders.pending:
                return None
            if holders.nearest:
                return holders.nearest.distance
        node_id = self._node.id_of(ip)
        if node_id is None:
            return inf
        if node_id == self._node.id:
            return 0.0
        if node_id in self._searching:
            return None
        return estimate_distance(self._views, self._cache, node_id)

    def node_for(self, ip: bytes) -> int | None:
        """Once `distance` is known: the node to which a new flow for `ip` would go."""
        for prefix in self._gateways.matches(ip):
            if prefix in self._routes.own:
                return self._node.id
            if nearest := self._anycast.holders_of(prefix).nearest:
                return nearest.node
        return self._node.id_of(ip)

    def search_ended(self, node_id: int) -> None:
        if node_id in self._searching:
            self._searching.remove(node_id)
            self._node.outputs.append(DistanceProgressed())
