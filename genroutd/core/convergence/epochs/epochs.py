"""One global convergence after another (section 4.1).

The node that starts an epoch leads it through its phases. Each phase spreads as a wave, and the
leader learns exactly when it has died down, by Dijkstra and Scholten's method: a node is engaged
to the neighbour that set it to work, until it and all who are engaged to it are done. No timer
guesses how large or slow the network is.

That would let the worst link set everyone's pace. So a link that has stalled, or is very lossy or
slow, takes no part. Nodes that have no other link join each epoch late, once it is sealed.
"""

from collections.abc import Mapping
from typing import Any

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.node import Node
from genroutd.core.base.settings import SHUNNED
from genroutd.core.convergence import founders
from genroutd.core.convergence.epochs import roaming
from genroutd.core.convergence.epochs.growth import Growth
from genroutd.core.convergence.epochs.reports import (
    LATE,
    EpochState,
    Phase,
    Report,
    Reports,
)
from genroutd.core.convergence.epochs.schedule import Schedule
from genroutd.core.convergence.epochs.wave import Wave
from genroutd.core.convergence.upkeep import Upkeep, UpkeepEvents
from genroutd.core.convergence.views import Label, View, Views
from genroutd.core.neighbours.link import Link, Neighbour
from genroutd.core.neighbours.links import Handler, Links
from genroutd.core.neighbours.liveness import State
from genroutd.wire.control import MAX_NUMBER, pack
from genroutd.wire.items import Item

ALONE_AFTER = 0.5
MAX_SIZE = 2**32 - 1
GENE_GAP = 0.002  # Between a node's announcements, so that near changes share a datagram.
REPRICE_DELAY = 0.2
DAMPED_REPAIR_DELAY = 15.0


