"""Telling a flow's source that its path is full or broken.

A jam goes back hop by hop, the way that the flow came. So it needs no address, and a node passes on
only what its own decisions bear out.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

from genroutd.core.base.bounded import Rate
from genroutd.core.base.node import Node
from genroutd.core.forwarding.flows import FLOW_ID, Flows, source_of
from genroutd.core.neighbours.link import Link
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item

LINK_GAP = 0.2  # Between a link's jams, so that its flows do not all leave together.
FIRST_GAP, LONGEST_GAP = 0.4, 30.0  # Between those for one flow. It doubles while that runs.
OVERLOADED = 1.1  # Senders that offer so much more than a link carries do not heed congestion.
MAX_HOPS = 64
JAMS_A_SECOND = 200


class Jam(NamedTuple):
    flow: bytes
    broken: bool = False
    excess: int = 0  # The bit/s that are offered beyond the link's rate.
    delay_ms: int = 0  # That the flow meets, from the node that has the jam to past the full link.
    hops: int = 0
    on_air: bool = False  # The full link is a radio's.


@dataclass(slots=True)
class _FullLink:
    told_at: float = -inf
    told: dict[bytes, tuple[float, float]] = field(default_factory=dict)  # When, and the next gap.


def delay_ms_of(link: Link) -> int:
    return round(1000 * (link.gauge.queue + link.meter.least_delay))


class Jams:
    def __init__(self, node: Node, flows: Flows, reached: Callable[[Jam], None]) -> None:
        """`reached` is given the jams for this node's own flows."""
        self._node = node
        self._flows = flows
        self._reached = reached
        self._full: dict[Link, _FullLink] = {}
        self._rate = Rate(JAMS_A_SECOND, JAMS_A_SECOND)

    def on_full(self, link: Link) -> None:
        now, gauge, known = self._node.now, link.gauge, self._full.setdefault(link, _FullLink())
        if now < known.told_at + LINK_GAP or not gauge.flows:
            return
        told = known.told = {
            flow: (at, gap)
            for flow, (at, gap) in known.told.items()
            if (sent := gauge.flows.get(flow)) and sent.began <= at
        }
        due = [flow for flow in gauge.flows if flow not in told or now >= sum(told[flow])]
        flow = max(due, key=gauge.load_of, default=b"")
        if gauge.load_of(flow):
            known.told_at = now
            told[flow] = now, min(2 * told[flow][1], LONGEST_GAP) if flow in told else FIRST_GAP
            load, rate = gauge.load, gauge.rate.bps
            self._node.counters["jams_sent"] += 1
            excess = int(load - rate) if load > OVERLOADED * rate else 0
            self._pass_back(link, Jam(flow, excess=excess, on_air=gauge.rate.medium.is_radio))

    def on_broken(self, incoming: Link | None, flow: bytes) -> None:
        if source_of(flow) == self._node.id:
            self._reached(Jam(flow, broken=True))
        elif incoming and self._rate.allows(self._node.now):
            incoming.send_once(pack(Item.JAM, *Jam(flow, broken=True)))  # Each packet repeats it.

    def on_jam(self, link: Link, item: tuple[Any, ...]) -> None:
        jam = Jam(*fields(item, (bytes, bool, int, int, int, bool)))
        if jam.hops < MAX_HOPS and self._rate.allows(self._node.now):
            self._pass_back(link, jam)

    def forget(self, link: Link) -> None:
        self._full.pop(link, None)

    def _pass_back(self, link: Link, jam: Jam) -> None:
        jam = jam._replace(
            delay_ms=min(jam.delay_ms + delay_ms_of(link), 60_000), hops=jam.hops + 1
        )
        if source_of(jam.flow) == self._node.id:
            if link.gauge.load_of(jam.flow) or jam.broken:
                self._reached(jam)
            return
        for onward, key, incoming in reversed(self._flows.transit.values()):
            if onward is link and key[FLOW_ID] == jam.flow and incoming and incoming.ready:
                incoming.send(pack(Item.JAM, *jam))
                return
