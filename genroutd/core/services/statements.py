"""Spreading what is said of members: revocations, new certificates, claims and rotations.

A new statement goes to every neighbour at once. When a link opens, its ends compare a hash of each
page of their registers, and send the pages that differ. So a node that was off catches up.

A node that starts may have missed statements, or lost those that it stored. So it opens no session
until the neighbours that it hears have told it theirs. If it has none stored, it also waits for
those that it has yet to hear, on interfaces that have no link.
"""

from collections.abc import Iterable, Mapping
from math import inf
from typing import Any

from genroutd.core.base.identity import digest
from genroutd.core.base.outputs import MembersChanged
from genroutd.core.members.certificate import KEY_SIZE
from genroutd.core.members.register import as_statement
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Handler
from genroutd.core.services.service import Parts, Service
from genroutd.wire.control import fields, pack, unpack
from genroutd.wire.items import Item, Statement

# Revocations have pages and an item of their own, which release 0.2 knows too.
REVOCATION_PAGES, OTHER_PAGES = 32, 16
LONGEST_CATCHING_UP = 3.0  # So that no neighbour can keep a node waiting.
_HASH_SIZE = 16

_Pages = dict[bytes, list[bytes]]  # The statements on each, by its hash.


class Statements(Service):
    def __init__(self, parts: Parts) -> None:
        assert parts.roster
        self._roster = parts.roster
        self._node = parts.node
        self._links = parts.links
        self._first_link_at = inf
        # The hashes of the neighbours' pages; or None, once this node has caught up.
        self._heard: dict[Link, tuple[Any, ...]] | None = {}
        self._paged: tuple[object, _Pages, _Pages] = None, {}, {}
        self._upheavals = 0
        self._objection: str | None = None

    def add(self, statements: Iterable[bytes], now: float) -> None:
        """Raise `WireError` at one that is not this mesh's."""
        self._node.set_time(now)
        self._roster.learn(statements)

    def items(self) -> Mapping[int, Handler]:
        return {
            Item.REVOKED_PAGES: self._on_pages,
            Item.REVOKED: self._on_statement,
            Item.STATEMENT: self._on_statement,
        }

    def knows_statements(self) -> bool:
        if self._heard is not None:
            members = [link for link in self._links.ready if link.member]
            lonely = any(not interface.links for interface in self._links.discovery.up.values())
            expecting = self._links.opening or (self._roster.afresh and lonely)
            told = not expecting and all(map(self._has_told, members))
            if told or self._node.now >= self._first_link_at + LONGEST_CATCHING_UP:
                self._heard = None
        return self._heard is None

    def _has_told(self, link: Link) -> bool:
        """Whether we have all that is on its pages. Any that we lack, it sends as records."""
        theirs, ours = (self._heard or {}).get(link), [*self._pages()[0], *self._pages()[1]]
        return theirs is not None and (link.channel.synced or all(one in ours for one in theirs))

    def link_changed(self, link: Link) -> None:
        self._first_link_at = min(self._first_link_at, self._node.now)
        if link.ready and link.member and not link.channel.knows(Item.REVOKED_PAGES):
            link.send(pack(Item.REVOKED_PAGES, *map(list, self._pages())), Item.REVOKED_PAGES)

    def statement_added(self, statement: bytes, sender: object) -> None:
        register = self._roster.register
        for link in self._links.ready:
            if link.member and register.objection(register.newest(link.member)):
                link.send_once(_item(statement))  # So that its `doctor` can say why.
                link.exchanges.flush()
            elif link.member and link is not sender:
                _send(link, statement)

    def members_changed(self) -> None:
        roster, node = self._roster, self._node
        if self._upheavals != roster.register.upheavals:
            # What came before the new key was refused, and some of what we had has ended.
            self._upheavals = roster.register.upheavals
            for link in self._links.ready:
                link.channel.forget(Item.REVOKED_PAGES)
                self.link_changed(link)
        before, self._objection = self._objection, roster.objection(roster.own)
        if self._objection and self._objection != before:
            node.log("member", f"this node {self._objection}", warning=True)
        node.outputs.append(MembersChanged())

    def _pages(self) -> tuple[_Pages, _Pages]:
        register = self._roster.register
        if self._paged[0] != (edition := (register, register.edition)):
            revoked = {key: as_statement(one) for key, one in register.revocations.items()}
            others = {digest(one, _HASH_SIZE): one for one in register.statements()}
            self._paged = edition, _paged(revoked, REVOCATION_PAGES), _paged(others, OTHER_PAGES)
        return self._paged[1:]

    def _on_pages(self, link: Link, item: tuple[Any, ...]) -> None:
        lists = fields(item, (tuple,) * min(max(len(item) - 1, 1), 2))
        theirs = tuple(one for hashes in lists for one in hashes)
        if self._heard is not None and self._node.now < self._first_link_at + LONGEST_CATCHING_UP:
            self._heard[link] = theirs
        pages = (page for pages in self._pages()[: len(lists)] for page in pages.items())
        lacking = (one for name, page in pages if name not in theirs for one in page)
        for statement in sorted(lacking, key=_kind_of) if link.member else ():
            _send(link, statement)

    def _on_statement(self, link: Link, item: tuple[Any, ...]) -> None:
        (content,) = fields(item, (bytes,))
        statement = as_statement(content) if item[0] == Item.REVOKED else content
        self._roster.learn([statement], link, hearsay=not link.member)


def _paged(statements: Mapping[bytes, bytes], count: int) -> _Pages:
    keys: dict[int, list[bytes]] = {}
    for key in sorted(statements):
        keys.setdefault(key[0] % count, []).append(key)
    return {
        digest(bytes([number]) + b"".join(page), _HASH_SIZE): [statements[key] for key in page]
        for number, page in keys.items()
    }


def _kind_of(statement: bytes) -> int:
    kind: int = unpack(statement)[0]
    return kind


def _item(statement: bytes) -> bytes:
    if _kind_of(statement) == Statement.REVOCATION:
        return pack(Item.REVOKED, unpack(statement)[1])
    return pack(Item.STATEMENT, statement)


def _send(link: Link, statement: bytes) -> None:
    if link.channel.is_modern or _kind_of(statement) == Statement.REVOCATION:
        key = Item.STATEMENT, digest(statement, KEY_SIZE)
        link.send(_item(statement), key)
        link.channel.forget(key)
