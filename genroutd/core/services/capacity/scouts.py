"""Finding a path that has room.

A scout searches depth first. At each node it takes the link that addresses show to be the best, of
those that have room and lead to a node that it has not visited. So it finds a short path if there
is one, and costs little more than that path's length. Nothing is reserved.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from genroutd.core.base.bounded import Cache, Rate
from genroutd.core.forwarding.flows import FLOW_ID_SIZE, destination_of, source_of
from genroutd.core.forwarding.lanes import LABEL_SIZE, MAX_STEPS
from genroutd.core.neighbours.link import Link
from genroutd.core.services.capacity.jams import delay_ms_of
from genroutd.core.services.service import Parts
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item

MAX_VISITED = 40
MAX_WAITING = 128
SCOUTS_A_SECOND = 200
MOST_ROOM = 10**11  # In bit/s. It stands for a rate that is not known.
_MARK_SIZE = 2


class Scout(NamedTuple):
    number: int
    flow: bytes  # The one to be relieved. What it takes of a link counts as room.
    route: bytes
    wanted: int  # In bit/s.
    budget: int  # The cost that the rest of the path may have.
    steps: int  # And its links.
    on_air: bool  # The jam is.
    visited: bytes = b""


class Report(NamedTuple):
    number: int
    visited: bytes
    path: bytes = b""  # Empty if there is none.
    room: int = MOST_ROOM
    delay_ms: int = 0


class _Waiting(NamedTuple):
    scout: Scout
    back: Link | Callable[[Report], None]
    onward: Link


def room_for(flow: bytes, link: Link) -> int:
    gauge = link.gauge
    if gauge.full:
        return 0
    unused = gauge.rate.bps * (1 - gauge.share_in_use) / gauge.rate.medium.reuse
    return int(min(unused + gauge.load_of(flow), MOST_ROOM))


class Scouts:
    def __init__(self, parts: Parts) -> None:
        self._node = parts.node
        self._links = parts.links
        self._chooser = parts.chooser
        self._waiting: Cache[int, _Waiting] = Cache(MAX_WAITING)
        self._rate = Rate(SCOUTS_A_SECOND, SCOUTS_A_SECOND)

    def send(self, scout: Scout, reported: Callable[[Report], None]) -> None:
        """The report may never come, or come at once."""
        self._node.counters["scouts_sent"] += 1
        self._go_on(scout._replace(visited=_mark(self._node.id)), reported)

    def on_scout(self, link: Link, item: tuple[Any, ...]) -> None:
        scout = Scout(*fields(item, (int, bytes, bytes, int, int, int, bool, bytes)))
        too_far = scout.steps > MAX_STEPS or len(scout.visited) > _MARK_SIZE * MAX_VISITED
        if too_far or len(scout.flow) != FLOW_ID_SIZE:
            raise WireError("a scout out of range")
        if not self._rate.allows(self._node.now):
            self._node.counters["dropped_scout_rate"] += 1
        elif destination_of(scout.flow) == self._node.id:
            link.send(pack(Item.REPORT, *Report(scout.number, b"")))
        else:
            self._go_on(scout, link)

    def on_report(self, link: Link, item: tuple[Any, ...]) -> None:
        report = Report(*fields(item, (int, bytes, bytes, int, int)))
        waiting = self._waiting.get(report.number)
        if waiting is None or waiting.onward is not link:
            return
        scout, back, _ = self._waiting.pop(report.number)
        if len(report.visited) > _MARK_SIZE * MAX_VISITED or len(report.path) % LABEL_SIZE:
            raise WireError("a report out of range")
        if report.path or link.neighbour.id == destination_of(scout.flow):
            room = min(report.room, room_for(scout.flow, link))
            delay_ms = min(report.delay_ms + delay_ms_of(link), 60_000)
            self._report(back, Report(scout.number, b"", link.label + report.path, room, delay_ms))
        elif len(report.visited) > len(scout.visited):
            self._go_on(scout._replace(visited=report.visited), back)

    def forget(self, link: Link) -> None:
        for number in [n for n, one in self._waiting.items() if link in (one.back, one.onward)]:
            del self._waiting[number]

    def _go_on(self, scout: Scout, back: Link | Callable[[Report], None]) -> None:
        link = self._best(scout, back if isinstance(back, Link) else None)
        if link is None:
            self._report(back, Report(scout.number, scout.visited))
            return
        self._waiting.put(scout.number, _Waiting(scout, back, link))
        onward = scout._replace(
            budget=scout.budget - link.tree_cost,
            steps=scout.steps - 1,
            visited=scout.visited + _mark(link.neighbour.id),
        )
        link.send(pack(Item.SCOUT, *onward))

    def _best(self, scout: Scout, incoming: Link | None) -> Link | None:
        marks = scout.visited
        visited = {marks[at : at + _MARK_SIZE] for at in range(0, len(marks), _MARK_SIZE)}
        if not scout.steps or len(marks) >= _MARK_SIZE * MAX_VISITED:
            return None
        source, destination = source_of(scout.flow), destination_of(scout.flow)
        # A second path from the same radio takes its airtime from the first, and from others.
        used = [link for link in self._links.ready if link.gauge.load_of(scout.flow)]
        shared = {
            link.interface for link in used if scout.on_air and link.gauge.rate.medium.is_radio
        }
        options: list[tuple[float, int, int, Link]] = []
        for link, distance in self._chooser.detours(scout.route, source, destination, incoming):
            last = link.neighbour.id == destination
            leads_on = scout.steps > 1 and link.degree != 1
            fresh = link.spreads and (last or leads_on) and _mark(link.neighbour.id) not in visited
            fresh = fresh and (link in used or link.interface not in shared)
            cost = link.tree_cost + distance
            if (
                fresh
                and cost <= scout.budget
                and (room := room_for(scout.flow, link)) >= scout.wanted
            ):
                options.append((cost, -room, len(options), link))
        return min(options)[-1] if options else None

    def _report(self, back: Link | Callable[[Report], None], report: Report) -> None:
        if isinstance(back, Link):
            back.send(pack(Item.REPORT, *report))
        else:
            back(report)


def _mark(node_id: int) -> bytes:
    """Two nodes with one mark only hide each other from a scout."""
    return (node_id % 65521).to_bytes(_MARK_SIZE)
