"""Finding who holds a pattern, and what that node says of itself."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import inf

from genroutd.core.base.bounded import Cache
from genroutd.core.base.patterns import node_pattern
from genroutd.core.lookup.search import MAX_SEARCHES, Search
from genroutd.core.members.certificate import Certificate
from genroutd.core.services.names.claims import MAX_RIVALS, About, Claims, name_pattern
from genroutd.core.services.service import Parts
from genroutd.wire.lookups import Answer

MAX_KEPT = 1024
FOUND_FOR, MISSED_FOR = 10.0, 0.5
PATIENCE = 1.5  # Well under the 5 s after which a resolver gives up on us.


@dataclass(slots=True, eq=False)
class Found:
    holders: dict[int, str] = field(default_factory=dict)  # Each with its name.
    ipv4: bytes | None = None  # Of a holder, once it has said.
    done: bool = False
    expires: float = inf


class Finder:
    def __init__(self, parts: Parts, claims: Claims, progressed: Callable[[int, Found], None]):
        self._node = node = parts.node
        self._searches = parts.searches
        self._roster = parts.roster
        self._sessions = parts.sessions
        self._claims = claims
        self._progressed = progressed
        self._own = node_pattern(node.id)
        self._sought: dict[int, tuple[Found, Search]] = {}
        self._kept: Cache[int, Found] = Cache(MAX_KEPT)

    def find(self, wanted: int) -> Found | None:
        """Return what fills in as answers come, or None if too many are being looked for."""
        node = self._node
        claim = self._claims.by_pattern.get(wanted)
        if claim or wanted == self._own:
            holders = dict.fromkeys((node.id, *(claim.rivals if claim else ())), node.name)
            return Found(holders, self._claims.ipv4, done=True)
        if (found := self._kept.get(wanted)) and node.now < found.expires:
            return found
        if wanted not in self._sought:
            if len(self._sought) >= MAX_SEARCHES:
                return None
            found = Found()
            search = Search(
                self._searches,
                wanted,
                answered=partial(self._on_answer, wanted, found),
                attempt=partial(self._attempt, found),
                failed=partial(self._end, wanted),
                patience=PATIENCE,
            )
            self._sought[wanted] = found, search
        return self._sought[wanted][0]

    def on_about(self, source: int, about: About) -> None:
        for wanted, (found, _) in list(self._sought.items()):
            if source in found.holders and about.claims(wanted):
                found.ipv4 = about.ipv4
                if about.namesake and wanted == name_pattern(about.name):
                    found.holders[about.namesake] = about.name
                self._end(wanted)

    def _attempt(self, found: Found, search: Search) -> None:
        if found.holders:
            self._claims.tell(min(found.holders), asks=True)
        else:
            search.ask()

    def forget(self) -> None:
        self._kept.clear()

    def _on_answer(self, wanted: int, found: Found, answer: Answer) -> None:
        def allows(member: Certificate) -> bool:
            about = About(member.name, member.packed_ipv4, 0, asks=False)
            return wanted == node_pattern(member.node) or about.claims(wanted)

        if self._sessions:
            self._sessions.vouch(answer.node, allows, partial(self._vouched, wanted, found, answer))
        else:
            self._take(wanted, found, answer)

    def _vouched(self, wanted: int, found: Found, answer: Answer) -> None:
        """A certificate settles it. Without one, the node is yet to move over."""
        member = self._roster and self._roster.certificate_of(answer.node)
        if not member:
            self._take(wanted, found, answer)
        elif not found.done:
            found.holders, found.ipv4 = {member.node: member.name}, member.packed_ipv4
            self._end(wanted)

    def _take(self, wanted: int, found: Found, answer: Answer) -> None:
        """The round trip to the first holder also gives a second one time to answer."""
        first = not found.holders
        if len(found.holders) <= MAX_RIVALS:
            found.holders[answer.node] = answer.name
        if not found.done:
            if wanted == node_pattern(answer.node):
                self._end(wanted)
                return
            if first:
                self._claims.tell(answer.node, asks=True)
        self._progressed(wanted, found)

    def _end(self, wanted: int) -> None:
        found, search = self._sought.pop(wanted)
        search.stop()
        found.done = True
        found.expires = self._node.now + (FOUND_FOR if len(found.holders) == 1 else MISSED_FOR)
        self._kept.put(wanted, found)
        self._progressed(wanted, found)
