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
from genroutd.core.base.node import Node
from genroutd.core.convergence import founders
from genroutd.core.convergence.epochs.epochs import Epochs
from genroutd.core.convergence.epochs.reports import Phase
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


class UpkeepEvents(Protocol):
    def guides_moved(self) -> None: ...
    def census_heard(self) -> None: ...


class Upkeep:
    def __init__(
        self, node: Node, links: Links, scheme: Scheme, views: Views, events: UpkeepEvents
    ) -> None:
        self._events = events
        self._node = node
        self._links = links
        self._views = views
        self._standings = bytes([founders.ORDINARY]) * scheme.chromosomes
        self.epochs = Epochs(node, links, scheme, views, self._begin_round, events.guides_moved)
        self.roaming = Roaming(node, links, self.epochs)
        self.repair: Repair | None = None
        self.method: Method = self.epochs
        self._round = 0
        self._period_timer = node.timer(lambda: self._begin_round(max(self._round, 1) + 1))
        if not scheme.needs_guide:
            self.repair = Repair(node, links, views, scheme.chromosomes, events.guides_moved)

    @property
    def repairing(self) -> bool:
        return self.method is self.repair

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
        return bool(self.repairing and self.repair and self.repair.forming)

    @property
    def in_motion(self) -> bool:
        """Whether nodes around this one have lately moved, so that addresses soon go stale."""
        return self.repairing and self._links.discovery.restless

    @property
    def troubled(self) -> bool:
        """Whether a question may go unanswered for a passing reason near this node."""
        doubtful = any(link.suspect and link.in_trees for link in self._links.ready)
        return doubtful or not self.converged or self._node.timers.is_busy(self._node.now)

    def stand(self, standings: bytes) -> None:
        """Say how willing this node is to found each chromosome."""
        self._standings = standings
        self.epochs.stand(standings)
        if self.repair:
            self.repair.stand(standings)

    def link_came_up(self, link: Link) -> None:
        self.epochs.link_came_up(link)
        self._tell_round(link)
        self._mend(link)

    def link_went_down(self, link: Link) -> None:
        self.epochs.link_went_down(link)
        self.roaming.attach()
        self._mend(link)

    def link_state_changed(self, link: Link) -> None:
        self.epochs.review_member(link)
        self._mend(link)

    def link_repriced(self, link: Link) -> None:
        self.epochs.link_repriced(link)
        self._mend(link)

    def reconfigured(self) -> None:
        self.epochs.reconfigured()
        self.roaming.reconfigured()
        if self.repair:
            self.stand(self._standings)
            self._set_period()

    def on_epoch(self, link: Link, item: tuple[Any, ...]) -> None:
        self.epochs.on_report(link, self.epochs.reports.on_state(link, item))
        self.roaming.attach()
        if self.epochs.wave.phase == Phase.CENSUS:
            self._events.census_heard()

    def flush(self) -> None:
        """After a batch of input: tell the neighbours what changed."""
        self.epochs.flush()
        if self.repair:
            self.repair.flush()
            sealed = self._views.newest is not self._views.living and self.epochs.engaged
            self._use(self.epochs if sealed and self._views.newest else self.repair)

    def _mend(self, link: Link) -> None:
        if self.repair:
            self.repair.link_changed(link)

    def _use(self, method: Method) -> None:
        # One batch of input can join an epoch and end it, and leave its addresses in use.
        strayed = self.repairing and self._views.newest is not self._views.living
        if method is not self.method or strayed:
            self.method = method
            if self.repairing:
                self._views.settle(self._views.living)
            self._set_period()
            self._events.guides_moved()

    def _set_period(self) -> None:
        node = self._node
        period = node.settings.epoch_period * self.repairing * (not node.settings.roaming)
        self._period_timer.at(node.now + period * (1 + node.rng.random() / 10) if period else inf)

    def on_round(self, _: Link, item: tuple[Any, ...]) -> None:
        (number,) = fields(item, (int,))
        if number >= MAX_NUMBER - 2:
            raise WireError("a round out of range")
        self._begin_round(number)

    def _begin_round(self, number: int) -> None:
        if self.repair and number > self._round:
            self._round = number
            self._node.counters["epochs"] += 1
            self.epochs.end_through(number)
            self.repair.begin_round(number)
            self._set_period()
            for link in self._links.ready:
                self._tell_round(link)

    def _tell_round(self, link: Link) -> None:
        if self._round and link.repairs and not self._node.settings.roaming:
            link.send(pack(Item.ROUND, self._round), Item.ROUND)
