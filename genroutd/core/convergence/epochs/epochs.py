"""One global convergence after another (section 4.1).

The node that starts an epoch leads it through its phases. Each phase spreads as a wave, and the
leader learns exactly when it has died down, by Dijkstra and Scholten's method: a node is engaged
to the neighbour that set it to work, until it and all who are engaged to it are done. No timer
guesses how large or slow the network is.
"""

from dataclasses import dataclass

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.node import Node
from genroutd.core.convergence import founders
from genroutd.core.convergence.epochs.growth import Growth
from genroutd.core.convergence.epochs.reports import EpochState, Phase, Report, Reports
from genroutd.core.convergence.epochs.schedule import Schedule
from genroutd.core.convergence.views import Label, View, Views
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.wire.control import MAX_NUMBER, pack
from genroutd.wire.items import Item

ALONE_AFTER = 0.5
GENE_GAP = 0.002  # Between a node's announcements, so that near changes share a datagram.
REPRICE_DELAY = 0.2
DAMPED_REPAIR_DELAY = 15.0


@dataclass
class Wave:
    """This node's part in one epoch."""

    label: Label
    fresh: bool
    leading: bool
    phase: Phase = Phase.CENSUS
    working: bool = True
    engaged_to: Link | None = None
    told_by: Link | None = None  # Of the present phase. These links lead back to the leader.
    size: int = 0
    degree: int = 0
    founders: bytes = b""
    growth: Growth | None = None
    digits: bytes = b""
    sealed_at: float = 0.0


