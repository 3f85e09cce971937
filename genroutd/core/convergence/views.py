"""The sealed addresses of the last K epochs: this node's and its neighbours' (section 4.1)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.distance import Floats
from genroutd.core.addresses.scheme import Scheme, Table
from genroutd.core.base.node import Node, Signal
from genroutd.core.convergence import founders
from genroutd.core.neighbours.link import Link, Neighbour
from genroutd.core.neighbours.links import Links


class Label(NamedTuple):
    """Names an epoch. The higher label wins. Number 0 is for a node with no neighbour."""

    number: int
    tag: int  # Random; packets carry it.


class View:
    """One epoch as this node sees it. No address in it ever changes, bar a roaming node's."""

    def __init__(self, label: Label, own: Address, parents: list[Neighbour | None], ranks: bytes):
        self.label = label
        self.own = own
        self.parents = parents  # One for each chromosome.
        self.permanent = founders.permanent(ranks)
        self.neighbours: dict[Link, Address] = {}
        self.size = 1  # Nodes, by the census.
        self.joined_late = False
        self.table: Table | None = None


class Ways(NamedTuple):
    """The links, as arrays in the order of a table's rows after the first, which is ours."""

    links: list[Link]
    ids: NDArray[np.uint64]
    costs: Floats
    working: NDArray[np.bool_]
    transit: NDArray[np.bool_]


class Views:
    def __init__(self, node: Node, links: Links, scheme: Scheme) -> None:
        self._node = node
        self._links = links
        self._scheme = scheme
        self.by_tag: dict[int, View] = {}  # Oldest first.
        self.current: View | None = None  # The newest that has settled.
        self.sealed: Signal[[View]] = Signal()
        self.settled: Signal[[View]] = Signal()
        self.changed: Signal[[]] = Signal()
        self.departed: Signal[[Link, View, Address]] = Signal()
        self._ways: Ways | None = None
        links.changed.connect(self._forget_ways)
        links.came_up.connect(self._forget_tables)
        links.went_down.connect(self._remove)

    @property
    def newest(self) -> View | None:
        return next(reversed(self.by_tag.values()), None)

    def seal(self, view: View) -> None:
        self.by_tag.pop(view.label.tag, None)
        self.by_tag[view.label.tag] = view
        while len(self.by_tag) > self._node.settings.epochs_kept:
            del self.by_tag[next(t for t, old in self.by_tag.items() if old is not self.current)]
        self.changed()
        self.sealed(view)

    def settle(self, view: View) -> None:
        self.current = view
        self.changed()
        self.settled(view)

    def learn(self, link: Link, label: Label, address: Address) -> None:
        view = self.by_tag.get(label.tag)
        if view is None or len(address.digits) != self._scheme.digit_bytes:
            return
        if link.theirs.roaming or link not in view.neighbours:
            view.neighbours[link] = address
            view.table = None
            self.changed()

    def table(self, view: View) -> Table:
        if view.table is None:
            unknown = self._scheme.unknown
            theirs = [view.neighbours.get(link, unknown) for link in self._links.ready]
            view.table = self._scheme.table([view.own, *theirs])
        return view.table

    @property
    def ways(self) -> Ways:
        if self._ways is None:
            links = list(self._links.ready)
            self._ways = Ways(
                links,
                np.array([link.neighbour.id for link in links], np.uint64),
                np.array([link.ours.cost for link in links], np.float64),
                np.array([not link.suspect for link in links], np.bool_),
                np.array([link.theirs.transit for link in links], np.bool_),
            )
        return self._ways

    def _forget_ways(self) -> None:
        self._ways = None

    def _forget_tables(self, _: Link) -> None:
        for view in self.by_tag.values():
            view.table = None

    def _remove(self, link: Link) -> None:
        self._forget_tables(link)
        last = None
        for view in self.by_tag.values():
            if link in view.neighbours:
                last = view, view.neighbours.pop(link)
        if last:
            self._scheme.lose(link.neighbour.id, last[1].digits)
            self.departed(link, *last)
