"""Look-ups: a question follows the summaries to whoever holds a pattern; answers retrace it.

A question climbs one guide tree until a child in either holds the pattern, and goes down. Where a
tree is broken or out of date, the node there *turns* it: it goes on along both guides, down every
branch that matches and up to the founder. That costs at most the depth of the two trees.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.node import Node
from genroutd.core.base.patterns import node_pattern
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.convergence.views import Views
from genroutd.core.lookup.address_cache import AddressCache
from genroutd.core.lookup.guides import Guide
from genroutd.core.lookup.holdings import Holdings
from genroutd.core.lookup.overheard import Overheard
from genroutd.core.lookup.summary import MARK_SHIFT, mark_of
from genroutd.core.lookup.trails import Trails
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.core.neighbours.liveness import State
from genroutd.wire import WireError
from genroutd.wire.control import MAX_NAME, fields, optional, optional_bytes, pack
from genroutd.wire.items import Item

MAX_PASSED = 16
PASSED_FOR = 1.0  # A look-up is turned if its link becomes suspect within this time.
DETAINING_TIMEOUT = 1.0  # The asker learns of a link so slow only with the next census or epoch.
MAX_TWIN_CHECKS = 16
_VARIANT_BITS = 2  # Room for a guide and `every` beside a number.


class Lookup(NamedTuple):
    number: int
    pattern: int
    guide: int
    every: bool  # Whether all holders are wanted, or one will do.
    insist: bool  # Whether each hop must be acknowledged, as it is after a first attempt.
    node: int  # The asker, with its address, since the holder will soon want that.
    tag: int
    address: tuple[Any, ...]
    handshake: bytes = b""  # A member's first message, which saves its session a round trip.
    dead_end: int = 0  # A node for which the holder's packets find no way on at the asker.


class Answer(NamedTuple):
    number: int
    insist: bool
    node: int
    boot: int
    name: str
    tag: int
    address: tuple[Any, ...]
    handshake: bytes = b""


def _item_for(link: Link, kind: Item, message: Lookup | Answer) -> bytes:
    """A handshake is left behind if it does not fit, or if its repeats would fill a slow link."""
    if message.handshake and not (message.insist and link.meter.rough_rtt_ms):
        item = _packed(kind, message)
        if len(item) <= link.channel.batch_bytes:
            return item
    return _packed(kind, message._replace(handshake=b""))


def _packed(kind: Item, message: Lookup | Answer) -> bytes:
    """Optional fields at the end are left out when they are empty. The address never is."""
    values = list(message)
    while not values[-1]:
        values.pop()
    return pack(kind, *values)


class DirectoryEvents(Protocol):
    def handshake_in_lookup(self, asker: int, first: bytes) -> bytes: ...
    def handshake_in_answer(self, holder: int, reply: bytes) -> None: ...
    def lookup_detained(self, pattern: int) -> None: ...
    def lookup_answered(self, asker: int) -> None: ...

    def dead_end_reported(self, destination: int) -> None: ...
    def address_overheard(self, node_id: int) -> None: ...
    def asked_by_twin(self) -> None: ...
    def mark_doubled(self, mark: int) -> None: ...


class Directory:
    def __init__(
        self,
        node: Node,
        links: Links,
        scheme: Scheme,
        views: Views,
        upkeep: Upkeep,
        cache: AddressCache,
        events: DirectoryEvents,
    ) -> None:
        self._cache = cache
        self._events = events
        self._node = node
        self._discovery = links.discovery
        self._scheme = scheme
        self._views = views
        kinds = (Item.SUMMARY_0, Item.SUMMARY_1)[: scheme.chromosomes]
        self.guides = [Guide(index, upkeep) for index in range(len(kinds))]
        self._trees = [Holdings(node, g, kinds[g.index], self._on_doubled) for g in self.guides]
        self._own = node_pattern(node.id)
        self._neighbours: dict[int, Link] = {}  # By pattern.
        self._trails: Trails[Answer] = Trails(node)
        self._overheard = Overheard(node)
        self._passed: list[tuple[float, Link, Lookup]] = []
        self._held: dict[object, frozenset[int]] = {}
        self.hold(self, frozenset({self._own}))

    @property
    def synced(self) -> bool:
        return all(tree.synced for tree in self._trees)

    def hold(self, owner: object, patterns: frozenset[int]) -> None:
        """Answer for `patterns`, in place of those that `owner` gave before."""
        self._held[owner] = patterns
        for tree in self._trees:
            tree.hold(frozenset().union(*self._held.values()))

    def ask(
        self,
        pattern: int,
        attempt: int = 0,
        *,
        every: bool = False,
        answered: Callable[[Answer], None] | None = None,
        handshake: bytes = b"",
        dead_end: int = 0,
    ) -> None:
        """Send one look-up. Successive attempts take different guides."""
        view, node = self._views.current, self._node
        if view is None:
            return
        number = node.rng.getrandbits(64)
        guide = (pattern + attempt) % len(self._trees)
        node.counters["lookups"] += 1
        self._trails.lay(number, answered)
        insist = every or attempt > 0
        ours = node.id, view.tag, view.own
        self._pass(Lookup(number, pattern, guide, every, insist, *ours, handshake, dead_end), None)

    def follow_guides(self) -> None:
        for guide, tree in zip(self.guides, self._trees, strict=True):
            guide.follow()
            tree.follow_guide()

    def on_summary(self, link: Link, item: tuple[Any, ...]) -> None:
        self._tree(item[0] - Item.SUMMARY_0).hear_summary(link, item)

    def on_detained(self, _: Link, item: tuple[Any, ...]) -> None:
        self._detain(*fields(item, (int, int)))

    def _tree(self, guide: int) -> Holdings:
        if guide >= len(self._trees):
            raise WireError("no such guide")
        return self._trees[guide]

    def on_marks(self, link: Link, item: tuple[Any, ...]) -> None:
        guide, *change = fields(item, (int, bool, bytes, bytes))
        self._tree(guide).hear_marks(link, *change)

    def _on_doubled(self, marks: set[int]) -> None:
        """Two nodes may have one identity or name. A question for their mark makes each look."""
        for mark in sorted(marks)[:MAX_TWIN_CHECKS]:
            self.ask(mark << MARK_SHIFT, every=True)
            self._events.mark_doubled(mark)

    def link_changed(self, link: Link) -> None:
        pattern = node_pattern(link.neighbour.id)
        if link.ready and not link.suspect:
            self._neighbours[pattern] = link
        elif self._neighbours.get(pattern) is link:
            del self._neighbours[pattern]
        for tree in self._trees:
            tree.link_changed(link)
        if link.suspect or not link.ready:
            since = max(self._node.now - PASSED_FOR, link.keepalives.confirmed_until)
            lost = [one for when, way, one in self._passed if way is link and when >= since]
            self._passed = [entry for entry in self._passed if entry[1] is not link]
            for lookup in lost:
                self._turn(lookup)
                self._detain(lookup.number, lookup.pattern)

    def on_lookup(self, link: Link, item: tuple[Any, ...]) -> None:
        known = fields(item, (int, int, int, bool, bool, int, int, tuple))
        extras = optional_bytes(item, 1 + len(known)), optional(item, 2 + len(known))
        lookup = Lookup._make((*known, *extras))
        if lookup.guide >= len(self._trees):
            raise WireError("no such guide")
        held = lookup.pattern in self._trees[0].own
        if lookup.number not in self._trails:
            self._trails.lay(lookup.number, link)
            self._overhear(lookup)
            if held:
                self._answer(lookup, link)
            elif mark_of(lookup.pattern) == mark_of(self._own):
                self._events.asked_by_twin()
            elif lookup.pattern == mark_of(lookup.pattern) << MARK_SHIFT:
                self._events.mark_doubled(mark_of(lookup.pattern))
        if lookup.every or not held:
            self._pass(lookup, link)

    def recall(self, node_id: int) -> bool:
        """Put a node's address in the cache, if it has been overheard."""
        if heard := self._overheard.get(node_id):
            with contextlib.suppress(WireError):
                self._cache.learn(node_id, heard.tag, self._scheme.decode_address(heard.address))
                return True
        return False

    def _overhear(self, passing: Lookup | Answer) -> None:
        if self._overheard.note(passing.node, passing.tag, passing.address):
            self._events.address_overheard(passing.node)

    def _pass(self, lookup: Lookup, sender: Link | None) -> None:
        guide, children = self._way_down(lookup)
        if guide != lookup.guide:
            lookup = lookup._replace(guide=guide)
        if not self._trails.is_new(
            lookup.number << _VARIANT_BITS | lookup.guide << 1 | lookup.every
        ):
            return
        onward = [link for link in self._onward(lookup, children) if link is not sender]
        for link in onward:
            if lookup.insist and link.backlogged:
                self._node.counters["dropped_lookup_repeat"] += 1  # Repeats would choke it.
            elif link.ready:  # A suspect link may be only slow, and the only way.
                self._send(link, _item_for(link, Item.LOOKUP, lookup), insist=lookup.insist)
                self._node.counters["lookups_passed"] += 1
                self._passed.append((self._node.now, link, lookup))
        del self._passed[:-MAX_PASSED]
        if any(link.suspect or not link.ready for link in onward) or not (onward or lookup.every):
            self._turn(lookup)
        delayed = lookup.insist and any(link.meter.timeout > DETAINING_TIMEOUT for link in onward)
        if delayed or any(link.suspect and link.in_trees for link in onward):
            self._detain(lookup.number, lookup.pattern)

    def _way_down(self, lookup: Lookup) -> tuple[int, list[Link]]:
        """Return a guide, and the children that match in it. The way down either guide is a
        shortest path, but repeats keep to their own."""
        own = self._trees[lookup.guide]
        children = own.toward(lookup.pattern)
        if not (lookup.insist or any(map(own.is_sure, children))):
            for guide, tree in enumerate(self._trees):
                if tree is not own and any(map(tree.is_sure, found := tree.toward(lookup.pattern))):
                    return guide, found
        return lookup.guide, children

    def _detain(self, number: int, pattern: int) -> None:
        """Tell the asker that its question met a doubtful link, so that silence proves nothing."""
        if number in self._trails and self._trails.is_new((number,)):
            back = self._trails[number]
            if not isinstance(back, Link):
                self._events.lookup_detained(pattern)
            elif back.ready:
                self._send(back, pack(Item.DETAINED, number, pattern), insist=False)

    def _onward(self, lookup: Lookup, children: list[Link]) -> list[Link]:
        direct = self._neighbours.get(lookup.pattern)
        if direct and direct.meter.lossy:
            direct = None
        if direct and not lookup.every:
            return [direct]
        tree = self._trees[lookup.guide]
        climbs = lookup.every or not any(map(tree.is_sure, children))
        parent = tree.guide.parent if climbs else None
        return list(dict.fromkeys(filter(None, (*children, direct, parent))))

    def _turn(self, lookup: Lookup) -> None:
        self._node.counters["lookups_turned"] += not lookup.every
        for guide in range(len(self._trees)):
            self._pass(lookup._replace(guide=guide, every=True, insist=True), None)

    def _send(self, link: Link, item: bytes, *, insist: bool) -> None:
        """The asker can mend a loss, so on a clean link the acknowledgement is saved. Nothing
        queues for a stalled link, or for one whose acknowledgements take long."""
        slow = link.meter.rough_rtt_ms or link.state >= State.STALLED
        if slow or (link.clean and not insist):
            link.send_once(item)
            if slow or self._discovery.restless:  # Else the next attempt tests the link.
                link.keepalives.note_traffic()
        else:
            link.send(item)

    def _answer(self, lookup: Lookup, link: Link) -> None:
        node, views = self._node, self._views
        address = self._scheme.decode_address(lookup.address)
        if lookup.node == node.id:
            self._events.asked_by_twin()
        else:
            self._cache.learn(lookup.node, lookup.tag, address)
            self._events.lookup_answered(lookup.node)
            if lookup.dead_end:
                self._events.dead_end_reported(lookup.dead_end)
        # The asker's epoch has settled somewhere, so it may be used even if it has not here.
        newest = views.newest
        view = newest if newest and newest.tag == lookup.tag else views.current
        if view:
            first = lookup.handshake if lookup.pattern == self._own else b""
            reply = first and self._events.handshake_in_lookup(lookup.node, first)
            ours = node.id, node.boot, node.name, view.tag, view.own
            answer = Answer(lookup.number, lookup.insist, *ours, reply)
            self._send(link, _item_for(link, Item.ANSWER, answer), insist=lookup.insist)

    def on_answer(self, _: Link, item: tuple[Any, ...]) -> None:
        known = fields(item, (int, bool, int, int, str, int, tuple))
        answer = Answer._make((*known, optional_bytes(item, 1 + len(known))))
        if answer.number not in self._trails or len(answer.name) > MAX_NAME:
            return
        if not self._trails.is_new((answer.number, answer.node, answer.boot)):
            return  # Trails that were forgotten and laid again could lead in a circle.
        self._passed = [
            (when, link, lookup)
            for when, link, lookup in self._passed
            if lookup.every or lookup.number != answer.number
        ]
        back = self._trails[answer.number]
        if isinstance(back, Link):
            self._overhear(answer)
            if back.ready:
                self._send(back, _item_for(back, Item.ANSWER, answer), insist=answer.insist)
            return
        if answer.node != self._node.id:
            if answer.handshake:  # First, since the address lets the waiting packets go.
                self._events.handshake_in_answer(answer.node, answer.handshake)
            self._cache.learn(answer.node, answer.tag, self._scheme.decode_address(answer.address))
        if back:
            back(answer)
