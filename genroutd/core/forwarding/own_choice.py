"""Letting a user's function choose among the next hops that cannot make a loop."""

from collections.abc import Callable, Iterable
from math import inf
from typing import Any

from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node
from genroutd.core.base.own_rules import NextHop
from genroutd.core.neighbours.link import Link
from genroutd.wire.packet import Packet

HELD_FOR = 0.25  # A data path repeats a decision so long, and the simulator must do the same.
MAX_HELD = 4096


class OwnChoice:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._held: Cache[int, tuple[Link, float]] = Cache(MAX_HELD)

    def choose(
        self,
        rule: Callable[[list[NextHop], int], Any],
        packet: Packet,
        ways: Iterable[tuple[float, Link]],
    ) -> Link:
        """`ways` are the safe ones, each with its distance."""
        distances = {link: far for far, link in sorted(ways, key=lambda way: way[0]) if far < inf}
        flow = hash((packet.source, packet.destination, self._node.id)) & 0xFFFF_FFFF
        links, now = list(distances), self._node.now
        if len(links) == 1:
            return links[0]
        if (held := self._held.get(flow)) and held[0] in distances and now < held[1]:
            return held[0]
        options = [_option(link, distance) for link, distance in distances.items()]
        try:
            chosen = rule(options.copy(), flow)
            if chosen not in options:
                raise ValueError(f"it must return one of its options, not {chosen!r}")
            link = links[[option is chosen for option in options].index(True)]
        except Exception as error:  # It is the user's code, and may fail in any way.
            self._node.rule_failed("next_hop", error)
            link = links[0]
        self._held.put(flow, (link, now + HELD_FOR))
        return link


def _option(link: Link, distance: float) -> NextHop:
    gauge = link.gauge
    queue_s = max(gauge.queue, gauge.backlog)
    return NextHop(
        link.name, round(distance), gauge.rate.bps, gauge.load, queue_s, link.meter.loss_out
    )
