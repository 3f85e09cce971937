"""Spreading revocations: each is signed alone, and a node's list only grows.

A new one goes to every neighbour at once. When a link opens, its ends compare a hash of each page
of their lists, and send the pages that differ. So a node that was off catches up, and since lists
are only ever joined, an old one cannot undo anything.

A node that starts may have missed revocations, or lost those that it stored. So it opens no session
until the neighbours that it hears have told it theirs. If it has no stored list, it also waits for
those that it has yet to hear, on interfaces that have no link.
"""

from collections.abc import Iterable, Mapping
from math import inf
from typing import Any

from genroutd.core.base.identity import digest
from genroutd.core.base.outputs import RevocationsChanged
from genroutd.core.members.authority import MAX_REVOKED, read_revocation
from genroutd.core.members.certificate import KEY_SIZE
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Handler
from genroutd.core.services.service import Parts, Service
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item

PAGES = 32
LONGEST_CATCHING_UP = 3.0  # So that no neighbour can keep a node waiting.
_HASH_SIZE = 16


class Revocations(Service):
    def __init__(self, parts: Parts) -> None:
        assert parts.roster
        self._roster = parts.roster
        self._node = parts.node
        self._links = parts.links
        self.afresh = False  # Whether the host has found no stored list.
        self._first_link_at = inf
        # The hashes of the neighbours' pages; or None, once this node has caught up.
        self._heard: dict[Link, tuple[Any, ...]] | None = {}

    def add(self, statements: Iterable[bytes], now: float) -> None:
        """Raise `WireError` at one that this mesh's authority has not signed."""
        self._node.set_time(now)
        for statement in statements:
            self._take(statement, None)

    def items(self) -> Mapping[int, Handler]:
        return {Item.REVOKED_PAGES: self._on_pages, Item.REVOKED: self._on_revoked}

    def knows_revocations(self) -> bool:
        if self._heard is not None:
            members = [link for link in self._links.ready if link.member]
            lonely = any(not interface.links for interface in self._links.discovery.up.values())
            expecting = self._links.opening or (self.afresh and lonely)
            told = not expecting and all(map(self._has_told, members))
            if told or self._node.now >= self._first_link_at + LONGEST_CATCHING_UP:
                self._heard = None
        return self._heard is None

    def _has_told(self, link: Link) -> bool:
        """Whether we have all that is on its pages. Any that we lack, it sends as records."""
        theirs, ours = (self._heard or {}).get(link), self._hashes()
        return theirs is not None and (link.channel.synced or all(one in ours for one in theirs))

    def _hashes(self) -> list[bytes]:
        return [_hash(number, page) for number, page in self._pages().items()]

    def link_changed(self, link: Link) -> None:
        self._first_link_at = min(self._first_link_at, self._node.now)
        if link.ready and link.member and not link.channel.knows(Item.REVOKED_PAGES):
            link.send(pack(Item.REVOKED_PAGES, self._hashes()), Item.REVOKED_PAGES)

    def _pages(self) -> dict[int, list[bytes]]:
        pages: dict[int, list[bytes]] = {}
        for key in sorted(self._roster.revocations):
            pages.setdefault(key[0] % PAGES, []).append(key)
        return pages

    def _on_pages(self, link: Link, item: tuple[Any, ...]) -> None:
        (theirs,) = fields(item, (tuple,))
        if self._heard is not None and self._node.now < self._first_link_at + LONGEST_CATCHING_UP:
            self._heard[link] = theirs
        for number, page in self._pages().items() if link.member else ():
            for key in page if _hash(number, page) not in theirs else ():
                _send(link, self._roster.revocations[key])

    def _on_revoked(self, link: Link, item: tuple[Any, ...]) -> None:
        self._take(fields(item, (bytes,))[0], link)

    def _take(self, statement: bytes, sender: Link | None) -> None:
        roster, node = self._roster, self._node
        if statement[:KEY_SIZE] in roster.revocations:
            return
        key = read_revocation(roster.authority, statement)
        if len(roster.revocations) >= MAX_REVOKED:
            node.log("member", f"revocations past {MAX_REVOKED} are ignored", warning=True)
            return
        for link in self._links.ready:
            if link.member and link.member.key == key:
                link.send_once(pack(Item.REVOKED, statement))  # So that its `doctor` can say why.
                link.exchanges.flush()
            elif link.member and link is not sender:
                _send(link, statement)
        if key == roster.own.key:
            node.log("member", "this node has been revoked", warning=True)
        roster.revoke(statement)
        node.outputs.append(RevocationsChanged())


def _hash(number: int, page: list[bytes]) -> bytes:
    return digest(bytes([number]) + b"".join(page), _HASH_SIZE)


def _send(link: Link, statement: bytes) -> None:
    key = Item.REVOKED, statement[:KEY_SIZE]
    link.send(pack(Item.REVOKED, statement), key)
    link.channel.forget(key)
