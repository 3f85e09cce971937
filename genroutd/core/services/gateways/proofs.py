"""In a private mesh, a prefix is taken only once a holder has shown that it was given it.

Announcements are counts with no names in them, so any member could add one. Each node therefore
looks a new prefix up, and reads the certificate of whoever answers. It does so again when the
count changes, since the true holder may have been the one that left.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from genroutd.core.base.prefixes import Prefix
from genroutd.core.base.timers import Timer
from genroutd.core.lookup.directory import Answer
from genroutd.core.members.certificate import Certificate
from genroutd.core.services.service import Parts

ATTEMPTS = 5  # Unanswered, before a prefix that was proven is so no longer.
LONGEST_WAIT = 30.0
GAP = 0.005  # Between first attempts, since a new node hears of every prefix at once.


@dataclass(slots=True)
class _Inquiry:
    timer: Timer
    attempt: int = 0


def vouch_for(parts: Parts, prefix: Prefix, node_id: int, then: Callable[[], None]) -> None:
    """Call `then` if the node may hold `prefix`."""

    def allows(certificate: Certificate) -> bool:
        return bool(parts.roster and certificate.may_announce(prefix, parts.roster.of_nodes))

    if parts.sessions is None:
        then()
    else:
        parts.sessions.vouch(node_id, allows, then)


class Proofs:
    def __init__(self, parts: Parts, changed: Callable[[], None]) -> None:
        self._parts = parts
        self._changed = changed
        self._holders: dict[Prefix, int] = {}
        self._inquiries: dict[Prefix, _Inquiry] = {}
        self._next_at = parts.node.now

    def is_proven(self, prefix: Prefix) -> bool:
        return self._parts.roster is None or prefix in self._holders

    def inquire(self, prefixes: Iterable[Prefix]) -> None:
        node = self._parts.node
        for prefix in prefixes if self._parts.roster else ():
            if prefix not in self._inquiries:
                self._inquiries[prefix] = _Inquiry(node.timer(partial(self._ask, prefix)))
            inquiry = self._inquiries[prefix]
            if inquiry.attempt or not inquiry.timer.running:
                self._next_at = max(self._next_at + GAP, node.now)
                inquiry.timer.by(self._next_at)
                inquiry.attempt = min(inquiry.attempt, ATTEMPTS - 2)

    def forget(self, prefix: Prefix) -> None:
        self._holders.pop(prefix, None)
        if inquiry := self._inquiries.pop(prefix, None):
            inquiry.timer.stop()

    def doubt_lapsed(self) -> None:
        roster = self._parts.roster
        lapsed = [
            p for p, node_id in self._holders.items() if roster and roster.has_lapsed(node_id)
        ]
        self.inquire(lapsed)

    def _ask(self, prefix: Prefix) -> None:
        parts, inquiry = self._parts, self._inquiries[prefix]
        if inquiry.attempt >= ATTEMPTS and prefix in self._holders:
            del self._holders[prefix]
            self._changed()
        answered = partial(self._on_answer, prefix)
        parts.directory.ask(prefix.pattern, inquiry.attempt, every=True, answered=answered)
        wait = parts.resolver.crossing_time * 1.5 ** min(inquiry.attempt, 16)
        inquiry.timer.at(parts.node.now + min(wait, LONGEST_WAIT))
        inquiry.attempt += 1

    def _on_answer(self, prefix: Prefix, answer: Answer) -> None:
        if prefix in self._inquiries:
            vouch_for(self._parts, prefix, answer.node, partial(self._prove, prefix, answer.node))

    def _prove(self, prefix: Prefix, node_id: int) -> None:
        if inquiry := self._inquiries.pop(prefix, None):
            inquiry.timer.stop()
            known, self._holders[prefix] = prefix in self._holders, node_id
            if not known:
                self._changed()
