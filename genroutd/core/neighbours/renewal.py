"""Renewing the keys of a link between members, by a new handshake over its reliable channel.

The link itself goes on as it is. The end that began the handshake sends under the new keys as soon
as it has them, and the other does once something has come under them. Each reads under both for a
while, so that nothing in flight is lost.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from genroutd.core.base.node import Node
from genroutd.core.neighbours.link import Link
from genroutd.wire import ForgedError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item

if TYPE_CHECKING:
    from genroutd.core.members.cipher import Cipher
    from genroutd.core.members.noise import Initiator
    from genroutd.core.members.roster import Met, Roster

RENEWED_AFTER = 3600.0
OVERLAP = 120.0  # Longer than a link lasts with no answer. A failed renewal is tried again then.
_USE = b"genroutd link renewal 1"
_FIRST, _SECOND = 1, 2


class Renewal:
    def __init__(self, node: Node, roster: "Roster", link: Link) -> None:
        self._node = node
        self._roster = roster
        self._link = link
        self._leads = link.cookie > link.their_cookie
        self._initiator: Initiator | None = None
        self._offered: Cipher | None = None
        self._former: Cipher | None = None
        self._timer = node.timer(self._on_timer)
        if self._leads:
            self._timer.at(node.now + RENEWED_AFTER)

    @property
    def spares(self) -> "Sequence[Cipher]":
        """The keys other than the link's present ones under which a datagram may come."""
        return [cipher for cipher in (self._offered, self._former) if cipher]

    def heard_under(self, cipher: "Cipher") -> None:
        if cipher is self._offered:
            self._switch(cipher)

    def stop(self) -> None:
        self._timer.stop()

    def on_item(self, item: tuple[Any, ...]) -> None:
        step, message = fields(item, (int, bytes))
        link, roster = self._link, self._roster
        if step == _FIRST and not self._leads:
            second, met = roster.respond(_USE, link.neighbour.id, message, b"", link.interface)
            self._offered = self._keys_of(met)
            link.send(pack(Item.RENEWAL, _SECOND, second), Item.RENEWAL)
        elif step == _SECOND and self._initiator:
            met = roster.finish(_USE, link.neighbour.id, self._initiator, message, link.interface)
            self._switch(self._keys_of(met))

    def _keys_of(self, met: "Met") -> "Cipher":
        if not self._link.member or met.certificate.key != self._link.member.key:
            raise ForgedError("a renewal by another key than the link's")
        return met.cipher

    def _switch(self, cipher: "Cipher") -> None:
        self._former, self._link.cipher = self._link.cipher, cipher
        self._initiator = self._offered = None
        self._node.counters["link_keys_renewed"] += 1
        self._timer.at(self._node.now + OVERLAP)

    def _on_timer(self) -> None:
        if self._former:
            self._former = None
            if self._leads:
                self._timer.at(self._node.now + RENEWED_AFTER - OVERLAP)
        else:
            self._initiator = self._roster.initiate(_USE, b"")
            self._link.send(pack(Item.RENEWAL, _FIRST, self._initiator.first), Item.RENEWAL)
            self._timer.at(self._node.now + OVERLAP)
