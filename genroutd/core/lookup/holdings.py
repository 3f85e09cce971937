"""Which patterns are held below each child in a guide tree, and telling that to the parent.

A node tells its parent the marks of its own patterns and its children's, and after that only what
has changed. Marks are exact, so a look-up goes down no branch in vain however large the mesh. When
a subtree moves, its old parent keeps its marks for a moment. They then arrive by the new branch
before they leave the old, and nothing changes above the node where the two meet.

Multicast groups have no bound in number, so they go in a summary of fixed size instead. So does the
news that a child has more marks than its parent keeps, and may therefore hold any pattern.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from typing import Any

from genroutd.core.base.node import Node
from genroutd.core.lookup.guides import Guide
from genroutd.core.lookup.summary import (
    EMPTY,
    EVERYTHING,
    Summary,
    decode_summary,
    mark_of,
    pack_marks,
    summarise,
    unpack_marks,
)
from genroutd.core.neighbours.link import Link
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item

GAP = 0.03
LINGER = 1.0  # A moving subtree's marks arrive by its new branch before they leave the old.
MARKS_AN_ITEM = 270
MAX_MARKS = 2**18  # Of all children together.

_NONE: frozenset[int] = frozenset()


class Holdings:
    def __init__(
        self,
        node: Node,
        guide: Guide,
        kind: int,
        doubled: Callable[[set[int]], None] | None = None,
    ) -> None:
        """`kind` is the item of summaries. With `doubled`, marks are kept exact, and it is
        told of those that have stayed in two places."""
        self._node = node
        self.guide = guide
        self._kind = kind
        self._doubled = doubled
        self.own: frozenset[int] = _NONE  # Patterns.
        self._marks: dict[Link, set[int]] = {}  # By child.
        self._summaries: dict[Link, Summary] = {}
        self._unlisted: set[Link] = set()  # Children with too many marks, who may have any.
        self._lingering: dict[Link, float] = {}  # Former parents and lost children, until when.
        self._parent: Link | None = None
        self._wanted: dict[Link, frozenset[int]] = {}  # What each parent, present or former,
        self._told: dict[Link, frozenset[int]] = {}  # should have and has.
        self._twice: set[int] = set()
        self._reported: set[int] = set()
        self._told_at = -inf
        self._timer = node.timer(self._tell)
        self._linger_timer = node.timer(self._end_lingering)
        self._twice_timer = node.timer(self._find_doubled)

    @property
    def synced(self) -> bool:
        return not self._timer.running

    def hold(self, patterns: frozenset[int]) -> None:
        self.own = patterns
        self._tell_soon()

    def toward(self, wanted: int) -> list[Link]:
        """Return the children below whom `wanted` may be. Their links may have failed."""
        mark = mark_of(wanted)
        found = [link for link, marks in self._marks.items() if mark in marks]
        for link, summary in self._summaries.items():
            if summary.holds(wanted) and link not in found:
                found.append(link)
        return found

    def is_sure(self, link: Link) -> bool:
        """Tell whether a match in a child's summary is more than likely."""
        return link not in self._summaries

    def link_changed(self, link: Link) -> None:
        if link in self._marks or link in self._summaries or link in self._told:
            if not link.ready:
                self._linger(link)
            self._tell_soon()

    def hear_summary(self, link: Link, item: tuple[Any, ...]) -> None:
        if link in self._unlisted:
            return
        summary = self._summaries[link] = decode_summary(*fields(item, (bool, bytes)))
        if summary == EMPTY:
            del self._summaries[link]
        self._tell_soon()

    def hear_marks(self, link: Link, afresh: bool, added: bytes, removed: bytes) -> None:
        if link in self._unlisted:
            if not afresh:
                return
            self._unlisted.remove(link)
            del self._summaries[link]
        marks = set() if afresh else self._marks.get(link, set())
        marks.difference_update(unpack_marks(removed))
        marks.update(unpack_marks(added))
        self._marks[link] = marks
        if not marks:
            del self._marks[link]
        if sum(map(len, self._marks.values())) > MAX_MARKS:
            self._unlist(max(self._marks, key=lambda child: len(self._marks[child])))
        self._tell_soon()

    def _unlist(self, child: Link) -> None:
        """Refusing further marks would let one node crowd out others', and make them unfindable."""
        self._node.counters["marks_over_limit"] += 1
        del self._marks[child]
        self._unlisted.add(child)
        self._summaries[child] = EVERYTHING

    def follow_guide(self) -> None:
        if self.guide.parent is not self._parent:
            self._tell_soon()

    def _tell_soon(self) -> None:
        self._timer.by(self._told_at + GAP)

    def _linger(self, link: Link) -> None:
        self._lingering[link] = self._node.now + LINGER
        self._linger_timer.by(self._lingering[link])

    def _end_lingering(self) -> None:
        for link, until in list(self._lingering.items()):
            if until > self._node.now:
                self._linger_timer.by(until)
                continue
            del self._lingering[link]
            if link.ready:
                self._offer(link, _NONE, [])
                continue
            for known in (self._marks, self._summaries, self._wanted, self._told):
                known.pop(link, None)
            self._unlisted.discard(link)
            self._tell_soon()

    def _tell(self) -> None:
        self._told_at, parent = self._node.now, self.guide.parent
        if self._parent and self._parent is not parent:
            self._linger(self._parent)
        self._parent = parent
        parts = self._parts()
        marks = _NONE.union(*parts)
        if self._twice:
            self._twice &= _in_two(parts)
        if self._doubled and (self._reported or len(marks) < sum(map(len, parts))):
            self._twice_timer.by(self._node.now + 1.5 * LINGER)
        if parent and parent.ready:
            self._lingering.pop(parent, None)
            self._offer(parent, marks, [s for w, s in self._summaries.items() if self._counts(w)])

    def _counts(self, child: Link) -> bool:
        return child is not self._parent and not child.given_up

    def _parts(self) -> list[set[int]]:
        below = [marks for link, marks in self._marks.items() if self._counts(link)]
        return [set(map(mark_of, self.own)), *below]

    def _offer(self, link: Link, marks: frozenset[int], summaries: list[Summary]) -> None:
        if self._doubled:
            self._wanted[link] = marks
            link.send(partial(self._changes, link), (Item.MARKS, self.guide.index))
        summary = summarise(_NONE if self._doubled else marks, summaries)
        if summary != EMPTY or link.channel.knows(self._kind):
            link.send(pack(self._kind, *summary), self._kind)

    def _changes(self, link: Link) -> bytes | None:
        wanted, told = self._wanted.get(link, _NONE), self._told.pop(link, _NONE)
        if not wanted:
            self._wanted.pop(link, None)
            return pack(Item.MARKS, self.guide.index, True, b"", b"") if told else None
        added = _some(wanted - told, MARKS_AN_ITEM)
        removed = _some(told - wanted, MARKS_AN_ITEM - len(added))
        self._told[link] = wanted
        if len(added) + len(removed) == MARKS_AN_ITEM:
            self._told[link] = told.union(added).difference(removed)
            link.send(partial(self._changes, link), (Item.MARKS, self.guide.index))
        if not (added or removed):
            return None
        return pack(Item.MARKS, self.guide.index, False, pack_marks(added), pack_marks(removed))

    def _find_doubled(self) -> None:
        """A moving subtree is in two places for a moment, so a mark must stay so for longer."""
        twice = _in_two(self._parts())
        lasting, self._twice = twice & self._twice, twice
        news, self._reported = lasting - self._reported, lasting
        if twice != lasting:
            self._twice_timer.by(self._node.now + 1.5 * LINGER)
        if news and self._doubled:
            self._doubled(news)


def _in_two(parts: Iterable[set[int]]) -> set[int]:
    seen: set[int] = set()
    twice: set[int] = set()
    for part in parts:
        twice |= seen & part
        seen |= part
    return twice


def _some(marks: Iterable[int], most: int) -> list[int]:
    return list(itertools.islice(marks, most))
