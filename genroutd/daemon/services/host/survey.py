"""Those of the host's routes that bear on the mesh, however many others it has.

Routes are read afresh after a change, because IPv4 drops them without a word when their link or
address goes. A small table is kept whole. Of a large one, such as BGP's, only the routes that
matter are kept, and a change to any other is ignored.
"""

import asyncio
import functools
import heapq
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable
from typing import NamedTuple

from genroutd.core.base.prefixes import SHORTEST_ORDINARY, Prefix, PrefixSet
from genroutd.daemon.config.route_rules import PROTOCOLS, RouteRule, chosen
from genroutd.daemon.linux.instance import GUARD_PROTOCOLS
from genroutd.daemon.linux.netlink import PROTOCOL, open_netlink
from genroutd.daemon.linux.routes import LOCAL, Route, glance, list_routes, parse, route_to, sift
from genroutd.daemon.linux.rtnl import rtnl
from genroutd.daemon.services.host.redistribution import MAX_ANNOUNCED, is_selected, widest_first

SMALL_TABLE = 2000  # Routes that do not matter. With no more of them, all are kept.
ASKED_AT_ONCE = 64
# One more than can be announced shows that the limit is passed.
_MOST_SELECTED = MAX_ANNOUNCED + 1
_OURS = PROTOCOL, *GUARD_PROTOCOLS
_ALWAYS_KEPT = frozenset({*_OURS, PROTOCOLS["kernel"]})


class Interest(NamedTuple):
    """Default routes matter, as do the kernel's, ours, and those that these describe."""

    addresses: frozenset[bytes]  # Every route that holds one of these.
    announced: frozenset[Prefix]  # One route of each sort that lies in one of these.
    rules: tuple[RouteRule, ...]  # The widest routes that these select.
    mesh: Prefix


def spans(prefixes: Iterable[Prefix], size: int) -> list[tuple[int, int]]:
    """Return the addresses of one size as ranges that neither touch nor include their ends."""
    merged: list[tuple[int, int]] = []
    for prefix in sorted(prefix for prefix in prefixes if len(prefix.address) == size):
        start = int.from_bytes(prefix.address)
        end = start + (1 << 8 * size - prefix.length)
        if merged and start <= merged[-1][1]:
            start, end = merged[-1][0], max(end, merged.pop()[1])
        merged.append((start, end))
    return merged


def _outline(interest: Interest) -> tuple[set[bytes], set[int]]:
    """Return the first two bytes of the addresses that may matter, and the protocols whose routes
    may matter wherever they lead."""
    ranges = [prefix for prefix in interest.announced if not prefix.is_default]
    protocols = set(_ALWAYS_KEPT)
    for rule in (rule for rule in interest.rules if not (rule.deny or rule.default)):
        if rule.within:
            ranges.append(rule.within)
        else:
            protocols.update([rule.protocol] if rule.protocol else range(2**8))
    heads = {address[:2] for address in interest.addresses}
    for start, end in spans((Prefix(p.address[:2], min(p.length, 16)) for p in ranges), 2):
        heads.update(head.to_bytes(2) for head in range(start, end))
    return heads, protocols


def _route_to_end(prefix: Prefix) -> Route | None:
    """The first address of a network will not do, since an IPv6 router takes that for itself."""
    ((_, end),) = spans([prefix], len(prefix.address))
    return route_to((end - 1).to_bytes(len(prefix.address)))


