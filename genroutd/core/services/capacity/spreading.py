"""A source's side: which lanes move to the path that a scout has found, and when."""

import zlib
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import NamedTuple

from genroutd.core.addresses.address import way_between
from genroutd.core.base.settings import HOP, SHUNNED
from genroutd.core.base.timers import Timer
from genroutd.core.forwarding.flows import destination_of, digest_of
from genroutd.core.forwarding.lanes import COUNTING_FOR, LABEL_SIZE, LANES, MAX_STEPS, Lane, pinned
from genroutd.core.lookup.address_cache import Route
from genroutd.core.services.capacity.jams import Jam
from genroutd.core.services.capacity.scouts import Report, Scout, Scouts
from genroutd.core.services.service import Parts

MAX_DESTINATIONS = 256
MAX_PATHS = 8  # To one destination.
SCOUT_LOST_AFTER = 3.0
WORTH_A_MOVE = 1.25  # A path must have room for so many times what a lane gets now.
WIDER, MOST_ROUNDS = 1.5, 4  # A further scout looks for so much more room than the last found.
PLENTY = 3  # Room for more than so many times the load draws no more lanes.
LONGEST_PAUSE = 1.0
QUEUE_GROWTH = 0.1  # In seconds a second, since a jam told of it.
JUDGED_AFTER = 3.0
DISAPPOINTING = 0.5  # Lanes go back if they get less than this share of what they had.
DISCOURAGED_FOR = 30.0
# Where jams go on, there is little left to find. A source then rests between its scouts, for a
# share of the time since they began.
RESTING_SHARE, LONGEST_REST, NEW_TROUBLE_AFTER = 1 / 8, 10.0, 45.0
# Lanes return to the greedy way when they have been idle, or have met no jam, for so long.
IDLE_FOR, CALM_FOR = 30.0, 300.0
MENDED = 0.5  # They also return when its cost has fallen to this share of its highest.


class _Move(NamedTuple):
    lanes: list[Lane]
    path: bytes  # That they left.
    load: float  # That they had there,
    total: float  # and that all lanes had.
    judged_at: float


@dataclass(slots=True)
class _Spread:
    lanes: list[Lane]
    timer: Timer
    troubled_since: float
    jammed_at: float
    used_at: float
    # By path, those that wait for a scout, and when each came.
    jams: dict[bytes, tuple[Jam, float]] = field(default_factory=dict)
    ready_at: float = -inf  # For the next scout.
    move: _Move | None = None
    highest_cost: int = 0  # Of the greedy way.


