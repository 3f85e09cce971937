"""Look-ups: a question follows the summaries to whoever holds a pattern; answers retrace it.

A question climbs one guide tree until a child in either holds the pattern, and goes down. Where a
tree is broken or out of date, the node there *turns* it: it goes on along both guides, down every
branch that matches and up to the founder. That costs at most the depth of the two trees.
"""

import contextlib
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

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
from genroutd.core.neighbours.channel import SEALED_BATCH_BYTES
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.core.neighbours.liveness import State
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item
from genroutd.wire.lookups import Answer, Lookup, decode_answer, decode_lookup, encode

MAX_PASSED = 16
PASSED_FOR = 1.0  # A look-up is turned if its link becomes suspect within this time.
DETAINING_TIMEOUT = 1.0  # The asker learns of a link so slow only with the next census or epoch.
MAX_TWIN_CHECKS = 16
_VARIANT_BITS = 2  # Room for a guide and `every` beside a number.


class DirectoryEvents(Protocol):
    def handshake_in_lookup(self, asker: int, first: bytes) -> bytes: ...
    def handshake_in_answer(self, holder: int, reply: bytes) -> None: ...
    def packet_rode(self, source: int, packet: bytes) -> None: ...
    def packet_taken(self, holder: int) -> None: ...
    def carries_freely(self) -> bool: ...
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
        self._passed: deque[tuple[float, Link, Lookup]] = deque(maxlen=MAX_PASSED)
        self._owed: dict[int, tuple[Link, Answer]] = {}  # By asker.
        self._owed_timer = node.timer(self._send_owed)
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
        packet: bytes = b"",
    ) -> None:
        """Send one look-up. Successive attempts take different guides."""
        view, node = self._views.current, self._node
        if view is None or (node.aside and pattern != self._own):
            return
        number = node.rng.getrandbits(64)
        guide = (pattern + attempt) % len(self._trees)
        node.counters["lookups"] += 1
        self._trails.lay(number, answered)
        insist = every or attempt > 0
        ours, riding = (node.id, view.tag, view.own), (handshake, dead_end, packet)
        self._pass(Lookup(number, pattern, guide, every, insist, *ours, *riding), None)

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
        if link.ready and not (link.suspect or link.theirs.aside):
            self._neighbours[pattern] = link
        elif self._neighbours.get(pattern) is link:
            del self._neighbours[pattern]
        for tree in self._trees:
            tree.link_changed(link)
        if link.suspect or not link.ready:
            since = max(self._node.now - PASSED_FOR, link.keepalives.confirmed_until)
            lost = [one for when, way, one in self._passed if way is link and when >= since]
            self._passed = deque((one for one in self._passed if one[1] is not link), MAX_PASSED)
            for lookup in lost:
                self._turn(lookup)
                self._detain(lookup.number, lookup.pattern)
        if link.state == State.CLOSED:
            self._trails.forget(link)

    def on_lookup(self, link: Link, item: tuple[Any, ...]) -> None:
        lookup = decode_lookup(item)
        if lookup.guide >= len(self._trees):
            raise WireError("no such guide")
        node = self._node
        held = lookup.pattern in self._trees[0].own and (not node.aside or lookup.node == node.id)
        if lookup.number not in self._trails:
            self._trails.lay(lookup.number, link)
            if lookup.pattern != node_pattern(lookup.node):
                self._overhear(lookup)
            if held:
                self._answer(lookup, link)
            elif mark_of(lookup.pattern) == mark_of(self._own) and lookup.pattern != self._own:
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
        if not self._follow_guide(lookup, sender):
            self._turn(lookup)

    def _turn(self, lookup: Lookup) -> None:
        self._node.counters["lookups_turned"] += not lookup.every
        for guide in range(len(self._trees)):
            self._follow_guide(lookup._replace(guide=guide, every=True, insist=True), None)

    def _follow_guide(self, lookup: Lookup, sender: Link | None) -> bool:
        """Send a question on along one guide. Return False if that guide is broken here."""
        guide, children = self._way_down(lookup)
        if not self._trails.is_new(lookup.number << _VARIANT_BITS | guide << 1 | lookup.every):
            return True
        if guide != lookup.guide:
            lookup = lookup._replace(guide=guide)
        onward = [link for link in self._onward(lookup, children) if link is not sender]
        if lookup.packet and not self._may_carry_packet(lookup, sender, onward):
            lookup = lookup._replace(packet=b"")
        for link in onward:
            self._send_lookup(link, lookup)
        if not onward:
            return lookup.every  # Such a question ends at each leaf, and at the founder.
        return all(link.ready and not link.suspect for link in onward)

    def _may_carry_packet(self, lookup: Lookup, sender: Link | None, onward: list[Link]) -> bool:
        """A packet must get round no policy or firewall. Its source sends it if it is left here."""
        if lookup.every or len(onward) != 1 or onward[0].spare or not onward[0].working:
            return False
        return sender is None or (sender.ours.transit and self._events.carries_freely())

    def _send_lookup(self, link: Link, lookup: Lookup) -> None:
        if lookup.insist and link.backlogged:
            self._node.counters["dropped_lookup_repeat"] += 1  # Repeats would choke the link.
        elif link.ready:  # A suspect link may be only slow, and the only way.
            item = encode(lookup)
            if _overloads(link, item, lookup):
                item = encode(lookup._replace(handshake=b"", packet=b""))
            self._send(link, item, insist=lookup.insist)
            self._node.counters["lookups_passed"] += 1
            self._passed.append((self._node.now, link, lookup))
        slow = lookup.insist and link.meter.timeout > DETAINING_TIMEOUT
        if slow or (link.suspect and link.in_trees):
            self._detain(lookup.number, lookup.pattern)

    def _send_answer(self, link: Link, answer: Answer) -> None:
        item = encode(answer)
        if _overloads(link, item, answer):
            item = encode(answer._replace(handshake=b""))
        self._send(link, item, insist=answer.insist)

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
            for_us = lookup.pattern == self._own
            reply = b""
            if for_us and lookup.handshake:
                reply = self._events.handshake_in_lookup(lookup.node, lookup.handshake)
            took = int(for_us and bool(lookup.packet))
            ours = node.id, node.boot, node.name, view.tag, view.own
            answer = Answer(lookup.number, lookup.insist, *ours, reply, took)
            if lookup.node == node.id:
                answer = answer._replace(uptime_ms=1 + int(1000 * (node.now - node.started_at)))
            if took and lookup.node not in self._owed:
                self._owed[lookup.node] = link, answer
                self._owed_timer.by(node.now)
            else:
                self._send_answer(link, answer)
            if took:
                self._events.packet_rode(lookup.node, lookup.packet)

    def owes_answer(self, asker: int) -> bool:
        """An answer waits until the router next advances, in case the host replies at once."""
        return asker in self._owed

    def answer_with(self, asker: int, packet: bytes) -> bool:
        """Send the answer that is owed. Return whether the packet fits in it."""
        link, answer = self._owed.pop(asker)
        laden = answer._replace(packet=packet)
        fits = len(encode(laden)) <= SEALED_BATCH_BYTES
        self._send_answer(link, laden if fits else answer)
        return fits

    def _send_owed(self) -> None:
        while self._owed:
            self._send_answer(*self._owed.popitem()[1])

    def on_answer(self, _: Link, item: tuple[Any, ...]) -> None:
        answer = decode_answer(item)
        if answer.number not in self._trails:
            return
        if not self._trails.is_new(hash((answer.number, answer.node, answer.boot))):
            return  # Trails that were forgotten and laid again could lead in a circle.
        for passed in [one for one in self._passed if one[2].number == answer.number]:
            if not passed[2].every:
                self._passed.remove(passed)
        back = self._trails[answer.number]
        if isinstance(back, Link):
            if not answer.uptime_ms:
                self._overhear(answer)
            if back.ready:
                self._send_answer(back, answer)
            return
        if answer.node != self._node.id:
            # These come first, since the address lets the waiting packets go.
            if answer.took_packet:
                self._events.packet_taken(answer.node)
            if answer.handshake:
                self._events.handshake_in_answer(answer.node, answer.handshake)
            self._cache.learn(answer.node, answer.tag, self._scheme.decode_address(answer.address))
        if back:
            back(answer)
        if answer.packet:
            self._events.packet_rode(answer.node, answer.packet)


def _overloads(link: Link, item: bytes, message: Lookup | Answer) -> bool:
    """What rides along is left behind if it does not fit, or if repeats would fill a slow link."""
    return len(item) > link.channel.batch_bytes or bool(message.insist and link.meter.rough_rtt_ms)
