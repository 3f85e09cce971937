"""Who founds each chromosome under repair.

A node that lacks a chromosome claims it, and the best claim spreads over the rest. The better a
node's rank, the sooner it claims, so most never do. A founder keeps its place until it goes or a
far better node appears. That still happens now and then as a mesh grows, or all its founders
would stay among its first few nodes.
"""

from collections.abc import Callable, Sequence
from math import inf

from genroutd.core.base.node import Node
from genroutd.core.convergence import founders
from genroutd.core.convergence.founders import ORDINARY, PERMANENT, Rank, unpack_rank
from genroutd.core.convergence.repair.tree import GUIDES, Tree

_HASH_BITS = 8 * founders.TICKET_BYTES - 1
_LEAF = 1 << _HASH_BITS  # In the ticket of a node with under two good links.
MOST_WEIGHT = 4  # A ticket is divided by the good links past the first, up to this.
FAR_BETTER = 4
SMALL_MESH = 8  # Up to this size a change of founder costs little, and any better rank wins.

FIRST_WAIT = 0.03  # Before a claim, so that the neighbours' offers can come.
WAIT_AFTER_LOSS = 0.1  # Longer, since the nodes below may find another way to the founder.
STAGE_WAIT = 0.02  # For each stage by which a rank is worse, so that the best claim first.
OTHERS_WAIT = 0.15  # For the trees that are not guides, in a new mesh.
BUSY_LEISURE, LONGEST_PUT_OFF = 0.2, 3.0
STAGES = 4
BITS_A_STAGE = 3  # Each stage has eight times the claimants of the last.


class Election:
    def __init__(self, node: Node, trees: Sequence[Tree], claimed: Callable[[Tree], None]) -> None:
        """`claimed` is told of each tree whose `claim` has changed."""
        self._node = node
        self._trees = trees
        self._claimed = claimed
        self._hashes = [ticket >> 1 for ticket in founders.tickets(node.id, len(trees))]
        self._standings: Sequence[int] = ()  # Empty while this node cannot found.
        self._good_links = 0
        self._margin = FAR_BETTER
        self._founded: set[int] = set()  # The trees that we have had since we were last alone.
        self._due: dict[Tree, float] = {}
        self._timer = node.timer(self._claim)

    @property
    def pending(self) -> bool:
        return bool(self._due)

    def stand(self, standings: Sequence[int], good_links: int) -> None:
        good_links = min(good_links, MOST_WEIGHT + 1)
        if (standings, good_links) != (self._standings, self._good_links):
            self._standings, self._good_links = standings, good_links
            if not standings:
                self._founded.clear()
            for tree in self._trees:
                self.review(tree)

    def count(self, size: int) -> None:
        """Take note of the mesh's size."""
        margin = 1 if 1 < size <= SMALL_MESH else FAR_BETTER
        if margin != self._margin:
            self._margin = margin
            for tree in self._trees:
                self.review(tree)

    def review(self, tree: Tree) -> None:
        """Call this when a tree's founder has changed."""
        if tree.claim and self._must_resign(tree, unpack_rank(tree.claim)):
            tree.set_claim(None)
            self._claimed(tree)
        if tree.own and self._standings:
            self._founded.add(tree.index)
        rank = self._rank(tree) if self._standings else None
        if rank is None or (
            tree.own and not _displaces(rank, unpack_rank(tree.own.founder), self._margin)
        ):
            self._due.pop(tree, None)
        elif tree not in self._due:
            wait = WAIT_AFTER_LOSS if tree.index in self._founded and not tree.own else FIRST_WAIT
            wait += STAGE_WAIT * _stage(rank)
            if tree.index >= GUIDES and tree.index not in self._founded:
                wait += OTHERS_WAIT
            self._due[tree] = self._node.now + wait
            self._timer.by(self._due[tree])

    def _must_resign(self, tree: Tree, claim: Rank) -> bool:
        if not self._standings or self._standings[tree.index] > claim.standing:
            return True
        return not self._good_links and claim.ticket < _LEAF and claim.standing != PERMANENT

    def _rank(self, tree: Tree) -> Rank:
        ticket, standing = self._hashes[tree.index], self._standings[tree.index]
        if standing != PERMANENT:
            ticket = ticket // (self._good_links - 1) if self._good_links > 1 else ticket | _LEAF
        return Rank(standing, ticket, self._node.id, self._node.boot)

    def _claim(self) -> None:
        """The guides come first: a busy host puts the other trees off, for a while."""
        now, soonest = self._node.now, inf
        busy = self._node.timers.leisure(now) > BUSY_LEISURE
        for tree, due in list(self._due.items()):
            if due > now:
                soonest = min(soonest, due)
            elif busy and tree.index >= GUIDES and now < due + LONGEST_PUT_OFF:
                soonest = min(soonest, now + OTHERS_WAIT)
            else:
                del self._due[tree]
                tree.set_claim(self._rank(tree).pack())
                self._claimed(tree)
        self._timer.at(soonest)


def _displaces(ours: Rank, theirs: Rank, margin: int) -> bool:
    our_class, their_class = ((rank.standing, rank.ticket >= _LEAF) for rank in (ours, theirs))
    if our_class != their_class:
        return our_class < their_class
    return ours.node != theirs.node and margin * (ours.ticket % _LEAF) < theirs.ticket % _LEAF


def _stage(rank: Rank) -> int:
    if rank.standing < ORDINARY:
        return 0
    stage = max(STAGES - (_HASH_BITS - (rank.ticket % _LEAF).bit_length()) // BITS_A_STAGE, 0)
    return stage + STAGES * (rank.standing > ORDINARY or rank.ticket >= _LEAF)