class Epochs(Upkeep):
    repairing = False

    def __init__(
        self, node: Node, links: Links, scheme: Scheme, views: Views, events: UpkeepEvents
    ) -> None:
        super().__init__(node, links, events)
        self._events = events
        self._scheme = scheme
        self._views = views
        self.reports = Reports(scheme)
        self.schedule = Schedule(node, self._lead)
        self.wave = Wave(
            Label(0, 0), fresh=False, leading=False, phase=Phase.SETTLED, working=False
        )
        self._last_crossing_time = 0.0
        self._standings = bytes([founders.ORDINARY]) * scheme.chromosomes
        self._restood = False
        self._afresh_since: Label | None = None
        self._highest = 0
        self._members: set[Link] = set()
        self._digits: dict[Link, bytes] = {}  # Each neighbour's, as last sealed.
        self._parents: list[Neighbour | None] = []  # In the newest sealed epoch.
        self._children: dict[int, list[Link]] = {}
        self._unannounced = False
        self._announced_at = float("-inf")
        self._announce_timer = node.timer(self._announce)
        self.schedule.want(ALONE_AFTER)

    @property
    def converged(self) -> bool:
        return self.wave.phase == Phase.SETTLED and not self.schedule.wanted

    @property
    def at_rest(self) -> bool:
        growth = self.wave.growth
        if growth is None or not self.converged:
            return False
        costs = [(cost, link.tree_cost) for link, cost in growth.costs.items() if link.ready]
        return all(then // SHUNNED == now // SHUNNED for then, now in costs)

    @property
    def _mesh_crossing_time(self) -> float:
        return self._last_crossing_time

    def items(self) -> Mapping[int, Handler]:
        return {
            Item.EPOCH: self._on_epoch,
            Item.CANDIDATES: self.reports.on_candidates,
            Item.FOUNDERS: self.reports.on_founders,
            Item.CHROMOSOME: self.reports.on_chromosome,
            Item.DIGITS: self.reports.on_digits,
        }

    def stand(self, standings: bytes) -> None:
        if standings != self._standings:
            self._standings, self._restood = standings, True
            if self._views.current:
                self.schedule.want()

    def start_afresh(self) -> None:
        self._afresh_since = self.wave.label
        self.schedule.set_afresh(True)
        self.schedule.want()

    def reprice(self, link: Link) -> None:
        if self.wave.growth and link in self.wave.growth.costs:
            self.schedule.want(REPRICE_DELAY)

    def parent(self, index: int) -> Link | None:
        view = self._views.newest
        return self._links.to(self._parents[index]) if view and self._parents else None

    def members(self) -> list[Link]:
        """The links over which epochs run."""
        return [link for link in self._links.ready if self._takes_part(link)]

    def children(self, index: int) -> list[Link]:
        """The links of those who name us their parent. Until an epoch is sealed, the last's."""
        if self.wave.phase >= Phase.SEAL:
            self._children[index] = [
                link
                for link, report in self.reports.items()
                if report.label == self.wave.label
                and (offer := report.offer(index))
                and offer.chromosome
                and offer.up_port == link.theirs.port
            ]
        return [link for link in self._children.get(index, ()) if link.ready]

    def flush(self) -> None:
        """After a batch of input: tell the neighbours what changed, and finish what is done."""
        if self._unannounced:
            self._announce_timer.by(self._announced_at + GENE_GAP)
        while self.wave.working and self._done():
            self._finish_phase()

    def _join_late(self, link: Link) -> None:
        """Take an address from the neighbours', in an epoch that is past its genes (4.3.1)."""
        report = self.reports[link]
        self.wave = wave = Wave(report.label, fresh=False, leading=False, working=False)
        wave.founders, wave.size = report.founders, report.state.size
        wave.delay_ms = max(report.state.delay_ms, link.meter.rough_rtt_ms)
        wave.notes = LATE * self._is_beyond(link)
        self.schedule.progress()
        self._grow()
        sealed = [r for r in self.reports.values() if r.has_reached(wave.label, Phase.SEAL)]
        self._scheme.mix([report.digits for report in sealed if report.digits])
        self._seal().joined_late = True
        self._node.counters["joins"] += 1
        self._enter(Phase(report.state.phase), link)

    def _lead(self, fresh: bool) -> None:
        # With number 0 we could join an epoch twice, and a stalled link keeps our first address.
        alone = not self._links.ready
        number = 0 if alone else min(self._highest + 1, MAX_NUMBER - 1)
        roams = self._node.settings.roaming
        if roams and self._views.current:
            self.schedule.stop()
            return
        if roams:
            number = 0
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
            growth.fix_cost(link)
            if self._may_parent(link, report):
                growth.hear(link, report, range(self._scheme.chromosomes))

    def _may_parent(self, link: Link, report: Report) -> bool:
        unfit = link.theirs.roaming or link.state >= State.STALLED
        unfit = unfit or (link.suspect and self._node.settings.roaming)
        return not unfit and report.has_reached(self.wave.label, Phase.BUILD)

    def _seal(self) -> View:
        wave = self.wave
        assert wave.growth
        wave.phase, wave.sealed_at, wave.digits = Phase.SEAL, self._node.now, self._scheme.seal()
        own = Address(wave.digits, tuple(o and o.chromosome for o in wave.growth.offers))
        self._parents = [link.neighbour if link else None for link in wave.growth.parents]
        view = View(wave.label, own)
        view.size, view.permanent = wave.size, founders.permanent(wave.founders)
        self._views.seal(view)
        for link, report in self.reports.items():
            if report.has_reached(wave.label, Phase.SEAL):
                self._views.learn(link, wave.label, report.address())
        self._moved()
        return view

    def _settle(self) -> None:
        wave, view = self.wave, self._views.by_tag[self.wave.label.tag]
        self._last_crossing_time = self._node.now - wave.sealed_at + 2 * wave.delay_ms / 1000
        self._node.counters["epochs"] += 1
        self.schedule.settle()
        outranks = founders.best(self._ranks(), wave.founders) != wave.founders
        ahead = [link for link, report in self.reports.items() if report.label > wave.label]
        apart = any(not (link.theirs.roaming or self._is_beyond(link)) for link in ahead)
        apart = apart and not self._node.settings.roaming
        if apart or (not view.joined_late and (outranks or None in view.own.chromosomes)):
            self.schedule.want()
        self._honour_policy()
        self._views.settle(view)
        self._moved()
        for link in ahead:
            if self._is_beyond(link):
                self._hear_from_beyond(link, self.reports[link])

    def _honour_policy(self) -> None:
        """The epoch that has just settled may have begun before a change of policy."""
        wave, node = self.wave, self._node
        if self.schedule.afresh:
            self.schedule.set_afresh(not wave.fresh or wave.label == self._afresh_since)
            if self.schedule.afresh:
                self.schedule.want()
        if self._restood:
            self._restood = False
            for rank, standing in zip(founders.split(wave.founders), self._standings, strict=True):
                if founders.identity_of(rank) == (node.id, node.boot) and rank[0] < standing:
                    self.schedule.want()

    def _ranks(self) -> bytes:
        reluctant = not all(link.ours.transit for link in self._links.ready)
        return founders.ranks(
            self._node, founders.own_standings(self._node, self._standings, reluctant=reluctant)
        )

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
            poor = (link.meter.rough_rtt_ms for link in self._links.ready if link.poor)
            wave.delay_ms = max(poor, default=0)
            for report in self.reports.values():
                if report.label == wave.label and report.state.size and report.candidates:
                    wave.founders = founders.best(wave.founders, report.candidates)
                    wave.size = min(wave.size + report.state.size, MAX_SIZE)
                    wave.delay_ms = max(wave.delay_ms, report.state.delay_ms)
        if wave.leading:
            self._enter(Phase(wave.phase + 1), None)
            return
        link, wave.engaged_to, wave.working = wave.engaged_to, None, False
        if link and link.ready:
            if wave.phase == Phase.CENSUS:
                link.send(pack(Item.CANDIDATES, wave.founders), Item.CANDIDATES)
            self._commit(link, self._state(engaged=False, size=wave.size))

    def _state(self, *, engaged: bool, size: int | None = None) -> bytes:
        wave = self.wave
        if size is None:
            size = 0 if wave.phase == Phase.CENSUS else wave.size
        present = wave.growth.present if wave.growth else 0
        state = EpochState(
            *wave.label,
            wave.phase,
            engaged,
            wave.fresh,
            present,
            wave.degree,
            size,
            wave.notes,
            wave.delay_ms,
        )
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
                    records.append(((Item.CHROMOSOME, index), pack(Item.CHROMOSOME, index, *offer)))
        if wave.digits:
            records.append((Item.DIGITS, pack(Item.DIGITS, wave.digits)))
        if only is None:
            self._unannounced, self._announced_at = False, self._node.now
            self._announce_timer.stop()
            if growth:
                growth.announced()
        if not wave.label.number:
            return
        state = self._state(engaged=False)
        for link in [only] if only else self._links.ready:
            self._node.counters["chromosomes_sent"] += len(indices)
            for key, item in records:
                link.send(item, key)
            engaged = link is wave.engaged_to
            self._commit(link, self._state(engaged=True) if engaged else state)

    @staticmethod
    def _commit(link: Link, state: bytes) -> None:
        """The state follows the records that it puts into effect, even if it is as before."""
        link.channel.forget(Item.EPOCH)
        link.send(state, Item.EPOCH)

    def _on_epoch(self, link: Link, item: tuple[Any, ...]) -> None:
        self._on_report(link, self.reports.on_state(link, item))
        self._roam()
        if self.wave.phase == Phase.CENSUS:
            self._events.census_heard()

    def _roam(self) -> None:
        if anchor := self._node.settings.roaming and roaming.anchor(self.wave, self.reports):
            self._join_late(anchor)

    def _on_report(self, link: Link, news: list[int]) -> None:
        report = self.reports[link]
        label, phase = report.label, Phase(report.state.phase)
        if phase >= Phase.SEAL:
            self._views.learn(link, label, report.address())
            self._digits[link] = report.digits
            self._moved()
        if link.theirs.roaming or self._node.settings.roaming or not label.number:
            return
        self._highest = max(self._highest, label.number)
        if self._is_beyond(link):
            self._hear_from_beyond(link, report)
            return
        if label > self.wave.label:
            if phase <= Phase.BUILD:
                self.schedule.supersede()
                self._begin(Wave(label, report.state.fresh, leading=False), link)
            elif self.wave.label.number:
                self.schedule.want()  # Two meshes have met.
            else:
                self._join_late(link)
        if label == self.wave.label:
            self._follow(link, report, news)

    def _is_beyond(self, link: Link) -> bool:
        """Tell whether epochs reach us from this neighbour only when they have settled."""
        state = self.reports[link].state
        late = state.notes & LATE and state.phase == Phase.SETTLED
        return not self._node.settings.roaming and (bool(late) or not self._takes_part(link))

    def _hear_from_beyond(self, link: Link, report: Report) -> None:
        """The smaller part joins the larger's epoch, which must have the higher number for it."""
        wave = self.wave
        if report.state.phase != Phase.SETTLED or link.state >= State.STALLED:
            return
        if report.label <= wave.label:
            return
        if wave.phase == Phase.SETTLED:
            if report.state.size >= wave.size:
                self._join_late(link)
            else:
                self.schedule.want()
        elif wave.phase == Phase.SEAL and link is wave.told_by and report.state.notes & LATE:
            # A newer record replaces one that waits. So if this neighbour settled our epoch and
            # joined a later one at once, we never hear that it settled, and must infer it.
            self._enter(Phase.SETTLED, link)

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
                wave.delay_ms = report.state.delay_ms
            self._enter(Phase(report.state.phase), link)

    def link_came_up(self, link: Link) -> None:
        self.reports.add(link)
        self._announce(link)
        self._review_member(link)
        self._moved()

    def link_went_down(self, link: Link) -> None:
        del self.reports[link]
        self._review_member(link)
        self._digits.pop(link, None)
        self._moved()
        self._roam()

    def link_state_changed(self, link: Link) -> None:
        if link.state == State.SUSPECT:
            self._roam()
        self._review_member(link)

    def _review_member(self, link: Link) -> None:
        wave, member = self.wave, link.ready and self._takes_part(link)
        if member and link not in self._members:
            self._members.add(link)
            if not (link.damped and wave.label.number):
                self.schedule.want()
        elif not member and link in self._members:
            self._members.remove(link)
            self._lose_member(link)
        if wave.notes & LATE and wave.growth and link in wave.growth.parents and not link.in_trees:
            self.schedule.want()  # We joined late through this link, and it has now failed.
        slower = link.ready and link.poor and link.meter.rough_rtt_ms > 2 * wave.delay_ms
        if slower and wave.phase == Phase.SETTLED:
            self.schedule.want()  # So that all learn how long to wait for answers from beyond it.

    def _lose_member(self, link: Link) -> None:
        wave = self.wave
        if digits := self._digits.pop(link, None):
            self._scheme.lose(link.neighbour.id, digits)
        if link is wave.told_by:
            self.schedule.shake()
        if not link.damped:
            self.schedule.want()
        elif wave.growth and link in wave.growth.parents:
            self.schedule.want(DAMPED_REPAIR_DELAY)

    def link_repriced(self, link: Link) -> None:
        self._review_member(link)
        growth = self.wave.growth
        outdated = growth and growth.costs.get(link) != link.tree_cost
        if outdated and not link.damped and self._takes_part(link):
            self.schedule.want(REPRICE_DELAY)

    def reconfigured(self) -> None:
        self.schedule.arm()

    def _takes_part(self, link: Link) -> bool:
        roams = link.theirs.roaming or self._node.settings.roaming
        return not (roams or link.poor or link.state >= State.STALLED)