class Survey:
    def __init__(self, interest: Interest) -> None:
        self.interest = interest
        self.routes: list[Route] = []
        self._spare: list[bytes] | None = []
        self._samples: dict[object, Route] = {}
        self._selected: dict[Prefix, Route] = {}
        self._narrowest: tuple[int, bytes] | None = None  # Of the selected, once they are too many.
        self._prefixes: set[Prefix] = set()
        self._rules = list(interest.rules)
        self._announced = PrefixSet(p for p in interest.announced if not p.is_default)
        self._points = {
            size: sorted(int.from_bytes(a) for a in interest.addresses if len(a) == size)
            for size in (4, 16)
        }
        self._edges = {
            size: [edge for span in spans(self._announced.prefixes, size) for edge in span]
            for size in (4, 16)
        }
        self._heads, self._protocols = _outline(interest)

    @property
    def is_whole(self) -> bool:
        return self._spare is not None

    def learn(self, prefixes: Iterable[Prefix]) -> bool:
        """Ask the kernel for the routes to new prefixes, which is quicker than another survey.
        Tell whether any was new. One that lies under a longer route must wait for a survey."""
        new = [] if self.is_whole else [p for p in prefixes if not self.knows(p)]
        learnt = {prefix.address for prefix in new[:ASKED_AT_ONCE] if self._ask_for(prefix)}
        for address in learnt:
            insort(self._points[len(address)], int.from_bytes(address))
        if learnt:
            self.interest = self.interest._replace(addresses=self.interest.addresses | learnt)
        return bool(learnt)

    def knows(self, prefix: Prefix) -> bool:
        return self.is_whole or prefix.address in self.interest.addresses

    def answers(self, interest: Interest) -> bool:
        """Whether it has all the routes that matter to another interest."""
        own = self.interest
        narrower = interest.addresses <= own.addresses and interest.announced <= own.announced
        return self.is_whole or (narrower and interest.rules == own.rules)

    def read_at_once(self) -> None:
        with open_netlink() as sock:
            for part in list_routes(sock):
                self.take(part)
        self.finish()

    async def read(self, expected: Iterable[Prefix]) -> None:
        """A listing of IPv6 routes skips some if others go meanwhile. So the kernel is asked
        singly for each of the `expected` prefixes that a long listing lacks."""
        with open_netlink() as sock:
            read = functools.partial(next, list_routes(sock), None)
            # After a change, the kernel walks a large table from its start to find its place.
            while (part := read() if self.is_whole else await asyncio.to_thread(read)) is not None:
                self.take(part)
                await asyncio.sleep(0)
        self.finish()
        for prefix in () if self.is_whole else set(expected) - self._prefixes:
            route = _route_to_end(prefix)
            if route and route.prefix == prefix and self._is_needed(route):
                self._add(route)
            await asyncio.sleep(0)

    def take(self, messages: list[bytes]) -> None:
        for message in messages if self.is_whole else sift(messages, self._heads, self._protocols):
            route = parse(message) if self._may_matter(*glance(message)) else None
            if not (route and self._keep(route)) and self._spare is not None:
                self._spare.append(message)
        if self._spare and len(self._spare) > SMALL_TABLE:
            self._spare = None

    def finish(self) -> None:
        self._drop_narrowest()
        spare = filter(None, map(parse, self._spare or ()))
        found = [*self.routes, *self._samples.values(), *self._selected.values(), *spare]
        self.routes = list(dict.fromkeys(found))
        self._prefixes = {route.prefix for route in self.routes}
        self._spare = self._spare and []

    def is_changed_by(self, event: int, message: bytes) -> Prefix | None:
        """Return the prefix of a route that has come or gone, if that may change the survey."""
        address, length, protocol, kind, table = glance(message)
        prefix = Prefix(address, length)
        if not address:
            return None
        if protocol in _OURS and event == rtnl.RTM_NEWROUTE and not self.is_whole:
            return None
        if self.is_whole or protocol in _OURS or prefix in self._prefixes:
            return prefix
        if event == rtnl.RTM_NEWROUTE and self._may_matter(address, length, protocol, kind, table):
            route = parse(message)
            return prefix if route and self._is_needed(route) else None
        return None

    def _ask_for(self, prefix: Prefix) -> bool:
        route = _route_to_end(prefix)
        if route and route.prefix == prefix:
            self._add(route)
        return not route or route.prefix.length <= prefix.length

    def _add(self, route: Route) -> None:
        self.routes.append(route)
        self._prefixes.add(route.prefix)

    def _may_matter(
        self, address: bytes, length: int, protocol: int, kind: int, table: int
    ) -> bool:
        """This is asked of every route, and is most of the time that a survey takes."""
        if not address:
            return False
        if self._always_matters(address, length, protocol, kind):
            return True
        if bisect_right(self._edges[len(address)], int.from_bytes(address)) % 2:
            return True
        if not self._rules or (self._narrowest and (length, address) > self._narrowest):
            return False
        return chosen(self._rules, Prefix(address, length), protocol, table)

    def _always_matters(self, address: bytes, length: int, protocol: int, kind: int) -> bool:
        if length < SHORTEST_ORDINARY or protocol in _ALWAYS_KEPT or kind == LOCAL:
            return True
        points, start = self._points[len(address)], int.from_bytes(address)
        at = bisect_left(points, start)
        return at < len(points) and points[at] - start < 1 << 8 * len(address) - length

    def _is_needed(self, route: Route) -> bool:
        sort = self._sort_of(route)
        return (
            self._always_matters(*route.prefix, route.protocol, route.kind)
            or (sort is not None and sort not in self._samples)
            or self._is_selected(route)
        )

    def _keep(self, route: Route) -> bool:
        if self._always_matters(*route.prefix, route.protocol, route.kind):
            self.routes.append(route)
            return True
        sort = self._sort_of(route)
        is_sample = sort is not None and self._samples.setdefault(sort, route) is route
        if not self._is_selected(route):
            return is_sample
        self._selected[route.prefix] = route
        if len(self._selected) > 2 * _MOST_SELECTED:
            self._drop_narrowest()
        return True

    def _sort_of(self, route: Route) -> object:
        """Routes of one sort say the same of how an announced prefix is reached."""
        within = next(self._announced.matches(route.prefix.address), None)
        return within and (
            within,
            route.interface,
            route.kind,
            route.alive,
            route.prefix.is_address,
        )

    def _is_selected(self, route: Route) -> bool:
        wide_enough = not self._narrowest or widest_first(route.prefix) <= self._narrowest
        return wide_enough and route.alive and is_selected(self._rules, route, self.interest.mesh)

    def _drop_narrowest(self) -> None:
        if len(self._selected) > _MOST_SELECTED:
            widest = heapq.nsmallest(_MOST_SELECTED, self._selected, key=widest_first)
            self._selected = {prefix: self._selected[prefix] for prefix in widest}
            self._narrowest, self._spare = widest_first(widest[-1]), None
