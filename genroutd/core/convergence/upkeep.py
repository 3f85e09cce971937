"""The one interface behind which local repair and epochs both stand.

Lineage repairs its addresses. Drift needs epochs, and so does a mesh that holds a node of the
first release, or one with `repair` off. In such a mesh repair goes on unused, so that it is ready.

A node that needs epochs starts one, and every node that joins it stops using repair. The way back
is a *round*: a number that is told to all, and that ends every epoch up to it. The leader of an
epoch whose census finds no need of epochs makes its number a round. `epoch_period` makes rounds
too, and under repair a round is all that an epoch is.
"""

from math import inf
from typing import Any, Protocol

from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.node import Node, Signal
from genroutd.core.convergence import founders
from genroutd.core.convergence.epochs.epochs import Epochs
from genroutd.core.convergence.epochs.roaming import Roaming
from genroutd.core.convergence.repair.repair import Repair
from genroutd.core.convergence.views import Views
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.wire import WireError
from genroutd.wire.control import MAX_NUMBER, fields, pack
from genroutd.wire.items import Item


class Method(Protocol):
    @property
    def converged(self) -> bool:
        """Whether this node has an address, and no work on it is pending."""

    @property
    def at_rest(self) -> bool:
        """Whether the addresses around this node also reflect what its links now cost."""

    @property
    def crossing_time(self) -> float:
        """To the far side of the mesh and back."""

    def parent(self, index: int) -> Link | None: ...
    def children(self, index: int) -> list[Link]: ...


class Upkeep:
    def __init__(self, node: Node, links: Links, scheme: Scheme, views: Views) -> None:
        self._node = node
        self._links = links
        self._views = views
        self.moved: Signal[[]] = Signal()  # A guide's parent or children may have changed.
        self.standings = bytes([founders.ORDINARY]) * scheme.chromosomes
        self.epochs = Epochs(node, links, scheme, views, self._begin_round, self.moved)
        self._roaming = Roaming(node, links, self.epochs)
        self._repair: Repair | None = None
        self.method: Method = self.epochs
        self._round = 0
        self._period_timer = node.timer(lambda: self._begin_round(max(self._round, 1) + 1))
        if not scheme.needs_guide:
            self._repair = repair = Repair(node, links, views, scheme.chromosomes, self.moved)
            links.handlers[Item.ROUND] = self._on_round
            links.came_up.connect(self._tell_round)
            for signal in (links.came_up, links.went_down, links.repriced):
                signal.connect(repair.link_changed)
            links.restated.connect(lambda link, _: repair.link_changed(link))
            node.reconfigured.connect(self._on_reconfigured)

    @property
    def repairing(self) -> bool:
        return self.method is self._repair

    @property
    def converged(self) -> bool:
        return self.method.converged and not self.epochs.schedule.wanted

    @property
    def crossing_time(self) -> float:
        """A queue on one of our own links holds back the news of itself."""
        slowest = max((link.meter.rough_rtt_ms for link in self._links.ready), default=0)
        return max(self.method.crossing_time, 2 * slowest / 1000)

    @property
    def forming(self) -> bool:
        """Whether a guide has only just found its founder."""
        return bool(self.repairing and self._repair and self._repair.forming)

    @property
    def in_motion(self) -> bool:
        """Whether nodes around this one have lately moved, so that addresses soon go stale."""
        return self.repairing and self._links.discovery.restless

    @property
    def troubled(self) -> bool:
        """Whether a question may go unanswered for a passing reason near this node."""
        doubtful = any(link.suspect and link.in_trees for link in self._links.ready)
        return doubtful or not self.converged

    def stand(self, standings: bytes) -> None:
        """Say how willing this node is to found each chromosome."""
        self.standings = standings
        self.epochs.stand(standings)
        if self._repair:
            self._repair.stand(standings)

    def flush(self) -> None:
        """After a batch of input: tell the neighbours what changed."""
        self.epochs.flush()
        if self._repair:
            self._repair.flush()
            sealed = self._views.newest is not self._views.living and self.epochs.engaged
            self._use(self.epochs if sealed and self._views.newest else self._repair)

    def _use(self, method: Method) -> None:
        if method is not self.method:
            self.method = method
            if self.repairing:
                self._views.settle(self._views.living)
            self._set_period()
            self.moved()

    def _on_reconfigured(self) -> None:
        self.stand(self.standings)
        self._set_period()

    def _set_period(self) -> None:
        node = self._node
        period = node.settings.epoch_period * self.repairing * (not node.settings.roaming)
        self._period_timer.at(node.now + period * (1 + node.rng.random() / 10) if period else inf)

    def _on_round(self, _: Link, item: tuple[Any, ...]) -> None:
        (number,) = fields(item, (int,))
        if number >= MAX_NUMBER - 2:
            raise WireError("a round out of range")
        self._begin_round(number)

    def _begin_round(self, number: int) -> None:
        if self._repair and number > self._round:
            self._round = number
            self._node.counters["epochs"] += 1
            self.epochs.end_through(number)
            self._repair.begin_round(number)
            self._set_period()
            for link in self._links.ready:
                self._tell_round(link)

    def _tell_round(self, link: Link) -> None:
        if self._round and link.repairs and not self._node.settings.roaming:
            link.send(pack(Item.ROUND, self._round), Item.ROUND)
