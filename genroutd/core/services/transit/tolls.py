"""Tolls: what a node adds to the cost of its links, so that addresses lead traffic to it or away.

Both ends of a link add both tolls. So the trees weigh nodes as well as links,
and no packet takes a step that is not greedy.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from genroutd.core.addresses.distance import Floats
from genroutd.core.addresses.scheme import Scheme, Scores
from genroutd.core.base.rules import LEAST_EXTRA
from genroutd.core.base.settings import MAX_COST, SHUNNED
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.convergence.views import Views
from genroutd.core.neighbours.link import Link, Profile
from genroutd.core.neighbours.links import Links
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item
from genroutd.wire.packet import Packet

# Tolls that mean "only if there is no other way". They are multiples of SHUNNED, so that they can
# be taken out of a cost again, and two of the highest fit in MAX_COST.
OFF_BACKBONE, DRAINING, REFUSING = SHUNNED, 7 * SHUNNED, 14 * SHUNNED
SPARE = 3 * SHUNNED  # Of a link. With both its ends marked, it is still less than DRAINING.


def plain(cost: int) -> int:
    """Return a link's cost, less the tolls that shun it."""
    return cost % SHUNNED or cost


class Toll(NamedTuple):
    node: int = 0  # The same on each of its links.
    link: int = 0
    extras: tuple[int, ...] = ()  # For each chromosome, or for none.


FREE = Toll()


class Tolls:
    def __init__(
        self,
        links: Links,
        scheme: Scheme,
        views: Views,
        upkeep: Upkeep,
        further: Callable[[Link], Iterable[Toll]],
        changed: Callable[[], None],
    ) -> None:
        """`further` gives the tolls of one link alone: call `update` when they change.
        `changed` is told when `amount` has."""
        self._further = further
        self._changed = changed
        self._links = links
        self._scheme = scheme
        self._views = views
        self._upkeep = upkeep
        self.amount = 0  # On every link.
        self._amounts: dict[str, int] = {}
        self._ours: dict[Link, Toll] = {}
        self._theirs: dict[Link, Toll] = {}

    def charge(self, reason: str, amount: int) -> None:
        """Set one reason's toll on every link. Tolls add up, but only the highest shuns."""
        if self._amounts.get(reason, 0) != amount:
            self._amounts[reason] = amount
            amounts = self._amounts.values()
            shunning = max((one for one in amounts if one >= SHUNNED), default=0)
            self.amount = shunning + sum(one for one in amounts if one < SHUNNED)
            self.update()
            self._changed()

    @property
    def charged(self) -> bool:
        return any(toll != FREE for toll in self._ours.values())

    def update(self) -> None:
        for link in self._links.ready:
            self.tell(link)

    def on(self, link: Link) -> int:
        """Return the part of a link's cost that is tolls."""
        ours, theirs = self._ours.get(link, FREE), self._theirs.get(link, FREE)
        return ours.node + ours.link + theirs.node + theirs.link

    def deter(self, link: Link, *, first: bool, last: bool) -> bool:
        """Whether a link has a toll, other than those of a flow's own two ends."""
        ours, theirs = self._ours.get(link, FREE), self._theirs.get(link, FREE)
        in_transit = (ours.node > 0 or any(ours.extras)) and not first
        onward = (theirs.node > 0 or any(theirs.extras)) and not last
        return bool(ours.link or theirs.link or in_transit or onward)

    def plain_of_neighbour(self, link: Link) -> int:
        """Return the neighbour's toll on all its links, less any that shuns it."""
        amount = self._theirs.get(link, FREE).node
        return (amount - LEAST_EXTRA) % SHUNNED + LEAST_EXTRA

    def tell(self, link: Link) -> None:
        toll = Toll(self.amount)
        for further in self._further(link):
            toll = _sum(toll, further)
        toll = toll._replace(extras=tuple(min(extra, MAX_COST) for extra in toll.extras))
        if toll != self._ours.get(link, FREE):
            self._ours[link] = toll
            link.send(pack(Item.TOLL, *toll), Item.TOLL)
            self._apply(link)

    def on_toll(self, link: Link, item: tuple[Any, ...]) -> None:
        of_link, extras = fields(item, (int, tuple), 2)
        amount = item[1]
        if not (
            type(amount) is int
            and LEAST_EXTRA <= amount <= MAX_COST
            and of_link <= MAX_COST
            and len(extras) in (0, self._scheme.chromosomes)
            and all(type(extra) is int and 0 <= extra <= MAX_COST for extra in extras)
        ):
            raise WireError("not a toll")
        self._theirs[link] = Toll(amount, of_link, extras)
        self._apply(link)

    def _apply(self, link: Link) -> None:
        extras = _sum(self._ours.get(link, FREE), self._theirs.get(link, FREE)).extras
        changed = extras != link.extra_costs
        link.spare = (
            max(self._ours.get(link, FREE).link, self._theirs.get(link, FREE).link) >= SPARE
        )
        self._links.set_extra_costs(link, extras)
        if changed or link.damped:  # Neither of these brings an epoch by itself.
            self._upkeep.reprice(link)

    def adjust(self, link: Link, profile: Profile) -> Profile:
        return profile._replace(cost=profile.cost + self.on(link))

    def bias(self, packet: Packet, scores: Scores) -> Floats | None:
        """Similarity knows no costs, so it keeps off the dearer links; the guide weighs them."""
        ways = self._views.ways
        if scores.weighted or not (self._ours or self._theirs):
            return None
        ours, theirs = ([t.get(w, FREE) for w in ways.links] for t in (self._ours, self._theirs))
        nodes = np.array([toll.node for toll in theirs])
        links = np.array([a.link + b.link for a, b in zip(ours, theirs, strict=True)])
        dear = (nodes > nodes.min()) & (ways.ids != np.uint64(packet.destination))
        return np.where(dear | (links > links.min()), np.inf, 0)

    def forget(self, link: Link) -> None:
        self._ours.pop(link, None)
        self._theirs.pop(link, None)


def _sum(first: Toll, second: Toll) -> Toll:
    extras: Sequence[int] = first.extras or second.extras
    if first.extras and second.extras:
        extras = [a + b for a, b in zip(first.extras, second.extras, strict=True)]
    return Toll(first.node + second.node, first.link + second.link, tuple(extras) * any(extras))
