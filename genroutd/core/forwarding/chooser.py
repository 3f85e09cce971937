"""The next hop for a packet, from addresses alone."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.distance import Floats
from genroutd.core.addresses.scheme import Scheme, Scores
from genroutd.core.base.node import Node, Signal
from genroutd.core.convergence.views import View, Views
from genroutd.core.forwarding.recovery import MAX_TRAIL, Trail, decode_trail, mark_of
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.neighbours.link import Link
from genroutd.wire.packet import GUESSED, GUIDED, RECOVERING, REDIRECTED, Packet

_TIE = 1e-9  # Small enough that a tie-break never outweighs a difference in cost.
_FAR = 1e12  # Stands for an unknown distance where one must still choose.


class Chooser:
    """A greedy step goes only to a neighbour that is strictly nearer, so it cannot loop."""

    def __init__(self, node: Node, scheme: Scheme, views: Views, cache: AddressCache) -> None:
        self._node = node
        self._scheme = scheme
        self._views = views
        self._cache = cache
        # Each gives a surcharge for each of the ways; an infinite one bars it.
        self.biases: list[Callable[[Packet, Scores], Floats]] = []
        # At a dead end, each may narrow the packet's route, and says whether it did.
        self.detours: list[Callable[[Packet, View], bool]] = []
        self.scored: Signal[[Packet, Scores]] = Signal()
        self.blocked: Signal[[Packet, Link]] = Signal()  # Its only greedy step is a suspect link.

    def choose(self, packet: Packet) -> Link | None:
        """Return the next hop. A change of mode is written into `packet`."""
        view = self._views.by_tag.get(packet.epoch)
        if view is None:
            return self.choose(packet) if self.redirect(packet) else self._direct(packet)
        scores = self.score(packet, view)
        self.scored(packet, scores)
        if packet.flags & RECOVERING:
            return self._recover(packet, scores, decode_trail(packet.trail))
        ways = self._views.ways
        if link := self._greedy(packet, scores, ways.working):
            return link
        if self._scheme.needs_guide and not packet.flags & GUIDED:
            self._node.counters["dead_ends"] += 1
            packet.flags |= GUIDED
            scores = self.score(packet, view)
            if link := self._greedy(packet, scores, ways.working):
                return link
        if suspect := self._greedy(packet, scores, ~ways.working):
            self.blocked(packet, suspect)
        if self.redirect(packet) or any(detour(packet, view) for detour in self.detours):
            return self.choose(packet)
        self._node.counters["recoveries"] += 1
        packet.flags |= RECOVERING
        return self._recover(packet, scores, Trail(scores.distance[0], []))

    def score(self, packet: Packet, view: View) -> Scores:
        destination = self._scheme.decode_route(packet.route)
        return self._views.table(view).score(destination, guided=bool(packet.flags & GUIDED))

    def _greedy(self, packet: Packet, scores: Scores, usable: NDArray[np.bool_]) -> Link | None:
        return self._best(packet, scores, usable, scores.distance[1:] < scores.distance[0])

    def _best(
        self, packet: Packet, scores: Scores, usable: NDArray[np.bool_], onward: NDArray[np.bool_]
    ) -> Link | None:
        """Of the usable links that lead onward or to the destination itself, take the cheapest."""
        ways = self._views.ways
        last_hop = ways.ids == np.uint64(packet.destination)
        costs = ways.costs if scores.weighted else ways.costs * 1e-6
        for bias in self.biases:
            costs = costs + bias(packet, scores)
            usable = usable & (costs < np.inf)
        allowed = (usable & (last_hop | (onward & ways.transit))).nonzero()[0]
        if len(allowed) < 2:
            return ways.links[allowed[0]] if len(allowed) else None
        remaining = np.minimum(scores.distance[1:], _FAR) + np.minimum(scores.tie[1:], 1e8) * _TIE
        total = np.where(last_hop, 0 if scores.weighted else -_FAR, remaining) + costs
        link: Link = ways.links[allowed[total[allowed].argmin()]]
        return link

    def _recover(self, packet: Packet, scores: Scores, trail: Trail) -> Link | None:
        ways, ours = self._views.ways, mark_of(self._node.id)
        visited = trail.visited()
        if ours not in visited:
            if len(visited) == MAX_TRAIL:
                # Each new search begins nearer than the last, so the searches end.
                if not scores.distance[0] < trail.stuck_at:
                    return self._direct(packet)
                packet.flags &= ~RECOVERING
                packet.trail = b""
                return self.choose(packet)
            trail.entries.append(ours)
        marks = [mark_of(link.neighbour.id) for link in ways.links]
        unvisited = np.array([mark not in visited for mark in marks], np.bool_)
        # A hub's leaves would use up the trail, so they come last.
        branching = unvisited & np.array([not link.leaf for link in ways.links], np.bool_)
        link = self._best(packet, scores, ways.working, branching)
        link = link or self._best(packet, scores, ways.working, unvisited)
        if link is None:
            back = trail.back_from(ours)
            before = (way for way, mark in zip(ways.links, marks, strict=True) if mark == back)
            link = next((way for way in before if not way.suspect), None)
        packet.trail = trail.encode()
        return link

    def redirect(self, packet: Packet) -> bool:
        """Give the packet a newer address, if its destination has registered one (section 4.1).

        Save for one guess, a packet moves only to later epochs, so this cannot loop.
        """
        view, route = self._views.by_tag.get(packet.epoch), self._cache.route(packet.destination)
        if route is None or (view and route.view.label < view.label):
            return False
        guess = view is None or view is route.view
        if guess and (packet.flags & GUESSED or (view and self._carries(packet, route.address))):
            return False
        self._node.counters["redirected"] += 1
        packet.epoch, packet.route, packet.trail = route.view.label.tag, route.packed, b""
        packet.flags = REDIRECTED | (GUESSED if guess else packet.flags & GUESSED)
        return True

    def _carries(self, packet: Packet, address: Address) -> bool:
        carried = self._scheme.decode_route(packet.route).chromosomes
        return all(c in (None, own) for c, own in zip(carried, address.chromosomes, strict=True))

    def _direct(self, packet: Packet) -> Link | None:
        links = self._views.ways.links
        return next(
            (w for w in links if w.neighbour.id == packet.destination and not w.suspect), None
        )
