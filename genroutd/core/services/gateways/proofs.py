"""In a private mesh, a prefix is taken only once a holder has shown that it was given it.

Announcements are counts with no names in them, so any member could add one. Each node therefore
looks a new prefix up, and reads the certificate of whoever answers. It does so again when the
count changes, since the true holder may have been the one that left.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import inf
from typing import TYPE_CHECKING

from genroutd.core.base.bounded import Cache, Rate
from genroutd.core.base.prefixes import Prefix
from genroutd.core.lookup.search import PATIENCE, Search
from genroutd.core.services.service import Parts
from genroutd.wire.lookups import Answer

if TYPE_CHECKING:
    from genroutd.core.members.certificate import Certificate

GAP = 0.005  # Between the starts of searches, since a new node hears of every prefix at once.
MAX_HOLDERS = 255
RECHECKS_A_SECOND = 10


class Proofs:
    def __init__(self, parts: Parts, changed: Callable[[Prefix], None]) -> None:
        """`changed` is given a prefix that has become proven, or has ceased to be."""
        self._parts = parts
        self._changed = changed
        self._holders: dict[Prefix, Cache[int, int]] = {}
        self._present: dict[Prefix, set[int]] = {}
        self._inquiries: dict[Prefix, Search] = {}
        self._last_start = -inf
        self._rechecks = Rate(RECHECKS_A_SECOND, RECHECKS_A_SECOND)

    def is_proven(self, prefix: Prefix) -> bool:
        return self._parts.roster is None or prefix in self._holders

    def holders(self, prefix: Prefix) -> Mapping[int, int]:
        """Return those that have proven it, each with the length of the grant that let it."""
        return self._holders.get(prefix, {})

    def present(self, prefix: Prefix) -> set[int]:
        """Return those of them that have answered since the number of holders last changed."""
        return self._present.get(prefix, set()).intersection(self.holders(prefix))

    def inquire(self, prefixes: Iterable[Prefix]) -> None:
        for prefix in prefixes if self._parts.roster else ():
            running = self._inquiries.get(prefix)
            # A new holder must not have to wait for the slow tries of an old search.
            if running is None or (running.tries and prefix not in self._holders):
                self._end_inquiry(prefix)
                self._begin(prefix)

    def recheck(self, prefix: Prefix) -> None:
        if prefix not in self._inquiries and self._rechecks.allows(self._parts.node.now):
            self.inquire([prefix])

    def forget(self, prefix: Prefix) -> None:
        self._holders.pop(prefix, None)
        self._present.pop(prefix, None)
        self._end_inquiry(prefix)

    def has_lapsed(self, prefix: Prefix, node_id: int) -> bool:
        """Whether a holder is known to have lost its membership, or its right to the prefix."""
        roster = self._parts.roster
        if not (roster and roster.has_met(node_id)):
            return False
        member = roster.certificate_of(node_id)
        return not (member and member.may_announce(prefix, roster.of_nodes))

    def doubt_lapsed(self) -> None:
        for prefix, holders in self._holders.items():
            for node_id in [one for one in holders if self.has_lapsed(prefix, one)]:
                del holders[node_id]
                self.inquire([prefix])

    def vouch(self, prefix: Prefix, node_id: int, then: Callable[[], None]) -> None:
        """Call `then` if the node may hold `prefix`."""
        roster, sessions = self._parts.roster, self._parts.sessions

        def allows(certificate: "Certificate") -> bool:
            return bool(roster and certificate.may_announce(prefix, roster.of_nodes))

        def take() -> None:
            self._prove(prefix, node_id)
            then()

        if sessions is None:
            then()
        else:
            sessions.vouch(node_id, allows, take)

    def _begin(self, prefix: Prefix) -> None:
        """A proven prefix gets the usual patience. Any other is sought while it is announced."""
        now = self._parts.node.now
        self._present[prefix] = set()
        self._last_start = max(now, self._last_start + GAP)
        self._inquiries[prefix] = Search(
            self._parts.searches,
            prefix.pattern,
            answered=partial(self._on_answer, prefix),
            failed=partial(self._disprove, prefix),
            patience=PATIENCE if prefix in self._holders else inf,
            delay=self._last_start - now,
        )

    def _disprove(self, prefix: Prefix) -> None:
        del self._holders[prefix]
        self._begin(prefix)
        self._changed(prefix)

    def _on_answer(self, prefix: Prefix, answer: Answer) -> None:
        if prefix in self._inquiries or prefix in self._holders:
            self.vouch(prefix, answer.node, lambda: None)

    def _prove(self, prefix: Prefix, node_id: int) -> None:
        known, roster = prefix in self._holders, self._parts.roster
        if not (known or prefix in self._inquiries):
            return
        self._end_inquiry(prefix)
        holders = self._holders.setdefault(prefix, Cache(MAX_HOLDERS))
        member = roster.certificate_of(node_id) if roster else None
        grant = member.narrowest_grant(prefix) if member else 0
        self._present[prefix] = {*self.present(prefix), node_id}
        if holders.get(node_id) != grant:
            holders.put(node_id, grant)
            self._parts.admission.forget()
        if not known:
            self._changed(prefix)

    def _end_inquiry(self, prefix: Prefix) -> None:
        if inquiry := self._inquiries.pop(prefix, None):
            inquiry.stop()
