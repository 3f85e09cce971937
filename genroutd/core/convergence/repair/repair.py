"""Keeping this node's chromosomes up to date as links and neighbours' offers change.

Input only marks trees as outdated. After each batch of it, `flush` lets those choose again,
publishes the living view, and tells the neighbours. A change goes no farther than the neighbours
of the nodes whose chromosomes it alters. While changes keep coming a node speaks less often, so
that many share a datagram.
"""

import zlib
from collections.abc import Mapping, Sequence
from math import inf
from typing import Any

from genroutd.core.addresses.address import ALL_TREES, Address
from genroutd.core.base.node import Node
from genroutd.core.base.settings import SHUNNED
from genroutd.core.convergence import founders
from genroutd.core.convergence.repair.census import Census
from genroutd.core.convergence.repair.election import SMALL_MESH, Election
from genroutd.core.convergence.repair.rounds import Rounds
from genroutd.core.convergence.repair.tree import BREAK_HOLD, GUIDES, Tree
from genroutd.core.convergence.repair.updates import Updates, hear_entry
from genroutd.core.convergence.upkeep import Upkeep, UpkeepEvents
from genroutd.core.convergence.views import Label, Views
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Handler, Links
from genroutd.core.neighbours.liveness import State
from genroutd.wire.control import fields
from genroutd.wire.items import Item

STALLED_COST = 15 * SHUNNED  # More than any toll.
LEAVING_COST = SHUNNED

LEAST_GAP, LONGEST_GAP = 0.01, 0.1  # Between a node's updates.
MEASURING_GAP = 0.5
REFINING_FOR = 5.0  # After our own guides and links are settled, others' news still comes.
GAP_GROWTH = 1.25
SETTLE_AFTER = 0.05  # From a change of address until those who have the old one are told.
FORMING_FOR = 0.15  # From a guide's new founder until summaries have reached it.
REST_AFTER = 0.5
FORGET_AFTER = 120.0


