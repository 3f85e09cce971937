"""The next hop for a packet, from addresses alone.

A greedy step goes only to a neighbour that is strictly nearer to the destination. Under repair two
nodes may disagree on which of them that is, so a packet carries a watermark: the least distance
that it has had. A node that is not under it takes no greedy step, and disagreement gives a dead end
and never a circle. At a dead end a packet tries, in turn, the other chromosomes of its route, a
newer address, and a bounded search. A pinned packet follows its path instead, for as long as it
can. docs/protocol.md has the whole argument.
"""

from collections.abc import Iterable, Iterator
from math import inf
from typing import Protocol

from genroutd.core.addresses.address import Address, encode_route
from genroutd.core.addresses.distance import Floats
from genroutd.core.addresses.scheme import Scheme, Scores
from genroutd.core.base.node import Node
from genroutd.core.convergence.views import View, Views
from genroutd.core.forwarding.lanes import next_label
from genroutd.core.forwarding.own_choice import OwnChoice
from genroutd.core.forwarding.recovery import MAX_TRAIL, Trail, decode_trail, mark_of
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.neighbours.link import HUB_LINKS, Link
from genroutd.wire.packet import (
    GUESSED,
    GUIDED,
    IP,
    MESSAGE,
    NO_WATERMARK,
    PINNED,
    PRUNED,
    RECOVERING,
    REDIRECTED,
    WATERMARKED,
    Packet,
)

DETOUR_CHANCE = 0.9  # Of a round trip.
_TIE = 1e-9  # Small enough that a tie-break never outweighs a difference in cost.
_LONGEST_TIE = 1e7
_COST_IN_SIMILARITY = 1e-6  # Cost only chooses among equally similar neighbours.
_FAR = 1e12  # Stands for an unknown distance where one must still choose.


class ChoiceEvents(Protocol):
    def scored(self, packet: Packet, scores: Scores) -> None: ...
    def blocked(self, packet: Packet, suspect: Link) -> None: ...
    def bias(self, packet: Packet, scores: Scores) -> Floats | None: ...
    def narrow(self, packet: Packet, view: View) -> bool: ...
    def deters(self, incoming: Link | None, link: Link, source: int, destination: int) -> bool: ...
    def path_broken(self, incoming: Link | None, packet: Packet) -> None: ...

    def dead_end(self, packet: Packet) -> bool:
        """No neighbour is nearer. Return whether the packet may search for a way."""


