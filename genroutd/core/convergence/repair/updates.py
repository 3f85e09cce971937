"""The item TREES: what has changed in a node's chromosomes since it last told one neighbour."""

import functools
from collections.abc import Sequence
from typing import Any

from genroutd.core.addresses import chromosome
from genroutd.core.addresses.address import check_chromosome
from genroutd.core.base.node import Node
from genroutd.core.convergence.founders import RANK_SIZE
from genroutd.core.convergence.repair.tree import (
    BREAK_NUMBERS,
    GUIDES,
    MAX_CAUSES,
    Break,
    Offer,
    Tree,
)
from genroutd.core.neighbours.channel import BATCH_BYTES
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import MAX_PORTS, Links
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item

_PART_BYTES = RANK_SIZE + 12  # The most that an offer or a break takes beside its chromosome.
_OFFER, _NO_OFFER = (int, bytes, int, bytes), (int, type(None), int, bytes)


class Updates:
    """What one neighbour has been told. A founder's rank is sent only when it is another."""

    __slots__ = ("_causes", "_leaf", "_link", "_links", "_node", "_told", "_trees")

    def __init__(self, node: Node, links: Links, trees: Sequence[Tree], link: Link) -> None:
        self._node = node
        self._links = links
        self._trees = trees
        self._link = link
        self._told: list[Offer | None] = [None] * len(trees)
        self._causes: list[Sequence[Break]] = [()] * len(trees)
        self._leaf = False

    def send(self) -> None:
        self._link.send(self._compose, Item.TREES)

    def _compose(self) -> bytes | None:
        entries: list[tuple[Any, ...]] = []
        room, now = BATCH_BYTES, self._node.now
        for tree, told in zip(self._trees, self._told, strict=True):
            own, causes = tree.own, tree.causes
            if causes:
                known = self._causes[tree.index]
                causes = [one for one in causes if one not in known and now < one.until]
            if not causes and (own is told or own == told):
                continue
            if own:
                room -= _PART_BYTES + len(own.chromosome)
            for cause in causes:
                room -= _PART_BYTES + len(cause.chromosome)
            if room < 0 and entries:
                self.send()
                break
            entries.append(_entry(tree.index, own, told, causes))
            self._told[tree.index], self._causes[tree.index] = own, tree.causes
        # Other changes of degree only break ties, and are not worth a datagram.
        degree = len(self._links.ready)
        if not entries and self._leaf == (degree == 1):
            return None
        self._leaf = degree == 1
        self._node.counters["chromosomes_sent"] += len(entries)
        return pack(Item.TREES, degree, entries)


def _entry(
    index: int, own: Offer | None, told: Offer | None, causes: Sequence[Break]
) -> tuple[Any, ...]:
    last = told.founder if told else None
    entry: tuple[Any, ...] = (index, None, 0, b"")
    if own:
        entry = (index, own.chromosome, own.up_port, b"" if own.founder == last else own.founder)
    if causes:
        named = [(c.chromosome, c.number, b"" if c.founder == last else c.founder) for c in causes]
        entry += (named,)
    return entry


def hear_entry(trees: Sequence[Tree], link: Link, entry: Any) -> tuple[Tree, bool, bool]:
    """Apply one entry. Return its tree, whether it says that our own way there is broken, and
    whether its sender has become, or ceased to be, our child in a guide."""
    lacking = type(entry) is tuple and entry[1:2] == (None,)
    index, packed, up_port, founder = fields(entry, _NO_OFFER if lacking else _OFFER, 0)
    if index >= len(trees) or up_port >= MAX_PORTS:
        raise WireError("a chromosome out of range")
    tree = trees[index]
    last, doubted = tree.offers.get(link), False
    if tree.own and founder == tree.own.founder:
        founder = tree.own.founder  # One copy serves all the offers.
    offer = None if lacking else Offer(_founder(founder, last), packed, up_port, _depth(packed))
    for cause in entry[4][:MAX_CAUSES] if len(entry) > 4 and type(entry[4]) is tuple else ():
        broken, number, founder = fields(cause, (bytes, int, bytes), 0)
        check_chromosome(broken)
        doubted |= tree.hear_break(link, _founder(founder, last), broken, number % BREAK_NUMBERS)
    was_child = index < GUIDES and tree.is_child(link)
    tree.hear_offer(link, offer)
    return tree, doubted, index < GUIDES and tree.is_child(link) != was_child


@functools.lru_cache(maxsize=256)
def _depth(packed: bytes) -> int:
    check_chromosome(packed)
    return chromosome.depth(packed)


def _founder(named: bytes, last: Offer | None) -> bytes:
    if len(named) == RANK_SIZE:
        return named
    if named or last is None:
        raise WireError("a chromosome with no founder")
    return last.founder