class Repair(Upkeep):
    repairing = True

    def __init__(
        self, node: Node, links: Links, views: Views, count: int, events: UpkeepEvents
    ) -> None:
        """`count` is the number of chromosomes."""
        super().__init__(node, links, events)
        self._views = views
        self._rounds = Rounds(node, links, self._begin_round)
        self._trees = trees = [Tree(node, index) for index in range(count)]
        self._election = Election(node, trees, self._outdate)
        self.census = Census(node, trees[0], self._on_count)
        self._standings: Sequence[int] = bytes([founders.ORDINARY]) * count
        self._no_rank = founders.Rank(founders.RELUCTANT, 0, node.id, node.boot).pack()
        self._forming_until = self._refining_until = -inf
        self._leaf = False
        self._updates: dict[Link, Updates] = {}
        self._costs: dict[Link, int] = {}  # Of the links that may lead to a parent.
        self._prices: dict[Link, object] = {}  # All that trees last knew of each link.
        self._outdated: dict[Tree, set[Link] | None] = {}  # With the links that have news, or all.
        self._heard: dict[Link, None] = {}
        self._heard_trees = 0  # A mask of the chromosomes that those links spoke of.
        self._links_changed = True
        self._guides_changed = self._alone = False
        self._told_at, self._gap = -inf, LEAST_GAP
        self._tell_timer = node.timer(self._tell)
        self._settle_timer = node.timer(views.settle_living)
        self._retry_timer = node.timer(self._retry)
        self._rest_timer = node.timer(lambda: None)
        self._forget_timer = node.timer(self._forget_past)

    @property
    def converged(self) -> bool:
        busy = self._tell_timer.running or self._settle_timer.running or self._outdated
        return not (busy or self._election.pending or self.census.pending)

    @property
    def at_rest(self) -> bool:
        """Whether the neighbours too have had time to answer every change."""
        return self.converged and not (self._rest_timer.running or self._retry_timer.running)

    @property
    def forming(self) -> bool:
        """A node that joins a mesh of some size finds its summaries in place."""
        return self._node.now < self._forming_until and self.census.mesh.size <= SMALL_MESH

    @property
    def _mesh_crossing_time(self) -> float:
        return 2 * self.census.mesh.delay_ms / 1000

    def items(self) -> Mapping[int, Handler]:
        return {
            Item.TREES: self._on_trees,
            Item.SUBTREE: self.census.on_count,
            Item.MESH: self.census.on_count,
            Item.ROUND: self._rounds.on_round,
        }

    def parent(self, index: int) -> Link | None:
        return self._trees[index].parent

    def children(self, index: int) -> list[Link]:
        return self._trees[index].children()

    def stand(self, standings: Sequence[int]) -> None:
        self._standings, self._links_changed = standings, True

    def reconfigured(self) -> None:
        self._links_changed = True
        self._rounds.schedule()

    def _begin_round(self) -> None:
        """Choose every parent as if for the first time."""
        for tree in self._trees:
            tree.forget_parent()
            self._outdate(tree)
        self._guides_changed = True
        self._label()

    def link_came_up(self, link: Link) -> None:
        self._rounds.tell(link)
        self._review(link)

    def link_went_down(self, link: Link) -> None:
        self._review(link)

    def link_state_changed(self, link: Link) -> None:
        self._review(link)

    def link_repriced(self, link: Link) -> None:
        self._review(link)

    def _review(self, link: Link) -> None:
        if link.ready and link not in self._updates:
            self._updates[link] = Updates(self._node, self._links, self._trees, link)
            self._updates[link].send()
        elif not link.ready:
            self._remove(link)
        cost = self._cost_of(link)
        price = cost, link.extra_costs, link.in_trees, link.theirs.port
        if price != self._prices.get(link):
            self._set_cost(link, cost)
            self._guides_changed = True
        if link.ready:
            self._prices[link] = price
        else:
            self._prices.pop(link, None)
        self._links_changed = True
        if self._trees[0].is_child(link):
            self.census.review()

    def flush(self) -> None:
        if self._links_changed:
            self._count_links()
        changed = refounded = False
        while self._outdated:
            tree, news = self._outdated.popitem()
            before, parent = tree.own, tree.parent
            if tree.choose(self._costs, news):
                changed = True
                if not (before and tree.own and before.founder == tree.own.founder):
                    refounded = True
                    self._election.review(tree)
            self._guides_changed |= tree.index < GUIDES and tree.parent is not parent
            if tree.held_back:
                self._retry_timer.by(self._node.now + BREAK_HOLD / 4)
        if changed or self._heard:
            self._publish(changed=changed, refounded=refounded)
        if self._guides_changed:
            self._guides_changed = False
            self.census.review()
            self._moved()
        if self._views.current is None:
            self._views.settle(self._views.living)

    def _cost_of(self, link: Link) -> int | None:
        if not link.in_trees or link.theirs.roaming:
            return None
        if link.state == State.STALLED:
            return link.tree_cost + STALLED_COST
        return link.tree_cost + LEAVING_COST * (not link.theirs.transit)

    def _set_cost(self, link: Link, cost: int | None) -> None:
        if cost is None:
            self._costs.pop(link, None)
        else:
            self._costs[link] = cost
        for tree in self._trees:
            if link in tree.offers or link is tree.parent:
                self._outdate(tree, link)
        self._rest_timer.at(self._node.now + REST_AFTER + self._mesh_crossing_time)

    def _remove(self, link: Link) -> None:
        self._updates.pop(link, None)
        self._heard.pop(link, None)
        self.census.remove(link)
        for tree in self._trees:
            tree.remove(link)

    def _outdate(self, tree: Tree, link: Link | None = None) -> None:
        if link is None:
            self._outdated[tree] = None
        elif tree not in self._outdated:
            self._outdated[tree] = {link}
        elif (news := self._outdated[tree]) is not None:
            news.add(link)

    def _count_links(self) -> None:
        self._links_changed = False
        node, roaming = self._node, self._node.settings.roaming
        alone = not (self._costs if roaming else any(link.in_trees for link in self._updates))
        reluctant = not all(link.ours.transit for link in self._updates)
        standings = founders.own_standings(node, self._standings, reluctant=reluctant)
        lasting = (w for w in self._costs if w.state < State.STALLED and not w.shortcut)
        good = {link.neighbour for link in lasting if not link.meter.lossy}
        self._election.stand(() if alone or roaming else standings, len(good))
        if self._leaf != (len(self._links.ready) == 1):
            self._leaf = not self._leaf
            self._tell_timer.by(self._told_at + self._gap)
        if alone != self._alone:
            self._alone = alone
            self._publish(changed=True, refounded=True)

    def _on_trees(self, link: Link, item: tuple[Any, ...]) -> None:
        if link not in self._updates:
            return
        degree, entries = fields(item, (int, tuple))
        link.degree = degree
        self._heard[link] = None
        for entry in entries:
            tree, doubted, regrafted = hear_entry(self._trees, link, entry)
            self._guides_changed |= regrafted
            self._heard_trees |= 1 << tree.index
            self._outdate(tree, link)
            if doubted and tree.parent and tree.parent is not link:
                # Our parent should have told us of this, so its link may have failed too.
                tree.parent.keepalives.check()

    def _publish(self, *, changed: bool, refounded: bool) -> None:
        now, trees, view = self._node.now, self._trees, self._views.living
        marks = self._label() if refounded else view.own.founders
        own = view.own
        if marks[:GUIDES] != own.founders[:GUIDES] and not self._alone:
            self._forming_until, self._refining_until = now + FORMING_FOR, now + REFINING_FOR
        if changed:
            lacking = b"" if self._alone else None  # A node alone is its own founder.
            chromosomes = [tree.own.chromosome if tree.own else lacking for tree in trees]
            own = Address(b"", tuple(chromosomes), marks)
            self._node.counters["readdressed"] += own != view.own
            self._tell_timer.by(self._next_telling())
            self._settle_timer.by(now + SETTLE_AFTER)
            self._forget_timer.at(now + FORGET_AFTER)
        heard, self._heard = self._updates if refounded else self._heard, {}
        news, self._heard_trees = ALL_TREES if refounded else self._heard_trees, 0
        self._views.update_living(own, heard, news, self._address_of)
        self._rest_timer.at(now + REST_AFTER + self._mesh_crossing_time)

    def _next_telling(self) -> float:
        """Once the guides stand, packets find a way. New trees and newly measured costs only
        improve it, and on a busy host give way to those packets."""
        now, gap = self._node.now, self._gap
        if self._links.measuring:
            self._refining_until, gap = now + REFINING_FOR, MEASURING_GAP
        if self.forming or now >= self._refining_until:
            return self._told_at + self._gap
        return self._told_at + max(gap, self._node.timers.leisure(now))

    def _address_of(self, link: Link) -> Address:
        """A chromosome from another founder than ours says nothing of where its node is."""
        chromosomes = [
            offer.chromosome
            if (offer := tree.offers.get(link)) and tree.own and offer.founder == tree.own.founder
            else None
            for tree in self._trees
        ]
        return Address(b"", tuple(chromosomes), self._views.living.own.founders)

    def _label(self) -> bytes:
        """Name the living view by its founders, and return a mark of each."""
        ranks = [tree.own.founder if tree.own else self._no_rank for tree in self._trees]
        number, joined = self._rounds.number or int(not self._alone), b"".join(ranks)
        label = Label(number, zlib.crc32(joined + number.to_bytes(8)))
        self._views.name_living(label, founders.permanent(joined))
        return bytes([zlib.crc32(rank) & 0xFF for rank in ranks])

    def _tell(self) -> None:
        now = self._node.now
        busy = now < self._told_at + max(2 * self._gap, LONGEST_GAP)
        self._gap = min(self._gap * GAP_GROWTH, LONGEST_GAP) if busy else LEAST_GAP
        self._told_at = now
        for updates in self._updates.values():
            updates.send()

    def _retry(self) -> None:
        for tree in self._trees:
            if tree.held_back:
                self._outdate(tree)

    def _forget_past(self) -> None:
        for tree in self._trees:
            tree.forget_past()
            self._outdate(tree)

    def _on_count(self) -> None:
        self._views.count_living(self.census.mesh.size)
        self._election.count(self.census.mesh.size)