class Chooser:
    """A greedy step goes only to a neighbour that is strictly nearer, so it cannot loop."""

    def __init__(
        self, node: Node, scheme: Scheme, views: Views, cache: AddressCache, events: ChoiceEvents
    ) -> None:
        self._events = events
        self._node = node
        self._scheme = scheme
        self._views = views
        self._cache = cache
        self._expected: int | None = None
        self._own_choice = OwnChoice(node)

    def choose(self, packet: Packet, incoming: Link | None = None) -> Link | None:
        """Return the next hop. A change of mode is written into `packet`."""
        view = self._views.of(packet)
        if view is None:
            return self.choose(packet) if self.redirect(packet) else self._direct(packet)
        scores = self.score(packet, view)
        self._events.scored(packet, scores)
        if packet.flags & PINNED and (link := self._follow_path(packet, incoming)):
            return link
        if packet.flags & RECOVERING:
            return self._recover(packet, scores, decode_trail(packet.trail))
        agreed = True
        if view.living:
            here = int(min(scores.distance[0], NO_WATERMARK - 1))
            agreed, packet.watermark = here < packet.watermark, min(here, packet.watermark)
        elif view.joined_late and incoming in view.neighbours:
            # A delayed packet may have been meant for the address that we had before a restart.
            place = self._views.ways.links.index(incoming)
            agreed = scores.distance[0] < scores.distance[1 + place]
        if link := self._greedy(packet, scores, agreed):
            if (rule := self._node.own_rules.next_hop) and packet.kind != MESSAGE:
                ways = self._totals(packet, scores, scores.nearer if agreed else (), working=True)
                return self._own_choice.choose(rule, packet, ways)
            return link
        if self._scheme.needs_guide and not packet.flags & GUIDED:
            self._node.counters["dead_ends"] += 1
            packet.flags |= GUIDED
            scores = self.score(packet, view)
            if link := self._greedy(packet, scores, agreed):
                return link
        if suspect := self._greedy(packet, scores, agreed, working=False):
            self._events.blocked(packet, suspect)
        if self._narrow(packet, view, agreed) or self.redirect(packet):
            return self.choose(packet)
        if not self._events.dead_end(packet):
            return None
        self._node.counters["recoveries"] += 1
        packet.flags |= RECOVERING
        stuck_at = packet.watermark if view.living else scores.distance[0]
        return self._recover(packet, scores, Trail(stuck_at, []))

    def _follow_path(self, packet: Packet, incoming: Link | None) -> Link | None:
        """Take the next link of a pinned path. If that is no way, let the packet go on greedily."""
        label = next_label(packet) if packet.flags & WATERMARKED else b""
        for link, _ in self.detours(packet.route, packet.source, packet.destination, incoming):
            if link.label == label:
                packet.watermark -= 1
                return link
        self._events.path_broken(incoming, packet)
        packet.flags, packet.watermark = packet.flags & ~PINNED | PRUNED, NO_WATERMARK
        return None

    def detours(
        self, route: bytes, source: int, destination: int, incoming: Link | None
    ) -> Iterator[tuple[Link, float]]:
        """Yield the links that a pinned path may take, each with the distance that is then left.

        Load is no reason to use a link that loses much, or that an operator has made dear. Such a
        link is open only if a packet that is not pinned would take it too.
        """
        scores, links = self._score(route, self._views.living, False), self._views.ways.links
        unpinned = Packet(IP, WATERMARKED, 0, 0, destination, source, 0, route, b"", b"")
        greedy = self._best(unpinned, scores, scores.nearer)
        for link, distance in zip(links, scores.distance[1:], strict=True):
            last = link.neighbour.id == destination
            if not (link.working and (last or link.theirs.transit)):
                continue
            poor = link.meter.chance < DETOUR_CHANCE or link.damped
            if link is greedy or not (
                poor or self._events.deters(incoming, link, source, destination)
            ):
                yield link, 0 if last else distance

    def score(self, packet: Packet, view: View) -> Scores:
        return self._score(packet.route, view, bool(packet.flags & GUIDED))

    def expect(self, node_id: int) -> None:
        """A node has been given our address, so it is about to write, and to get an answer."""
        self._expected = node_id

    @property
    def unprepared(self) -> bool:
        view = self._views.current
        return self._expected is not None or bool(view and not view.table)

    def prepare(self) -> None:
        """Pack the neighbours' addresses, and score the way to the node that is expected."""
        view, expected, self._expected = self._views.current, self._expected, None
        route = None if expected is None else self._cache.route(expected)
        if view and not route:
            route = self._cache.route_to(view, view.own)
        if route:
            self._score(route.packed, route.view, False)

    def _score(self, route: bytes, view: View, guided: bool) -> Scores:
        table = self._views.table(view)
        scores = table.recent.get((route, guided))
        if scores is None:
            scores = table.score(self._scheme.decode_route(route), guided=guided)
            table.recent.put((route, guided), scores)
        return scores

    def _narrow(self, packet: Packet, view: View, agreed: bool) -> bool:
        """Take chromosomes out of the route. Distances then change, so the watermark is reset."""
        if not self._events.narrow(packet, view):
            return view.living and self._prune(packet, view, agreed)
        if view.living:
            packet.watermark = NO_WATERMARK
        return True

    def _prune(self, packet: Packet, view: View, agreed: bool) -> bool:
        """Drop the chromosome that led here: the nearest, unless we have moved away in it."""
        address = self._scheme.decode_route(packet.route)
        distances = self._views.table(view).along_each(address)
        if len(distances) < 2:
            return False
        nearest_first = sorted(distances, key=lambda index: distances[index][0])
        kept = nearest_first[1:] if agreed else nearest_first[:-1]
        self._node.counters["routes_pruned"] += 1
        packet.route, packet.watermark = encode_route(address, kept, len(kept)), NO_WATERMARK
        packet.flags |= PRUNED
        return True

    def _greedy(
        self, packet: Packet, scores: Scores, agreed: bool, *, working: bool = True
    ) -> Link | None:
        return self._best(packet, scores, scores.nearer if agreed else (), working=working)

    def _best(
        self, packet: Packet, scores: Scores, onward: Iterable[int], *, working: bool = True
    ) -> Link | None:
        best, least = None, inf
        for total, link in self._totals(packet, scores, onward, working=working):
            if total < least:
                best, least = link, total
        return best

    def _totals(
        self, packet: Packet, scores: Scores, onward: Iterable[int], *, working: bool
    ) -> Iterator[tuple[float, Link]]:
        """Yield the links that lead onward or to the destination itself, with what each costs.

        `onward` has places in `ways.links`. They are few, so arrays would only be slower.
        """
        links = self._views.ways.links
        if not links:
            return
        bias = self._events.bias(packet, scores)
        last_hops = [links.index(link) for link in self._views.links_to(packet.destination)]
        for place in sorted({*onward, *last_hops}) if last_hops else onward:
            link = links[place]
            if link.working != working:
                continue
            if place in last_hops:
                remaining = 0 if scores.weighted else -_FAR
            elif link.theirs.transit:
                distance, tie = scores.distance[1 + place], scores.tie[1 + place]
                # The larger a hub, the likelier it is to have a shortcut that no tree shows.
                hub = (link.degree // HUB_LINKS).bit_length() if scores.weighted else 0
                tie = min(tie, _LONGEST_TIE) - hub * _LONGEST_TIE
                remaining = min(distance, _FAR) + tie * _TIE
            else:
                continue
            cost = link.ours.cost if scores.weighted else link.ours.cost * _COST_IN_SIMILARITY
            yield remaining + (cost if bias is None else cost + bias.item(place)), link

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
        unvisited = [place for place, mark in enumerate(marks) if mark not in visited]
        # A hub's leaves would use up the trail, so they come last.
        branching = [place for place in unvisited if ways.links[place].degree != 1]
        link = self._best(packet, scores, branching) or self._best(packet, scores, unvisited)
        if link is None:
            back = trail.back_from(ours)
            before = (way for way, mark in zip(ways.links, marks, strict=True) if mark == back)
            link = next((way for way in before if not way.suspect), None)
        packet.trail = trail.encode()
        return link

    def redirect(self, packet: Packet, *, fresh: bool = False) -> bool:
        """Give the packet another address, if its destination has registered one (section 4.1).

        A packet's first move is free. After it, the packet takes only a later address that is
        `fresh` from a look-up, or makes one guess.
        """
        view, route = self._views.of(packet), self._cache.route(packet.destination)
        if route is None or (view is route.view and self.carries(packet, route.address)):
            return False
        moved = guess = bool(packet.flags & REDIRECTED)
        if route.view.living and view is route.view:
            if moved and not fresh:
                return False
        elif view and not (view.living or route.view.living) and view is not route.view:
            guess = False
            if route.view.label < view.label or (moved and not fresh):
                return False
        # An earlier redirection may have replaced this very address, so a packet could go back and
        # forth between two. It gets one guess, and spends that only on an address of this epoch.
        if guess and (route.view is not self._views.current or packet.flags & GUESSED):
            return False
        self._node.counters["redirected"] += 1
        packet.flags = route.flags | REDIRECTED | (GUESSED if guess else packet.flags & GUESSED)
        packet.epoch, packet.route, packet.trail = route.epoch, route.packed, b""
        packet.watermark = NO_WATERMARK
        return True

    def carries(self, packet: Packet, address: Address) -> bool:
        """Tell whether the packet's route is a part of `address`."""
        carried = self._scheme.decode_route(packet.route).chromosomes
        same = all(c in (None, own) for c, own in zip(carried, address.chromosomes, strict=True))
        return same and (any(c is not None for c in carried) or carried == address.chromosomes)

    def _direct(self, packet: Packet) -> Link | None:
        links = self._views.ways.links
        return next(
            (w for w in links if w.neighbour.id == packet.destination and not w.suspect), None
        )
