"""Making sure that the far side of a failed link knows of the failure.

An idle link is not watched. So a neighbour whose link to us has failed may not know it, and if it
has crashed, its other neighbours may not. The nodes below it would then keep addresses that lead
nowhere, and could not be looked up either.

A node that loses a child therefore looks it up. If the question arrives, the child checks the link.
If it does not, no tree leads there any more, and only a flood can: an alarm, on which every node
checks its links to the one that is named.
"""

from collections.abc import Sequence
from functools import partial
from math import inf
from typing import Any

from genroutd.core.addresses import chromosome
from genroutd.core.addresses.address import Address
from genroutd.core.base.bounded import Cache, Rate, Recent
from genroutd.core.base.node import Node
from genroutd.core.base.patterns import node_pattern
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.convergence.views import Views
from genroutd.core.lookup.directory import Directory
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item
from genroutd.wire.lookups import Answer

# The look-ups before an alarm. The first waits too, so that a child can move its marks.
ASKS, ASK_GAP = 2, 0.2
MAX_MISSING = 32
QUIET_FOR = 3.0  # After an alarm, another for the same node would tell nobody anything.
ALARMS_A_SECOND, ALARMS_AT_ONCE = 5, 32  # That a node raises or passes on.
REMEMBERED = 256


class Alarms:
    def __init__(
        self, node: Node, links: Links, views: Views, upkeep: Upkeep, directory: Directory
    ) -> None:
        self._node = node
        self._links = links
        self._views = views
        self._upkeep = upkeep
        self._directory = directory
        self._missing: set[int] = set()
        self._alarmed_at: Cache[int, float] = Cache(REMEMBERED)
        self._numbers = Recent(REMEMBERED)
        self._rate = Rate(ALARMS_A_SECOND, ALARMS_AT_ONCE)

    def on_failure(self, link: Link, address: Address | None) -> None:
        """A link has stalled or closed. `address` is the neighbour's living one."""
        view, child = self._views.living, link.neighbour.id
        matters = view is self._views.current and link.degree != 1 and link.theirs.transit
        room = child not in self._missing and len(self._missing) < MAX_MISSING
        if matters and room and address and is_below(address, view.own):
            self._missing.add(child)
            # No look-up can get past a stalled link that every guide goes down.
            cut_off = link.ready and all(link in g.children for g in self._directory.guides)
            if cut_off:
                self._seek(child, ASKS)
            else:
                self._seek_soon(child, 0)

    def _seek_soon(self, child: int, asked: int) -> None:
        wait = ASK_GAP + (self._upkeep.crossing_time if asked else 0)
        self._node.timer(partial(self._seek, child, asked)).at(self._node.now + wait)

    def _seek(self, child: int, asked: int) -> None:
        linked = any(not link.suspect for link in self._views.links_to(child))
        if child not in self._missing or linked or self._is_known(child):
            self._missing.discard(child)
        elif asked < ASKS:
            self._directory.ask(node_pattern(child), 1 + asked, answered=self._on_answer)
            self._seek_soon(child, asked + 1)
        else:
            self._missing.remove(child)
            self._node.counters["alarms_raised"] += 1
            self._spread(self._node.rng.getrandbits(32), child, None)

    def _on_answer(self, answer: Answer) -> None:
        self._missing.discard(answer.node)

    def on_asked(self, asker: int) -> None:
        """A neighbour has our address, unless its link to us has failed."""
        for link in self._views.links_to(asker):
            link.keepalives.check()

    def on_alarm(self, sender: Link, item: tuple[Any, ...]) -> None:
        number, suspect = fields(item, (int, int))
        self._spread(number, suspect, sender)

    def _is_known(self, suspect: int) -> bool:
        return self._node.now < self._alarmed_at.get(suspect, -inf) + QUIET_FOR

    def _spread(self, number: int, suspect: int, sender: Link | None) -> None:
        now, ready = self._node.now, self._links.ready
        if not self._numbers.is_new(number) or self._is_known(suspect):
            return
        if not self._rate.allows(now):
            self._node.counters["dropped_alarm_rate"] += 1
            return
        self._alarmed_at.put(suspect, now)
        doubted: Sequence[Link] = (
            ready if suspect == self._node.id else self._views.links_to(suspect)
        )
        for link in doubted:
            link.keepalives.check()
        item = pack(Item.ALARM, number, suspect)
        for link in ready:
            # A leaf has nobody to tell, and no other link to check.
            if link is not sender and link.degree != 1 and not link.suspect:
                (link.send_once if link.clean else link.send)(item)


def is_below(address: Address, other: Address) -> bool:
    """Tell whether `address` descends from `other` in any chromosome."""
    pairs = zip(address.chromosomes, other.chromosomes, strict=True)
    return any(a is not None and b is not None and chromosome.is_within(a, b) for a, b in pairs)
