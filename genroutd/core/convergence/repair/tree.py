"""One chromosome under repair: what the neighbours offer, and which offer this node extends.

A node extends the offer with the best founder and then the least depth. A chromosome is the whole
way from its founder, so a node can tell which offers run through itself: they begin with a
chromosome that it has, or once had. It never takes those, and so nothing counts to infinity.

That alone would be slow. When a way breaks, the nodes below it would try each other's outdated
offers one by one. So a node whose chromosome gets worse names the cause, a *break*: the outdated
chromosome of the node nearest to the fault. Its neighbours set aside every offer that begins with
that, and pass the break on if their own did. One wave thus mends the subtree.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from genroutd.core.addresses import chromosome
from genroutd.core.base.node import Node
from genroutd.core.base.settings import MAX_COST
from genroutd.core.convergence.parents import child_of, tie_break
from genroutd.core.neighbours.link import Link

GUIDES = 2  # The first trees, along which look-ups go.
MAX_FORMER = 8
MAX_BREAKS = 16
MAX_CAUSES = 4
BREAK_HOLD = 2.0  # After this, the same way may have been mended.
BREAK_NUMBERS = 2**16


# Founder, depth, whether it is a change of parent, and two ways to break a tie.
_Option = tuple[bytes, int, bool, tuple[int, int], int, Link]


class Offer(NamedTuple):
    founder: bytes  # Its rank.
    chromosome: bytes
    up_port: int  # The sender's port for its parent.
    depth: int

    def is_within(self, founder: bytes, ancestor: bytes) -> bool:
        return self.founder == founder and chromosome.is_within(self.chromosome, ancestor)


@dataclass(slots=True, eq=False)
class Break:
    founder: bytes
    chromosome: bytes
    number: int  # Tells two breaks of one way apart.
    until: float
    # Neighbours that knew of it when they made their offers, so those show that it is mended.
    informed: set[Link] = field(default_factory=set)


class Tree:
    __slots__ = (
        "_breaks",
        "_former",
        "_node",
        "causes",
        "claim",
        "held_back",
        "index",
        "offers",
        "own",
        "parent",
    )

    def __init__(self, node: Node, index: int) -> None:
        self._node = node
        self.index = index
        self.offers: dict[Link, Offer] = {}
        self.own: Offer | None = None
        self.parent: Link | None = None
        self.claim: bytes | None = None  # Our rank, while we stand as the founder.
        self.causes: Sequence[Break] = ()  # Why `own` has lately got worse.
        self.held_back = False  # A break keeps us from a better offer.
        self._former: Sequence[Offer] = ()
        self._breaks: Sequence[Break] = ()

    def is_child(self, link: Link) -> bool:
        offer = self.offers.get(link)
        return bool(offer and offer.chromosome and offer.up_port == link.theirs.port)

    def children(self) -> list[Link]:
        return [link for link in self.offers if self.is_child(link) and link.in_trees]

    def hear_break(self, link: Link, founder: bytes, broken: bytes, number: int) -> bool:
        """Return whether it is news, and says that our own way is broken."""
        for known in self._breaks:
            if (known.number, known.chromosome, known.founder) == (number, broken, founder):
                known.informed.add(link)
                return False
        self._add_break(founder, broken, number).informed.add(link)
        return self.own is not None and self.own.is_within(founder, broken)

    def remove(self, link: Link) -> None:
        self.offers.pop(link, None)
        for known in self._breaks:
            known.informed.discard(link)

    def forget_parent(self) -> None:
        self.parent = None

    def set_claim(self, rank: bytes | None) -> None:
        self.claim = rank

    def hear_offer(self, link: Link, offer: Offer | None) -> None:
        if offer:
            self.offers[link] = offer
        else:
            self.offers.pop(link, None)

    def forget_past(self) -> None:
        """Nothing has changed for long, so no offer still runs through an old chromosome."""
        self._former = self._breaks = self.causes = ()

    def choose(self, costs: Mapping[Link, int], news: Collection[Link] | None) -> bool:
        """Take the best offer, and return whether `own` has changed.

        `costs` has the links that may lead to a parent. Only those in `news`, if that is given,
        have changed since the last call.
        """
        if news is None or self.held_back or self.parent in news:
            options = self._options(costs, self.offers)
            self.held_back = False
        else:
            options = self._options(costs, [*news, self.parent] if self.parent else news)
            if options and options[0][-1] is self.parent and not self.claim:
                return False  # Neither its offer nor its cost has changed, and none is better.
        parent, own = None, None
        if self.claim:
            own = Offer(self.claim, b"", 0, 0)
        for founder, depth, _, _, _, link in options:
            if self.claim and self.claim <= founder:
                break
            if self._is_open(link) and (extended := self._extend(link, depth)):
                parent, own, self.claim = link, extended, None
                break
        self.parent = parent
        return self._take(own)

    def _options(self, costs: Mapping[Link, int], links: Iterable[Link]) -> list[_Option]:
        """Return the offers, best first. The present parent keeps its place in a tie."""
        options: list[_Option] = []
        for link in links:
            if link in costs and (offer := self.offers.get(link)):
                cost = (
                    costs[link] + link.extra_costs[self.index] if link.extra_costs else costs[link]
                )
                depth, tie = (
                    offer.depth + min(cost, MAX_COST),
                    tie_break(self._node.id, link, self.index),
                )
                options.append(
                    (offer.founder, depth, link is not self.parent, tie, len(options), link)
                )
        options.sort()
        return options

    def _is_open(self, link: Link) -> bool:
        offer = self.offers[link]
        if self.own and offer.is_within(self.own.founder, self.own.chromosome):
            return False
        for former in self._former:
            if offer.is_within(former.founder, former.chromosome):
                return False
        for known in self._breaks:
            if link in known.informed or not offer.is_within(known.founder, known.chromosome):
                continue
            if (
                link is self.parent
                and self.own
                and self.own.is_within(known.founder, known.chromosome)
            ):
                continue  # We are on that way already, and our parent will tell us itself.
            # Over a link that is behind with its news, an offer may be outdated for longer.
            if self._node.now < known.until or not link.channel.synced:
                self.held_back = True
                return False
        return True

    def _extend(self, link: Link, depth: int) -> Offer | None:
        offer = self.offers[link]
        packed = child_of(offer.chromosome, offer.up_port, link, depth - offer.depth)
        if len(packed) > chromosome.MAX_BYTES:
            self._node.counters["chromosomes_too_long"] += 1
            return None
        return Offer(offer.founder, packed, link.ours.port, depth)

    def _take(self, own: Offer | None) -> bool:
        before, now = self.own, self._node.now
        if own == before:
            return False
        self.own = own
        if before:
            self._former = [before, *self._former[: MAX_FORMER - 1]]
            if own is None or (own.founder, own.depth) > (before.founder, before.depth):
                cause = self._cause_of_losing(before)
                others = [one for one in self.causes if one is not cause and now < one.until]
                self.causes = [cause, *others[: MAX_CAUSES - 1]]
        return True

    def _cause_of_losing(self, lost: Offer) -> Break:
        now = self._node.now
        causes = [
            b for b in self._breaks if now < b.until and lost.is_within(b.founder, b.chromosome)
        ]
        if causes:
            return min(causes, key=lambda cause: len(cause.chromosome))
        return self._add_break(
            lost.founder, lost.chromosome, self._node.rng.randrange(BREAK_NUMBERS)
        )

    def _add_break(self, founder: bytes, broken: bytes, number: int) -> Break:
        added = Break(founder, broken, number, self._node.now + BREAK_HOLD)
        self._breaks = [added, *self._breaks[: MAX_BREAKS - 1]]
        return added
