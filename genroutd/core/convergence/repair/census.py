"""How large and how slow the mesh is: sums go up the first tree, and the founder's come down.

Telling everyone costs as much as rebuilding a tree, so the founder does that only when the figures
are well out. A mesh of up to 64 nodes, or one that has just formed, knows its exact size.
"""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

from genroutd.core.base.node import Node
from genroutd.core.convergence.repair.tree import Tree
from genroutd.core.neighbours.link import Link
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item

GAP = 0.1  # Between changes of the sum or the size.
QUIET = 0.15  # A moving subtree is counted twice or not at all, for a moment.
LONGEST_WAIT = 5.0
SIZE_TOLERANCE = 64
GROWING_FOR = 2.0  # After the size has doubled, every change is told.
MAX_DELAY_MS = 2**15
MAX_SIZE = 2**24


class Count(NamedTuple):
    size: int
    delay_ms: int  # The longest round trip from the top.


ALONE = Count(1, 0)


class Census:
    def __init__(self, node: Node, tree: Tree, counted: Callable[[], None]) -> None:
        self._node = node
        self._tree = tree
        self._counted = counted
        self.mesh = ALONE
        self._below: dict[Link, Count] = {}
        self._above: dict[Link, Count] = {}
        self._sum = ALONE
        self._told_at = self._doubled_at = self._summed_at = -inf
        self._wrong_since = inf
        self._timer = node.timer(self._tell)

    @property
    def pending(self) -> bool:
        return self._timer.running

    def review(self) -> None:
        """Call this when the parent, a child or a child's round trip may have changed."""
        self._timer.by(self._told_at + GAP)

    def remove(self, link: Link) -> None:
        self._below.pop(link, None)
        self._above.pop(link, None)
        self.review()

    def on_count(self, link: Link, item: tuple[Any, ...]) -> None:
        count = Count(*fields(item, (int, int)))
        if not 0 < count.size <= MAX_SIZE or count.delay_ms > MAX_DELAY_MS:
            raise WireError("a count out of range")
        (self._below if item[0] == Item.SUBTREE else self._above)[link] = count
        self.review()

    def _tell(self) -> None:
        now, tree = self._node.now, self._tree
        children = tree.children()
        total = self._add_up(children)
        if total != self._sum:
            self._sum, self._summed_at, self._told_at = total, now, now
        if tree.parent:
            if total != ALONE or tree.parent.channel.knows(Item.SUBTREE):
                tree.parent.send(pack(Item.SUBTREE, *total), Item.SUBTREE)
            mesh = self._above.get(tree.parent, self.mesh)
        else:
            mesh = self._as_founder(total)
        for link in children if mesh != ALONE else ():
            link.send(pack(Item.MESH, *mesh), Item.MESH)
        if mesh != self.mesh:
            self.mesh, self._told_at = mesh, now
            self._counted()

    def _add_up(self, children: list[Link]) -> Count:
        sizes, slowest = {}, 0
        for link in children:
            below = self._below.get(link, ALONE)
            sizes[link.neighbour] = below.size
            slowest = max(slowest, below.delay_ms + link.meter.rough_rtt_ms)
        return Count(min(1 + sum(sizes.values()), MAX_SIZE), min(slowest, MAX_DELAY_MS))

    def _as_founder(self, total: Count) -> Count:
        now, told = self._node.now, self.mesh
        error = abs(total.size - told.size) * SIZE_TOLERANCE
        if not (
            error >= total.size
            or (error and now < self._doubled_at + GROWING_FOR)
            or not told.delay_ms // 4 <= total.delay_ms <= told.delay_ms
        ):
            self._wrong_since = inf
            return told
        self._wrong_since = min(self._wrong_since, now)
        due = min(self._summed_at + QUIET, self._wrong_since + LONGEST_WAIT)
        if now < due:
            self._timer.at(due)
            return told
        if total.size >= 2 * told.size or now < self._doubled_at + GROWING_FOR:
            self._doubled_at = now
        self._wrong_since = inf
        return total
