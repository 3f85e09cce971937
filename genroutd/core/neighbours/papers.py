"""Statements between members that have no link, since one of them has been away.

It may have missed a rotation, or not have heard that an invitation was used in time. So a node that
refuses another shows its own papers, and asks for the other's. All are signed, so anyone may bring
them. They also tell the refused node why it is.
"""

from collections.abc import Callable, Hashable
from math import inf
from typing import TYPE_CHECKING

from genroutd.core.base.bounded import Cache, Rate
from genroutd.core.base.node import Node
from genroutd.wire import WireError
from genroutd.wire.control import encode_paper

if TYPE_CHECKING:
    from genroutd.core.members.roster import Roster

GAP = 1.0  # Between showings to one node.
SHOWINGS_A_SECOND, SHOWINGS_AT_ONCE = 10, 64
MORE_PAGES = 6  # Drawn anew each time, so that a long list gets across too.

Send = Callable[[bytes], None]


class Papers:
    def __init__(self, node: Node, roster: "Roster | None") -> None:
        self._node, self._roster = node, roster
        self._shown_at: Cache[Hashable, float] = Cache(SHOWINGS_AT_ONCE)
        self._rate = Rate(SHOWINGS_A_SECOND, SHOWINGS_AT_ONCE)

    def on_refusal(self, to: Hashable, send: Send, error: WireError) -> None:
        refused = getattr(error, "certificate", None)
        grounds = self._roster.register.grounds_against(refused) if self._roster and refused else []
        self._show(to, send, [*grounds, b""])

    def on_request(self, to: Hashable, send: Send) -> None:
        self._show(to, send, [])

    def take(self, statement: bytes, payer: Hashable) -> None:
        try:
            if self._roster:
                self._roster.pay(b"papers", payer)
                self._roster.learn([statement], hearsay=True)
        except WireError as error:
            self._node.counters[error.counter] += 1

    def _show(self, to: Hashable, send: Send, more: list[bytes]) -> None:
        node, roster = self._node, self._roster
        if roster is None or node.now < self._shown_at.get(to, -inf) + GAP:
            return
        if self._rate.allows(node.now):
            self._shown_at.put(to, node.now)
            pages = roster.register.pages()
            pages = node.rng.sample(pages, min(len(pages), MORE_PAGES))
            for statement in dict.fromkeys([*roster.register.proof_of(roster.own), *pages, *more]):
                send(encode_paper(statement))