class Spreading:
    def __init__(self, parts: Parts, scouts: Scouts) -> None:
        self._parts = parts
        self._node = parts.node
        self._flows = parts.flows
        self._scouts = scouts
        self._spreads: dict[int, _Spread] = {}

    def on_jam(self, jam: Jam) -> None:
        node, destination = self._node, destination_of(jam.flow)
        spread, route = self._spreads.get(destination), self._parts.cache.route(destination)
        if route is None or not route.view.living:
            return
        paths = {lane.path for lane in spread.lanes} if spread else {b""}
        path = next((one for one in paths if self._digest(route, one) == digest_of(jam.flow)), None)
        if path is None:
            # The data path may repeat an older route that still leads there. The next jam will be
            # for the present one.
            self._flows.forget_outbound(destination)
        elif jam.broken:
            if spread and path:
                self._assign(destination, [one for one in spread.lanes if one.path == path], b"")
        elif spread := spread or self._begin(destination):
            if node.now > spread.jammed_at + NEW_TROUBLE_AFTER:
                spread.troubled_since = node.now
            spread.jammed_at, spread.jams[path] = node.now, (jam, node.now)
            spread.timer.by(spread.ready_at)

    def _digest(self, route: Route, path: bytes) -> int:
        return zlib.crc32(pinned(route, path, self._parts.scheme.route_budget).packed)

    def _begin(self, destination: int) -> _Spread | None:
        node = self._node
        if len(self._spreads) >= MAX_DESTINATIONS:
            return None
        lanes = self._flows.lanes[destination] = [Lane(number) for number in range(LANES)]
        self._flows.forget_outbound(destination)
        timer = node.timer(partial(self._review, destination))
        spread = _Spread(
            lanes, timer, node.now, node.now, node.now, ready_at=node.now + COUNTING_FOR
        )
        self._spreads[destination] = spread
        return spread

    def _review(self, destination: int) -> None:
        spread, now = self._spreads[destination], self._node.now
        if self._load(spread.lanes):
            spread.used_at = now
        route = self._parts.cache.route(destination)
        cost = sum(way_between(route.view.own, route.address)) if route else 0
        spread.highest_cost = max(spread.highest_cost, cost)
        mended = 0 < cost <= MENDED * spread.highest_cost
        if mended or now > spread.used_at + IDLE_FOR or now > spread.jammed_at + CALM_FOR:
            del self._spreads[destination], self._flows.lanes[destination]
            self._flows.forget_outbound(destination)
            return
        spread.timer.at(now + JUDGED_AFTER)
        if spread.move and now >= spread.move.judged_at:
            self._judge(destination, spread, spread.move)
        if spread.jams and now >= spread.ready_at:
            path = max(spread.jams, key=lambda one: spread.jams[one][0].excess)
            jam, came_at = spread.jams.pop(path)
            grown = jam.delay_ms + round(1000 * QUEUE_GROWTH * (now - came_at + COUNTING_FOR))
            self._scout(destination, spread, path, jam._replace(delay_ms=grown))
        if spread.jams:
            spread.timer.by(spread.ready_at)

    def _load(self, lanes: list[Lane]) -> float:
        return sum(lane.sent.bps(self._node.now) for lane in lanes)

    def _typical(self, lanes: list[Lane]) -> float:
        """Return the load of the lane that a typical byte is in."""
        loads = [lane.sent.bps(self._node.now) for lane in lanes]
        return sum(load * load for load in loads) / (sum(loads) or 1)

    def _scout(self, destination: int, spread: _Spread, path: bytes, jam: Jam) -> None:
        node, route = self._node, self._parts.cache.route(destination)
        typical = self._typical([lane for lane in spread.lanes if lane.path == path])
        if not (route and typical):
            return
        # A longer path takes more of the mesh's room for what it carries.
        way = way_between(route.view.own, route.address)
        budget = sum(way) + 2 * min(sum(way), SHUNNED) + 10 * HOP
        steps = min(len(way) + 2 if jam.excess else 2 * len(way) + 4, MAX_STEPS)
        wanted = int(WORTH_A_MOVE * typical)
        number = node.rng.getrandbits(32)
        scout = Scout(number, jam.flow, route.packed, wanted, budget, steps, jam.on_air)
        spread.ready_at = node.now + SCOUT_LOST_AFTER
        rounds = 1 if jam.excess else MOST_ROUNDS
        self._scouts.send(scout, partial(self._on_report, spread, path, jam, scout, rounds, None))

    def _on_report(
        self,
        spread: _Spread,
        path: bytes,
        jam: Jam,
        scout: Scout,
        rounds: int,
        best: Report | None,
        report: Report,
    ) -> None:
        """Senders that heed congestion will fill any path, so for those the widest is sought."""
        destination = destination_of(jam.flow)
        if self._spreads.get(destination) is not spread:
            return
        if 0 < len(report.path) <= LABEL_SIZE * MAX_STEPS and report.room >= scout.wanted:
            best = report
            if rounds > 1:
                wider = scout._replace(number=scout.number + 1, wanted=int(WIDER * report.room))
                then = partial(self._on_report, spread, path, jam, wider, rounds - 1, best)
                self._scouts.send(wider, then)
                return
        now = self._node.now
        spread.ready_at = now + min(RESTING_SHARE * (now - spread.troubled_since), LONGEST_REST)
        if best and best.path != path:
            self._move(destination, spread, path, jam, best)
        if spread.jams:
            spread.timer.by(spread.ready_at)

    def _move(self, destination: int, spread: _Spread, path: bytes, jam: Jam, to: Report) -> None:
        now, lanes = self._node.now, [lane for lane in spread.lanes if lane.path == path]
        load = self._load(lanes)
        if not load or len({to.path, *(lane.path for lane in spread.lanes)}) > MAX_PATHS:
            return
        # Both paths should end up equally full, and a fixed load sheds only what does not fit.
        room = min(to.room, PLENTY * load)
        share = load * room / (load + room)
        if jam.excess:
            share = min(share, max(jam.excess + load / 10, self._typical(lanes)))
        moving, moved = [], 0.0
        for lane in sorted(lanes, key=lambda lane: -lane.sent.bps(now)):
            its = lane.sent.bps(now)
            if its and moved + its / 2 <= share and WORTH_A_MOVE * its <= to.room:
                moving.append(lane)
                moved += its
        if not moving:
            return
        self._node.counters["lanes_moved"] += len(moving)
        idle = [lane for lane in lanes if not lane.sent.bps(now)]
        # Later packets must not overtake those that are still in the old path's queue.
        pause = min(max(1.25 * jam.delay_ms - to.delay_ms, 0) / 1000, LONGEST_PAUSE)
        self._parts.endpoint.pause(moving, pause)
        moving += self._node.rng.sample(idle, round(len(idle) * moved / load))
        self._assign(destination, moving, to.path)
        spread.move = _Move(
            moving, path, moved, self._load(spread.lanes), now + pause + JUDGED_AFTER
        )
        spread.ready_at = max(spread.ready_at, now + pause + COUNTING_FOR)

    def _judge(self, destination: int, spread: _Spread, move: _Move) -> None:
        """Room that a scout has seen may be none, as on a radio channel that both paths share."""
        spread.move = None
        starved = 0 < self._load(move.lanes) < DISAPPOINTING * move.load
        if starved and self._load(spread.lanes) < move.total:
            self._assign(destination, move.lanes, move.path)
            spread.ready_at = self._node.now + DISCOURAGED_FOR

    def _assign(self, destination: int, lanes: list[Lane], path: bytes) -> None:
        for lane in lanes:
            lane.path = path
        self._flows.forget_outbound(destination)
