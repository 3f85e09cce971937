"""Electing a connected dominating set from what is known two hops around (section 4.5).

This is Wu and Dai's coverage condition: a node stays out if every two of its neighbours are
linked, or joined by a way through nodes that outrank it. It is safe however few links are known.
"""

import itertools
import struct
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from genroutd.core.base.settings import HOP
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Handler
from genroutd.core.neighbours.liveness import State
from genroutd.core.services.service import Parts, Service
from genroutd.core.services.transit.power import STEP_TOLLS, Power
from genroutd.core.services.transit.tolls import DRAINING, OFF_BACKBONE, Tolls
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item

MAX_LISTED = 100  # Neighbours in a record, which then fits one datagram.
UNWILLING = 0  # The merit of a node that carries no transit, or takes no part in the election.
_ENTRY = struct.Struct("!QH")  # Identity, merit.


class Backbone(Service):
    dormant = True

    def __init__(self, parts: Parts, tolls: Tolls, power: Power) -> None:
        self._node = node = parts.node
        self._links = parts.links
        self._wake = parts.wake
        self._tolls = tolls
        self._power = power
        self.member: bool | None = None  # None while there is no election.
        self._heard: dict[Link, tuple[int, dict[int, int]]] = {}  # Its merit, and its neighbours'.
        self._timer = node.timer(self._elect)

    def items(self) -> Mapping[int, Handler]:
        return {Item.NEIGHBOURHOOD: self._on_neighbourhood}

    def reconfigured(self) -> None:
        if self._node.settings.backbone != "off":
            self._wake(self)
        self._elect_soon()

    def link_changed(self, link: Link) -> None:
        if not link.ready:
            self._heard.pop(link, None)
        self._elect_soon()

    def link_repriced(self, link: Link) -> None:
        """A change of our own tolls or battery comes here too, since it reprices every link."""
        self._elect_soon()

    def _elect_soon(self) -> None:
        # A node that has just been turned off must tell its neighbours so.
        if self._node.settings.backbone != "off" or self.member is not None:
            self._timer.by(self._node.now)

    def _on_neighbourhood(self, link: Link, item: tuple[Any, ...]) -> None:
        merit, packed = fields(item, (int, bytes))
        if merit > 0xFFFF or len(packed) % _ENTRY.size or len(packed) > MAX_LISTED * _ENTRY.size:
            raise WireError("not a neighbourhood")
        self._heard[link] = merit, dict(_ENTRY.iter_unpack(packed))
        self._wake(self)
        self._elect_soon()

    def _is_good(self, link: Link) -> bool:
        """Not lossy, delayed or made dear by hand."""
        return link.ours.cost - self._tolls.on(link) <= round(HOP * link.gauge.rate.cost_factor)

    def _merit(self, good_neighbours: int) -> int:
        settings = self._node.settings
        if settings.backbone == "off" or settings.roaming or not settings.transit:
            return UNWILLING
        if self._tolls.amount >= DRAINING - HOP:
            return UNWILLING + 1
        charge = len(STEP_TOLLS) // 2 - self._power.step // 2  # In quarters, from 1 to 4.
        return charge << 12 | min(good_neighbours, 0xFFF)

    def _elect(self) -> None:
        ready, mode = self._links.ready, self._node.settings.backbone
        # A flapping link is left out altogether, or each flap would bring an epoch.
        stable = [link for link in ready if not link.damped and link.state < State.STALLED]
        merits = {link.neighbour.id: self._heard.get(link, (UNWILLING,))[0] for link in stable}
        good = {link.neighbour.id for link in stable if self._is_good(link)}
        merit = self._merit(len(good))
        best = sorted(good, key=lambda one: (merits[one], one), reverse=True)[:MAX_LISTED]
        listed = b"".join(_ENTRY.pack(one, merits[one]) for one in best if mode != "off")
        record = pack(Item.NEIGHBOURHOOD, merit, listed)
        for link in ready:
            link.send(record, Item.NEIGHBOURHOOD)
        self.member = None if mode == "off" else merit != UNWILLING and self._needed(merit, merits)
        self._tolls.charge("backbone", OFF_BACKBONE * (mode == "transit" and not self.member))

    def _needed(self, merit: int, neighbours: dict[int, int]) -> bool:
        ours = (merit, self._node.id)
        merits: dict[int, int] = {}
        around: defaultdict[int, set[int]] = defaultdict(set)
        for link, (_, listed) in self._heard.items():
            if link.damped or link.state >= State.STALLED:
                continue
            merits |= listed
            around[link.neighbour.id].update(listed)
            for other in listed:
                around[other].add(link.neighbour.id)
        merits |= neighbours
        merits.pop(self._node.id, None)
        higher = {one for one, its in merits.items() if (its, one) > ours}
        part_of = _parts(higher, around)
        touched = {
            one: {part_of[other] for other in around[one] if other in higher} for one in neighbours
        }
        pairs = itertools.combinations(neighbours, 2)
        if any(b not in around[a] and touched[a].isdisjoint(touched[b]) for a, b in pairs):
            return True
        # Where all are linked to all, no one is needed between others, but one must dominate.
        return higher.isdisjoint(neighbours) and all(
            its == UNWILLING or one in neighbours for one, its in merits.items()
        )


def _parts(nodes: set[int], around: defaultdict[int, set[int]]) -> dict[int, int]:
    """Name the connected part of `nodes` that each is in, by one of its members."""
    part_of: dict[int, int] = {}
    for first in nodes:
        waiting = [] if first in part_of else [first]
        part_of.setdefault(first, first)
        while waiting:
            for other in around[waiting.pop()] & nodes:
                if other not in part_of:
                    part_of[other] = first
                    waiting.append(other)
    return part_of
