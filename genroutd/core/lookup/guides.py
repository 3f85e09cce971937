"""The guide trees: a chromosome's parents and children, and the summaries that climb them."""

from typing import Any

from genroutd.core.base.node import Node, Signal
from genroutd.core.convergence.epochs.epochs import Epochs
from genroutd.core.convergence.views import View, Views
from genroutd.core.lookup.summary import EMPTY, EXACT_LIMIT, Summary, decode_summary, summarise
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.wire.control import fields, pack

SUMMARY_GAP = 0.05
LONGEST_WAIT = 5.0


class Guide:
    """This node's place in one chromosome's tree, in the newest sealed epoch."""

    def __init__(self, index: int, links: Links, views: Views, epochs: Epochs) -> None:
        self.index = index
        self.parent: Link | None = None
        self.moved: Signal[[]] = Signal()  # The parent or the children may have changed.
        self._links = links
        self._views = views
        self._epochs = epochs
        views.sealed.connect(self._find_parent)
        views.settled.connect(self._find_parent)
        links.came_up.connect(self._find_parent)
        links.went_down.connect(self._find_parent)

    @property
    def children(self) -> list[Link]:
        return self._epochs.children(self.index)

    @property
    def orphaned(self) -> bool:
        view = self._views.newest
        founder = view is not None and view.own.chromosomes[self.index] == b""
        return not founder and (self.parent is None or self.parent.suspect)

    def _find_parent(self, _: Link | View) -> None:
        view = self._views.newest
        neighbour = view.parents[self.index] if view else None
        if not (self.parent and self.parent.ready and self.parent.neighbour == neighbour):
            self.parent = self._links.to(neighbour)
        self.moved()


class Summaries:
    """Tells the parent which patterns are here or below, and knows that of each child."""

    def __init__(
        self, node: Node, links: Links, guide: Guide, kind: int, exact_limit: int = EXACT_LIMIT
    ) -> None:
        self._node = node
        self.guide = guide
        self._kind = kind
        self._exact_limit = exact_limit
        self.own: frozenset[int] = frozenset()
        self.below: dict[Link, Summary] = {}
        self._told: Link | None = None
        self._told_at = self._waiting_since = float("-inf")
        self._timer = node.timer(self._tell)
        links.handlers[kind] = self._on_summary
        links.went_down.connect(lambda link: self.below.pop(link, None))
        guide.moved.connect(self._on_move)

    @property
    def synced(self) -> bool:
        return not self._timer.running

    def hold(self, patterns: frozenset[int]) -> None:
        self.own = patterns
        self._tell_soon()

    def toward(self, wanted: int) -> list[Link]:
        """Return the children below whom `wanted` may be."""
        return [link for link, summary in self.below.items() if summary.holds(wanted)]

    def _on_move(self) -> None:
        self._waiting_since = self._node.now
        self._tell_soon()

    def _tell_soon(self) -> None:
        self._timer.by(self._told_at + SUMMARY_GAP)

    def _tell(self) -> None:
        now, parent = self._node.now, self.guide.parent
        if self._told and self._told is not parent:
            self._told.post(self._kind, pack(self._kind, *EMPTY))
        self._told = parent
        if parent is None:
            return
        # Waiting for the children sends one summary up a chain, and not one for each node in it.
        waiting = any(child not in self.below for child in self.guide.children)
        if waiting and now < self._waiting_since + LONGEST_WAIT:
            self._timer.by(self._waiting_since + LONGEST_WAIT)
            return
        parts = [summary for link, summary in self.below.items() if link is not parent]
        self._told_at = now
        parent.post(self._kind, pack(self._kind, *summarise(self.own, parts, self._exact_limit)))

    def _on_summary(self, link: Link, item: tuple[Any, ...]) -> None:
        self.below[link] = decode_summary(*fields(item, (bool, bytes)))
        self._tell_soon()
