"""The addresses that packets are forwarded by: this node's and its neighbours'.

Under repair there is one set of them, the *living* view, which changes in place. Each epoch has a
sealed view that never changes, and the last K are kept (section 4.1).
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from genroutd.core.addresses.address import ALL_TREES, Address
from genroutd.core.addresses.distance import Floats
from genroutd.core.addresses.scheme import Scheme, Table
from genroutd.core.base.node import Node
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.wire.packet import WATERMARKED, Packet

# An address is told with a tag. An epoch's has 32 bits. Above them, a living address has a mark
# of its node's run, so the later of two with one mark has the higher tag.
EPOCH_TAGS = 2**32


class Label(NamedTuple):
    """Names an epoch. The higher label wins. Number 0 is for a node with no neighbour."""

    number: int
    tag: int  # Random; packets carry it.


class View:
    def __init__(self, label: Label, own: Address, *, living: bool = False) -> None:
        self.label = label  # A living view's tag is a hash of its founders.
        self.own = own
        self.living = living
        self.tag = label.tag  # Of `own`, when it is told to another node.
        self.permanent: dict[int, int] = {}  # The chromosome that each permanent node founded.
        self.size = 1  # Nodes in the mesh.
        self.joined_late = False
        self.table: Table | None = None
        self._neighbours: dict[Link, Address] = {}
        self._outdated: dict[Link, Callable[[Link], Address]] = {}

    @property
    def neighbours(self) -> dict[Link, Address]:
        if self._outdated:
            outdated, self._outdated = self._outdated, {}
            self._neighbours.update({link: read(link) for link, read in outdated.items()})
        return self._neighbours

    def outdate(self, links: Iterable[Link], read: Callable[[Link], Address]) -> None:
        """A repair changes addresses many times, so they are put together only when wanted."""
        for link in links:
            self._outdated[link] = read
        self.table = None


class Ways(NamedTuple):
    """The links, as arrays in the order of a table's rows after the first, which is ours."""

    links: list[Link]
    ids: NDArray[np.uint64]
    costs: Floats
    working: NDArray[np.bool_]
    transit: NDArray[np.bool_]


class ViewEvents(Protocol):
    def addresses_changed(self, own: int = ALL_TREES, neighbours: int = ALL_TREES) -> None:
        """The masks say in which chromosomes this node's address and its neighbours' differ."""

    def view_sealed(self) -> None: ...
    def view_settled(self, view: View) -> None: ...
    def neighbour_departed(self, link: Link, view: View, address: Address) -> None: ...


class Views:
    def __init__(self, node: Node, links: Links, scheme: Scheme, events: ViewEvents) -> None:
        self._events = events
        self._node = node
        self._links = links
        self._scheme = scheme
        self.living = View(Label(0, 0), scheme.unknown, living=True)
        self.living.tag = (2 + node.boot % (EPOCH_TAGS - 2)) * EPOCH_TAGS
        self.by_tag: dict[int, View] = {}  # The sealed ones, oldest first.
        self.current: View | None = None  # That of new packets.
        self.newest: View | None = None  # The same, or one that is sealed and about to settle.
        self._ways: Ways | None = None
        self._by_id: dict[int, list[Link]] | None = None

    def of(self, packet: Packet) -> View | None:
        return self.living if packet.flags & WATERMARKED else self.by_tag.get(packet.epoch)

    def best_first(self) -> list[View]:
        sealed = list(reversed(self.by_tag.values()))
        return [self.living, *sealed] if self.current is self.living else [*sealed, self.living]

    def links_to(self, node_id: int) -> Sequence[Link]:
        if self._by_id is None:
            self._by_id = {}
            for link in (link for link in self._links.ready if not link.theirs.aside):
                self._by_id.setdefault(link.neighbour.id, []).append(link)
        return self._by_id.get(node_id, ())

    def seal(self, view: View) -> None:
        self.by_tag.pop(view.tag, None)
        self.by_tag[view.tag] = self.newest = view
        while len(self.by_tag) > self._node.settings.epochs_kept:
            del self.by_tag[next(t for t, old in self.by_tag.items() if old is not self.current)]
        self._events.addresses_changed()
        self._events.view_sealed()

    def use(self, view: View) -> None:
        self.current = self.newest = view
        self._events.addresses_changed()

    def settle(self, view: View) -> None:
        self.use(view)
        self._events.view_settled(view)

    def learn(self, link: Link, label: Label, address: Address) -> None:
        """Take a neighbour's sealed address. Only a roaming node's can change."""
        view = self.by_tag.get(label.tag)
        if view is None or len(address.digits) != self._scheme.digit_bytes:
            return
        if link.theirs.roaming or link not in view.neighbours:
            view.neighbours[link] = address
            view.table = None
            self._events.addresses_changed()

    def update_living(
        self, own: Address, heard: Iterable[Link], trees: int, read: Callable[[Link], Address]
    ) -> None:
        """`read` gives the present address of each neighbour that has been `heard`, and `trees` is
        a mask of the chromosomes that they spoke of."""
        view = self.living
        pairs = enumerate(zip(own.chromosomes, view.own.chromosomes, strict=True))
        moved = sum(1 << index for index, (new, old) in pairs if new != old)
        if own.founders != view.own.founders:
            moved = ALL_TREES
        if own != view.own:
            view.own = own
            view.tag += view.tag % EPOCH_TAGS < EPOCH_TAGS - 1
        view.outdate(heard, read)
        self._events.addresses_changed(moved, trees)

    def name_living(self, label: Label, permanent: dict[int, int]) -> None:
        self.living.label, self.living.permanent = label, permanent

    def count_living(self, size: int) -> None:
        self.living.size = size

    def settle_living(self) -> None:
        """Its address has changed, and has had a moment to come to rest."""
        if self.current is self.living:
            self._events.view_settled(self.living)

    def table(self, view: View) -> Table:
        if view.table is None:
            unknown, known = self._scheme.unknown, view.neighbours
            theirs = [known.get(link, unknown) for link in self._links.ready]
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
                np.array([link.working for link in links], np.bool_),
                np.array([link.theirs.transit for link in links], np.bool_),
            )
        return self._ways

    def forget_ways(self) -> None:
        self._ways = self._by_id = None

    def forget_tables(self) -> None:
        for view in (self.living, *self.by_tag.values()):
            view.table = None

    def remove(self, link: Link) -> None:
        self.forget_tables()
        known = [(v, v.neighbours.pop(link)) for v in self.best_first() if link in v.neighbours]
        if known:
            self._events.neighbour_departed(link, *known[0])
