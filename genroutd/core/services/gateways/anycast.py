"""Finding the nearest of the nodes that hold a prefix (section 3.1, point 7).

A prefix is looked up like a node, but all who hold it answer. Each answer has an address, so the
asker can tell which holder is nearest without sending anything more.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

from genroutd.core.base.prefixes import Prefix
from genroutd.core.base.timers import Timer
from genroutd.core.convergence.views import View
from genroutd.core.lookup.directory import Answer
from genroutd.core.services.estimate import estimate_distance
from genroutd.core.services.gateways.announcements import Announcements
from genroutd.core.services.gateways.proofs import MAX_HOLDERS
from genroutd.core.services.gateways.routes import Routes
from genroutd.core.services.service import Parts

ATTEMPTS = 3
TRUSTED_FOR = 30.0
ASK_AGAIN_AFTER = 1.0  # When some holder has not answered.


@dataclass(slots=True, eq=False)
class Holder:
    prefix: Prefix
    node: int
    distance: float = inf
    gone: bool = False
    echoes: bool = False  # Whether it returns the number in a check, which release 0.2 does not.


@dataclass(slots=True)
class Search:
    """What this node knows of one prefix's holders."""

    timer: Timer
    holders: dict[int, Holder] = field(default_factory=dict)
    nearest: Holder | None = None
    pending: bool = True  # `nearest` may be outdated, and answers are on their way.
    ask_at: float = -inf
    unsure_until: float = -inf
    attempt: int = 0
    answered: set[int] = field(default_factory=set)


class Anycast:
    """Nothing is asked until a packet needs it."""

    def __init__(
        self,
        parts: Parts,
        announcements: Announcements,
        routes: Routes,
        changed: Callable[[Prefix], None],
    ) -> None:
        """`changed` is given a prefix for which to call `search` again."""
        self._changed = changed
        self._parts = parts
        self._node = parts.node
        self._views = parts.views
        self._directory = parts.directory
        self._cache = parts.cache
        self._resolver = parts.resolver
        self._counts = announcements.counts
        self._routes = routes
        self._searches: dict[Prefix, Search] = {}
        self._held: frozenset[Prefix] = frozenset()

    def search(self, prefix: Prefix) -> Search:
        """Return what is known of a taken prefix, and ask again if that is due."""
        search = self._searches.get(prefix)
        if search is None:
            timer = self._node.timer(lambda: self._on_silence(prefix))
            search = self._searches[prefix] = Search(timer)
        if self._node.now >= search.ask_at:
            search.ask_at, search.attempt, search.answered = inf, 0, set()
            self._ask(prefix, search)
        return search

    def lose(self, holder: Holder) -> None:
        holder.gone = True
        if search := self._searches.get(holder.prefix):
            search.holders.pop(holder.node, holder).gone = True
            search.answered.discard(holder.node)
            search.ask_at = -inf
            self._choose(search)
        self._changed(holder.prefix)

    def lose_lapsed(self) -> None:
        roster = self._parts.roster
        for holder in [h for search in self._searches.values() for h in search.holders.values()]:
            if roster and roster.has_lapsed(holder.node):
                self.lose(holder)

    def _ask(self, prefix: Prefix, search: Search) -> None:
        answered = search.answered

        def take(node_id: int) -> None:
            if self._searches.get(prefix) is search and search.answered is answered:
                self._on_answer(prefix, search, node_id)

        def on_answer(answer: Answer) -> None:
            self._routes.proofs.vouch(prefix, answer.node, lambda: take(answer.node))

        self._directory.ask(prefix.pattern, search.attempt, every=True, answered=on_answer)
        search.attempt += 1
        search.timer.at(self._node.now + self._resolver.crossing_time)

    def _on_answer(self, prefix: Prefix, search: Search, node_id: int) -> None:
        now = self._node.now
        if node_id not in search.holders and len(search.holders) >= 2 * MAX_HOLDERS:
            del search.holders[max(search.holders.values(), key=lambda h: h.distance).node]
        holder = search.holders.setdefault(node_id, Holder(prefix, node_id))
        holder.distance = estimate_distance(self._views, self._cache, node_id)
        if len(search.answered) < 2 * MAX_HOLDERS:
            search.answered.add(node_id)
        if search.timer.running and len(search.answered) >= self._counts.get(prefix, 1):
            search.timer.stop()
            search.holders = {i: h for i, h in search.holders.items() if i in search.answered}
            search.pending, search.ask_at = False, now + TRUSTED_FOR
            if now < search.unsure_until:
                search.ask_at = search.unsure_until
            self._choose(search)
            self._changed(prefix)
        elif not search.pending and self._choose(search):
            self._changed(prefix)

    def _on_silence(self, prefix: Prefix) -> None:
        """Not all have answered. Go on with those who have, and with those known before."""
        search = self._searches[prefix]
        if search.attempt < ATTEMPTS:
            self._ask(prefix, search)
        else:
            search.ask_at = self._node.now + ASK_AGAIN_AFTER
        if search.holders or not search.timer.running:
            search.pending = False
            self._choose(search)
            self._changed(prefix)

    def _choose(self, search: Search) -> bool:
        """Return whether the nearest has changed. It stays in a tie."""
        before = search.nearest
        search.nearest = min(
            search.holders.values(),
            key=lambda h: (h.distance, h is not before, h.node ^ self._node.id),
            default=None,
        )
        return search.nearest is not before

    def on_settled(self, view: View) -> None:
        """Under repair addresses change too often to make packets wait for new distances."""
        if not view.living:
            self.outdate(list(self._searches))
            return
        for search in self._searches.values():
            if not search.timer.running:
                search.ask_at = min(search.ask_at, self._node.now + ASK_AGAIN_AFTER)

    def outdate(self, prefixes: list[Prefix]) -> None:
        now = self._node.now
        for prefix in prefixes:
            if search := self._searches.get(prefix):
                # Counts waver while trees are mended, and packets must not wait for every change.
                wavering = self._views.current is self._views.living and now < search.unsure_until
                search.unsure_until = now + ASK_AGAIN_AFTER
                if wavering and search.holders and prefix in self._counts:
                    search.ask_at = min(search.ask_at, search.unsure_until)
                    continue
                search.timer.stop()
                search.pending, search.ask_at = prefix in self._counts, -inf
                self._changed(prefix)

    def on_routes(self) -> None:
        routes = self._routes
        if routes.own != self._held:
            self._held = routes.own
            self._directory.hold(self, frozenset(prefix.pattern for prefix in routes.own))
        for prefix in list(self._searches):
            if prefix in routes.own or prefix not in routes.table.prefixes:
                search = self._searches.pop(prefix)
                search.timer.stop()
                for holder in search.holders.values():
                    holder.gone = True
                self._changed(prefix)
