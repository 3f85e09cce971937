"""Look-ups: a question follows the summaries to whoever holds a pattern; answers retrace it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.bounded import Cache, Rate
from genroutd.core.base.node import Node, Signal
from genroutd.core.base.patterns import node_pattern
from genroutd.core.convergence.epochs.epochs import Epochs
from genroutd.core.convergence.views import View, Views
from genroutd.core.lookup.guides import Guide, Summaries
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.wire import WireError
from genroutd.wire.control import MAX_NAME, fields, pack
from genroutd.wire.items import Item

FLOOD = 2  # In place of a guide's number: the tree is broken, so try every link.
MAX_TRAILS = 4096
MAX_ASKED = 4096
MAX_PASSED = 16
PASSED_FOR = 1.0
FLOODS_A_SECOND = 10
SURVEYS_A_SECOND = 0.25


class Lookup(NamedTuple):
    number: int
    pattern: int
    guide: int
    every: bool  # Whether all holders are wanted, or one will do.
    insist: bool  # Whether each hop must be acknowledged, as it is after a first attempt.
    node: int  # The asker, with its address, since the holder will soon want that.
    tag: int
    address: tuple[Any, ...]


class Answer(NamedTuple):
    number: int
    insist: bool
    node: int
    boot: int
    name: str
    tag: int
    address: tuple[Any, ...]


class Directory:
    def __init__(
        self, node: Node, links: Links, scheme: Scheme, views: Views, epochs: Epochs
    ) -> None:
        self._node = node
        self._links = links
        self._scheme = scheme
        self._views = views
        kinds = (Item.SUMMARY_0, Item.SUMMARY_1)[: scheme.chromosomes]
        self.guides = [Guide(index, links, views, epochs) for index in range(len(kinds))]
        self._trees = [Summaries(node, links, g, kinds[g.index]) for g in self.guides]
        self.learnt: Signal[[int, int, Address]] = Signal()  # A node, an epoch's tag, its address.
        self.asked_by_twin: Signal[[]] = Signal()
        self._trails: Cache[int, Link | None] = Cache(MAX_TRAILS)  # The way back to each asker.
        self._flooded: Cache[int, None] = Cache(MAX_TRAILS)
        self._asked: Cache[int, Callable[[Answer], None]] = Cache(MAX_ASKED)
        self._passed: list[tuple[float, Link, Lookup]] = []
        self._floods = Rate(FLOODS_A_SECOND, 2 * FLOODS_A_SECOND)
        self._surveys = Rate(SURVEYS_A_SECOND, 1)
        self._lost_child = False
        links.handlers[Item.LOOKUP] = self._on_lookup
        links.handlers[Item.ANSWER] = self._on_answer
        links.suspected.connect(self._flood_passed)
        links.changed.connect(self._notice_lost_child)
        links.went_down.connect(self._flood_passed)
        views.sealed.connect(self._on_sealed)
        self.hold(frozenset())

    @property
    def synced(self) -> bool:
        return all(tree.synced for tree in self._trees)

    def hold(self, patterns: frozenset[int]) -> None:
        """Answer for `patterns` as well as for this node's own."""
        for tree in self._trees:
            tree.hold(patterns | {node_pattern(self._node.id)})

    def ask(
        self,
        pattern: int,
        attempt: int = 0,
        *,
        every: bool = False,
        answered: Callable[[Answer], None] | None = None,
    ) -> None:
        """Send one look-up. Successive attempts take different guides."""
        view, node = self._views.current, self._node
        if view is None:
            return
        number = node.rng.getrandbits(64)
        guide = (pattern + attempt) % len(self._trees)
        node.counters["lookups"] += 1
        self._trails.put(number, None)
        if answered:
            self._asked.put(number, answered)
        insist, tag = every or attempt > 0, view.label.tag
        self._pass(Lookup(number, pattern, guide, every, insist, node.id, tag, view.own), None)

    def _on_lookup(self, link: Link, item: tuple[Any, ...]) -> None:
        lookup = Lookup(*fields(item, (int, int, int, bool, bool, int, int, tuple)))
        if lookup.guide != FLOOD and lookup.guide >= len(self._trees):
            raise WireError("no such guide")
        if lookup.number not in self._trails:
            self._trails.put(lookup.number, link)
            if lookup.pattern in self._trees[0].own:
                self._answer(lookup, link)
                if not lookup.every:
                    return
        elif lookup.guide != FLOOD:
            return
        self._pass(lookup, link)

    def _pass(self, lookup: Lookup, sender: Link | None) -> None:
        if lookup.guide == FLOOD:
            if lookup.number not in self._flooded:
                # All see each flood, so the rate is the mesh's.
                self._floods.allows(self._node.now)
            self._flood(lookup, sender)
            return
        tree = self._trees[lookup.guide]
        onward = [link for link in tree.toward(lookup.pattern) if link is not sender]
        parent = tree.guide.parent
        broken = any(link.suspect for link in onward)
        if lookup.every or all(tree.below[link].bloom for link in onward):
            broken = broken or self._lost_child or tree.guide.orphaned
            if parent and parent is not sender and parent not in onward:
                onward.append(parent)
        if broken and self._may_flood(lookup):
            self._flood(lookup, None)
            return
        item = pack(Item.LOOKUP, *lookup)
        for link in onward:
            link.tell(item, insist=lookup.insist)
            self._passed.append((self._node.now, link, lookup))
        del self._passed[:-MAX_PASSED]

    def _flood(self, lookup: Lookup, sender: Link | None) -> None:
        if lookup.number in self._flooded:
            return
        self._links.discovery.hurry()
        if self._surveys.allows(self._node.now):
            for link in self._links.ready:
                link.keepalive()  # One link has failed; find the rest now.
        self._flooded.put(lookup.number, None)
        self._node.counters["lookups_flooded"] += 1
        item = pack(Item.LOOKUP, *lookup._replace(guide=FLOOD))
        for link in self._links.ready:
            if link is not sender:
                link.send_once(item)  # A flood has copies to spare.

    def _flood_passed(self, failed: Link) -> None:
        now = self._node.now
        since = max(now - PASSED_FOR, failed.confirmed_until)
        for when, link, lookup in self._passed:
            if link is failed and when >= since and self._may_flood(lookup):
                self._flood(lookup, failed)

    def _may_flood(self, lookup: Lookup) -> bool:
        """A flood loads the whole mesh, and is only of use where a working link leads round."""
        return (
            lookup.number not in self._flooded
            and not all(link.suspect for link in self._links.ready)
            and self._floods.allows(self._node.now)
        )

    def _notice_lost_child(self) -> None:
        for tree in self._trees:
            for link, summary in tree.below.items():
                if not link.ready and summary.packed and not link.theirs.roaming:
                    self._lost_child = True

    def _on_sealed(self, _: View) -> None:
        self._lost_child = False

    def _answer(self, lookup: Lookup, link: Link) -> None:
        node, views = self._node, self._views
        address = self._scheme.decode_address(lookup.address)
        if lookup.node == node.id:
            self.asked_by_twin()
        else:
            self.learnt(lookup.node, lookup.tag, address)
        # The asker's epoch has settled somewhere, so it may be used even if it has not here.
        newest = views.newest
        view = newest if newest and newest.label.tag == lookup.tag else views.current
        if view:
            ours = node.id, node.boot, node.name, view.label.tag, view.own
            link.tell(pack(Item.ANSWER, lookup.number, lookup.insist, *ours), insist=lookup.insist)

    def _on_answer(self, _: Link, item: tuple[Any, ...]) -> None:
        answer = Answer(*fields(item, (int, bool, int, int, str, int, tuple)))
        if answer.number not in self._trails or len(answer.name) > MAX_NAME:
            return
        self._passed = [
            (when, link, lookup)
            for when, link, lookup in self._passed
            if lookup.every or lookup.number != answer.number
        ]
        back = self._trails[answer.number]
        if back is not None:
            if back.ready:
                back.tell(pack(Item.ANSWER, *answer), insist=answer.insist)
            return
        if answer.node != self._node.id:
            self.learnt(answer.node, answer.tag, self._scheme.decode_address(answer.address))
        if answer.number in self._asked:
            self._asked[answer.number](answer)