class Epochs:
    def __init__(self, node: Node, links: Links, scheme: Scheme, views: Views) -> None:
        self._node = node
        self._links = links
        self._scheme = scheme
        self._views = views
        self.reports = Reports(links, scheme)
        self.schedule = Schedule(node, self._lead)
        self.wave = Wave(Label(0, 0), fresh=False, leading=False, phase=Phase.SETTLED)
        self.wave.working = False
        self.crossing_time = 0.0  # To the far side of the mesh and back, as last seen.
        self.standings = bytes([founders.ORDINARY]) * scheme.chromosomes  # Policy may change them.
        self._highest = 0
        self._unannounced = False
        self._announced_at = float("-inf")
        self._announce_timer = node.timer(self._announce)
        self.reports.updated.connect(self._on_report)
        links.came_up.connect(self._on_link_up)
        links.went_down.connect(self._on_link_down)
        links.repriced.connect(self._on_repriced)
        self.schedule.want(ALONE_AFTER)

    @property
    def converged(self) -> bool:
        return self.wave.phase == Phase.SETTLED and not self.schedule.wanted

    def members(self) -> list[Link]:
        """The links over which epochs run. A roaming node takes no part in them."""
        return [link for link in self._links.ready if self._takes_part(link)]

    def children(self, index: int) -> list[Link]:
        """The links of those who, in this epoch, have named us their parent in a chromosome."""
        return [
            link
            for link, report in self.reports.items()
            if report.label == self.wave.label
            and (offer := report.offer(index))
            and offer.chromosome
            and offer.up_port == link.theirs.port
        ]

    def flush(self) -> None:
        """After a batch of input: tell the neighbours what changed, and finish what is done."""
        if self._unannounced:
            self._announce_timer.by(self._announced_at + GENE_GAP)
        while self.wave.working and self._done():
            self._finish_phase()

    def join_late(self, link: Link) -> None:
        """Take an address from the neighbours', in an epoch that is past its genes (4.3.1)."""
        report = self.reports[link]
        self.wave = wave = Wave(report.label, fresh=False, leading=False, working=False)
        wave.founders, wave.size = report.founders, report.state.size
        self.schedule.progress()
        self._grow()
        sealed = [r for r in self.reports.values() if r.has_reached(wave.label, Phase.SEAL)]
        self._scheme.mix([report.digits for report in sealed if report.digits])
        self._seal().joined_late = True
        self._node.counters["joins"] += 1
        self._enter(Phase(report.state.phase), link)

    def _lead(self, fresh: bool) -> None:
        if self._node.settings.roaming and self._views.current:
            self.schedule.satisfy()
            self.schedule.settle()
            return
        number = min(self._highest + 1, MAX_NUMBER - 1) if self.members() else 0
        self._highest = max(self._highest, number)
        self._node.counters["epochs_led"] += 1
        self._begin(Wave(Label(number, self._node.rng.getrandbits(32)), fresh, leading=True), None)

    def _begin(self, wave: Wave, cause: Link | None) -> None:
        self.wave = wave
        self._links.discovery.hurry()
        self._scheme.open(fresh=wave.fresh)
        self._enter(Phase.CENSUS, cause)

    def _enter(self, phase: Phase, cause: Link | None) -> None:
        wave = self.wave
        wave.told_by = cause
        self.schedule.enter_phase()
        if wave.phase < Phase.BUILD <= phase:
            self._grow()
            self._scheme.build(self.members())
        if wave.phase < Phase.SEAL <= phase:
            self._seal()
        wave.phase = phase
        wave.working = phase != Phase.SETTLED and (wave.leading or cause is not None)
        wave.engaged_to = cause if wave.working and not wave.leading else None
        self._announce()
        if phase == Phase.SETTLED:
            self._settle()

    def _grow(self) -> None:
        wave = self.wave
        wave.phase, wave.degree = Phase.BUILD, len(self.members())
        wave.growth = growth = Growth(self._node, wave.founders)
        self.schedule.satisfy()
        for link, report in self.reports.items():
            growth.costs[link] = link.tree_cost
            if self._may_parent(link, report):
                growth.hear(link, report, range(self._scheme.chromosomes))

    def _may_parent(self, link: Link, report: Report) -> bool:
        unfit = link.theirs.roaming or (link.suspect and self._node.settings.roaming)
        return not unfit and report.has_reached(self.wave.label, Phase.BUILD)

    def _seal(self) -> View:
        wave = self.wave
        assert wave.growth
        wave.phase, wave.sealed_at, wave.digits = Phase.SEAL, self._node.now, self._scheme.seal()
        own = Address(wave.digits, tuple(o and o.chromosome for o in wave.growth.offers))
        parents = [link.neighbour if link else None for link in wave.growth.parents]
        view = View(wave.label, own, parents, wave.founders)
        view.size = wave.size
        self._views.seal(view)
        for link, report in self.reports.items():
            if report.has_reached(wave.label, Phase.SEAL):
                self._views.learn(link, wave.label, report.address())
        return view

    def _settle(self) -> None:
        wave, view = self.wave, self._views.by_tag[self.wave.label.tag]
        self.crossing_time = self._node.now - wave.sealed_at
        self._node.counters["epochs"] += 1
        self.schedule.settle()
        outranks = founders.best(self._ranks(), wave.founders) != wave.founders
        apart = any(self.reports[link].label > wave.label for link in self.members())
        if apart or (not view.joined_late and (outranks or None in view.own.chromosomes)):
            self.schedule.want()
        self._views.settle(view)

    def _ranks(self) -> bytes:
        reluctant = not all(link.ours.transit for link in self._links.ready)
        return founders.ranks(self._node, self.standings, reluctant=reluctant)

    def _done(self) -> bool:
        wave = self.wave
        if self._unannounced or (wave.phase == Phase.BUILD and self._scheme.busy):
            return False
        for link, report in self.reports.items():
            engaged = report.state.engaged and report.has_reached(wave.label, wave.phase)
            if (engaged or not link.channel.synced) and self._takes_part(link):
                return False
        return True

    def _finish_phase(self) -> None:
        wave = self.wave
        if wave.phase == Phase.CENSUS:
            wave.founders, wave.size = self._ranks(), 1
            for report in self.reports.values():
                if report.label == wave.label and report.state.size and report.candidates:
                    wave.founders = founders.best(wave.founders, report.candidates)
                    wave.size = min(wave.size + report.state.size, 2**32 - 1)
        if wave.leading:
            self._enter(Phase(wave.phase + 1), None)
            return
        link, wave.engaged_to, wave.working = wave.engaged_to, None, False
        if link and link.ready:
            if wave.phase == Phase.CENSUS:
                link.post(Item.CANDIDATES, pack(Item.CANDIDATES, wave.founders))
            link.post_last(Item.EPOCH, self._state(engaged=False, size=wave.size))

    def _state(self, *, engaged: bool, size: int | None = None) -> bytes:
        wave = self.wave
        if size is None:
            size = 0 if wave.phase == Phase.CENSUS else wave.size
        present = wave.growth.present if wave.growth else 0
        state = EpochState(*wave.label, wave.phase, engaged, wave.fresh, present, wave.degree, size)
        return pack(Item.EPOCH, *state)

    def _announce(self, only: Link | None = None) -> None:
        """Tell every neighbour what has changed, or `only` a new one everything."""
        wave, growth = self.wave, self.wave.growth
        records: list[tuple[object, bytes]] = []
        indices: list[int] = []
        if growth:
            records.append((Item.FOUNDERS, pack(Item.FOUNDERS, wave.founders)))
            for index, offer in enumerate(growth.offers):
                if offer and (only or index in growth.changed):
                    indices.append(index)
                    records.append((-1 - index, pack(Item.CHROMOSOME, index, *offer)))
        if wave.digits:
            records.append((Item.DIGITS, pack(Item.DIGITS, wave.digits)))
        if only is None:
            self._unannounced, self._announced_at = False, self._node.now
            self._announce_timer.stop()
            if growth:
                growth.changed.clear()
        if not wave.label.number:
            return
        state = self._state(engaged=False)
        for link in [only] if only else self._links.ready:
            self._node.counters["chromosomes_sent"] += len(indices)
            for key, item in records:
                link.channel.post(key, item)
            engaged = link is wave.engaged_to
            link.post_last(Item.EPOCH, self._state(engaged=True) if engaged else state)

    def _on_report(self, link: Link, news: list[int]) -> None:
        report = self.reports[link]
        label, phase = report.label, Phase(report.state.phase)
        if phase >= Phase.SEAL:
            self._views.learn(link, label, report.address())
        if not self._takes_part(link):
            return
        self._highest = max(self._highest, label.number)
        if label > self.wave.label:
            if phase <= Phase.BUILD:
                self.schedule.supersede()
                self._begin(Wave(label, report.state.fresh, leading=False), link)
            elif self.wave.label.number:
                self.schedule.want()  # Two meshes have met.
            else:
                self.join_late(link)
        if label == self.wave.label:
            self._follow(link, report, news)

    def _follow(self, link: Link, report: Report, news: list[int]) -> None:
        wave = self.wave
        if wave.growth and wave.phase == Phase.BUILD and wave.growth.hear(link, report, news):
            self._unannounced = True
            self.schedule.progress()
            if not wave.working:
                # This must reach the neighbour with our acknowledgement, not after it.
                wave.working, wave.engaged_to = True, link
                self._announce()
        if report.state.phase > wave.phase:
            if wave.phase == Phase.CENSUS:
                wave.founders, wave.size = report.founders, report.state.size
            self._enter(Phase(report.state.phase), link)

    def _on_link_up(self, link: Link) -> None:
        self._announce(link)
        alone = not self.wave.label.number
        if self._takes_part(link) and (alone or not link.damped):
            self.schedule.want()

    def _on_link_down(self, link: Link) -> None:
        if not self._takes_part(link):
            return
        if link is self.wave.told_by:
            self.schedule.shake()
        if not link.damped:
            self.schedule.want()
        elif self.wave.growth and link in self.wave.growth.parents:
            self.schedule.want(DAMPED_REPAIR_DELAY)

    def _on_repriced(self, link: Link) -> None:
        growth = self.wave.growth
        outdated = growth and growth.costs.get(link) != link.tree_cost
        if outdated and not link.damped and self._takes_part(link):
            self.schedule.want(REPRICE_DELAY)

    def _takes_part(self, link: Link) -> bool:
        return not (link.theirs.roaming or self._node.settings.roaming)
