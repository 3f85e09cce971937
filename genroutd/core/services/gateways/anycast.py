"""Finding the nearest of the nodes that hold a prefix (section 3.1, point 7).

A prefix is looked up like a node, but all who hold it answer. Each answer has an address, so the
asker can tell which holder is nearest without sending anything more.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import inf

from genroutd.core.base.prefixes import Prefix
from genroutd.core.convergence.views import View
from genroutd.core.lookup.search import Search
from genroutd.core.services.estimate import estimate_distance
from genroutd.core.services.gateways.announcements import Announcements
from genroutd.core.services.gateways.proofs import MAX_HOLDERS
from genroutd.core.services.gateways.routes import Routes
from genroutd.core.services.service import Parts
from genroutd.wire.lookups import Answer

PATIENCE = 0.75  # Packets wait meanwhile, and a shorter prefix may have a holder.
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
class Holders:
    """What this node knows of one prefix's holders."""

    search: Search | None = None
    by_node: dict[int, Holder] = field(default_factory=dict)
    nearest: Holder | None = None
    pending: bool = True  # `nearest` may be outdated, and answers are on their way.
    ask_at: float = -inf
    unsure_until: float = -inf
    answered: set[int] = field(default_factory=set)  # In the last search.

    def stop(self) -> None:
        if self.search:
            self.search.stop()


class Anycast:
    """Nothing is asked until a packet needs it."""

    def __init__(
        self,
        parts: Parts,
        announcements: Announcements,
        routes: Routes,
        changed: Callable[[Prefix], None],
    ) -> None:
        """`changed` is given a prefix for which to call `holders_of` again."""
        self._changed = changed
        self._parts = parts
        self._node = parts.node
        self._views = parts.views
        self._directory = parts.directory
        self._cache = parts.cache
        self._counts = announcements.counts
        self._routes = routes
        self._known: dict[Prefix, Holders] = {}
        self._held: frozenset[Prefix] = frozenset()
        self._exit = parts.node.settings.exit

    def holders_of(self, prefix: Prefix) -> Holders:
        """Return what is known of a taken prefix, and ask again if that is due."""
        known = self._known.setdefault(prefix, Holders())
        if self._node.now >= known.ask_at:
            known.stop()
            known.ask_at, known.answered = inf, set()
            known.search = Search(
                self._parts.searches,
                prefix.pattern,
                answered=partial(self._vouch, prefix, known, known.answered),
                attempt=partial(self._attempt, prefix, known),
                failed=partial(self._give_up, prefix, known),
                patience=PATIENCE,
            )
        return known

    def lose(self, holder: Holder) -> None:
        holder.gone = True
        if known := self._known.get(holder.prefix):
            known.by_node.pop(holder.node, holder).gone = True
            known.answered.discard(holder.node)
            known.ask_at = -inf
            self._choose(known)
        self._changed(holder.prefix)

    def lose_lapsed(self) -> None:
        for holder in [h for known in self._known.values() for h in known.by_node.values()]:
            if self._routes.proofs.has_lapsed(holder.prefix, holder.node):
                self.lose(holder)

    def _attempt(self, prefix: Prefix, known: Holders, search: Search) -> None:
        """If not all have answered, go on with those who have, and with those known before."""
        search.ask()
        if search.tries and known.by_node:
            self._decide(prefix, known)

    def _give_up(self, prefix: Prefix, known: Holders) -> None:
        known.ask_at = self._node.now + ASK_AGAIN_AFTER
        self._decide(prefix, known)

    def _decide(self, prefix: Prefix, known: Holders) -> None:
        known.pending = False
        self._choose(known)
        self._changed(prefix)

    def _vouch(self, prefix: Prefix, known: Holders, answered: set[int], answer: Answer) -> None:
        def take() -> None:
            if self._known.get(prefix) is known and known.answered is answered:
                self._on_answer(prefix, known, answer.node)

        self._routes.proofs.vouch(prefix, answer.node, take)

    def _on_answer(self, prefix: Prefix, known: Holders, node_id: int) -> None:
        now = self._node.now
        if node_id not in known.by_node and len(known.by_node) >= 2 * MAX_HOLDERS:
            del known.by_node[max(known.by_node.values(), key=lambda h: h.distance).node]
        if self._routes.may_use(prefix, node_id):
            holder = known.by_node.setdefault(node_id, Holder(prefix, node_id))
            holder.distance = estimate_distance(self._views, self._cache, node_id)
        if len(known.answered) < 2 * MAX_HOLDERS:
            known.answered.add(node_id)
        running = known.search and known.search.running
        if running and len(known.answered) >= self._counts.get(prefix, 1):
            known.stop()
            known.by_node = {i: h for i, h in known.by_node.items() if i in known.answered}
            known.ask_at = known.unsure_until if now < known.unsure_until else now + TRUSTED_FOR
            self._decide(prefix, known)
        elif not known.pending and self._choose(known):
            self._changed(prefix)

    def _choose(self, known: Holders) -> bool:
        """Return whether the nearest has changed. It stays in a tie."""
        before = known.nearest
        known.nearest = min(
            known.by_node.values(),
            key=lambda h: (h.distance, h is not before, h.node ^ self._node.id),
            default=None,
        )
        return known.nearest is not before

    def on_settled(self, view: View) -> None:
        """Under repair addresses change too often to make packets wait for new distances."""
        if not view.living:
            self.outdate(list(self._known))
            return
        for known in self._known.values():
            if not (known.search and known.search.running):
                known.ask_at = min(known.ask_at, self._node.now + ASK_AGAIN_AFTER)

    def outdate(self, prefixes: list[Prefix]) -> None:
        now = self._node.now
        for prefix in prefixes:
            if known := self._known.get(prefix):
                # Counts waver while trees are mended, and packets must not wait for every change.
                wavering = self._views.current is self._views.living and now < known.unsure_until
                known.unsure_until = now + ASK_AGAIN_AFTER
                if wavering and known.by_node and prefix in self._counts:
                    known.ask_at = min(known.ask_at, known.unsure_until)
                    continue
                known.stop()
                known.pending, known.ask_at = prefix in self._counts, -inf
                self._changed(prefix)

    def on_routes(self) -> None:
        routes = self._routes
        if routes.own != self._held:
            self._held = routes.own
            self._directory.hold(self, frozenset(prefix.pattern for prefix in routes.own))
        before, self._exit = self._exit, self._node.settings.exit
        for prefix in list(self._known):
            other_exit = prefix.is_default and self._exit != before
            if other_exit or prefix in routes.own or prefix not in routes.table.prefixes:
                known = self._known.pop(prefix)
                known.stop()
                for holder in known.by_node.values():
                    holder.gone = True
                self._changed(prefix)
