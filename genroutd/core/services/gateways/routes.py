"""The announced prefixes that this node takes: those that its filters let through."""

from collections.abc import Callable
from math import inf

from genroutd.core.base.node import Node
from genroutd.core.base.prefixes import Prefix, PrefixSet, objection, parse_prefix
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.services.gateways.announcements import PAGE_SIZE, PAGES, Announcements

# When a tree changes, a prefix may leave one branch a moment before it comes by another.
LINGER, LINGER_IN_EPOCHS = 1.2, 3.0
MAX_LINGERING = PAGES * PAGE_SIZE


class Routes:
    def __init__(
        self, node: Node, upkeep: Upkeep, announcements: Announcements, changed: Callable[[], None]
    ) -> None:
        self._changed = changed
        self._node = node
        self._upkeep = upkeep
        self._announcements = announcements
        self.own: frozenset[Prefix] = frozenset()
        self.anycast: frozenset[Prefix] = frozenset()  # Those of our own that are our addresses.
        self._reached: frozenset[Prefix] | None = None
        self.table = PrefixSet()  # Our own prefixes, and those taken.
        self._taken: dict[Prefix, bool] = {}  # Of every prefix that is known or lingers.
        self._lingering: dict[Prefix, float] = {}
        self._accepted = self._denied = PrefixSet()
        self._mesh = Prefix(node.prefix + bytes(8), 64)
        self._timer = node.timer(self._expire)

    def describe(self) -> dict[Prefix, str]:
        """Say of each known prefix whether it is `own`, `taken` or `filtered`."""
        found = {prefix: "taken" if taken else "filtered" for prefix, taken in self._taken.items()}
        return dict(sorted((found | dict.fromkeys(self.own, "own")).items()))

    def announce(self, prefixes: frozenset[Prefix]) -> None:
        """Announce these and not the setting's, since the host knows what it can reach."""
        if prefixes != self._reached:
            self._reached = prefixes
            self.configure()

    def configure(self) -> None:
        settings, before, reached = self._node.settings, self.own, self._reached
        self.anycast = frozenset(map(parse_prefix, settings.anycast))
        self.own = self.anycast.union(
            map(parse_prefix, settings.announce) if reached is None else reached
        )
        self._accepted = PrefixSet(map(parse_prefix, settings.accept_prefixes))
        self._denied = PrefixSet(map(parse_prefix, settings.deny_prefixes))
        self._taken = {prefix: self._passes(prefix) for prefix in self._taken}
        if self.own != before:
            self._announcements.hold(self.own)
        self._rebuild(force=self.own != before)

    def _passes(self, prefix: Prefix) -> bool:
        if objection(prefix, self._mesh) or self._denied.covers(prefix):
            return False
        if prefix.is_default:
            return self._node.settings.accept_default
        return not self._accepted.prefixes or self._accepted.covers(prefix)

    def on_news(self, prefixes: list[Prefix]) -> None:
        least = LINGER if self._upkeep.repairing else LINGER_IN_EPOCHS
        until = self._node.now + max(least, 4 * self._upkeep.crossing_time)
        for prefix in prefixes:
            if prefix in self._announcements.counts:
                self._lingering.pop(prefix, None)
                self._taken[prefix] = self._passes(prefix)
            elif len(self._lingering) < MAX_LINGERING:
                self._lingering[prefix] = until
                self._timer.by(until)
            else:
                del self._taken[prefix]
        self._rebuild()

    def _expire(self) -> None:
        for prefix, until in list(self._lingering.items()):
            if until <= self._node.now:
                del self._lingering[prefix], self._taken[prefix]
        self._timer.at(min(self._lingering.values(), default=inf))
        self._rebuild()

    def _rebuild(self, *, force: bool = False) -> None:
        prefixes = self.own.union(prefix for prefix, taken in self._taken.items() if taken)
        if force or prefixes != self.table.prefixes:
            self.table = PrefixSet(prefixes)
            self._changed()
