"""The announced prefixes that this node takes: those that its filters let through."""

from collections.abc import Callable, Iterable
from math import inf
from typing import TYPE_CHECKING

from genroutd.core.base.prefixes import Prefix, PrefixSet, objection, parse_prefix
from genroutd.core.services.gateways.announcements import PAGE_SIZE, PAGES, Announcements
from genroutd.core.services.gateways.proofs import Proofs
from genroutd.core.services.service import Parts

if TYPE_CHECKING:
    from genroutd.core.members.certificate import Certificate

# When a tree changes, a prefix may leave one branch a moment before it comes by another.
LINGER, LINGER_IN_EPOCHS = 1.2, 3.0
MAX_LINGERING = PAGES * PAGE_SIZE


class Routes:
    def __init__(
        self,
        parts: Parts,
        announcements: Announcements,
        proofs: Proofs,
        changed: Callable[[], None],
    ) -> None:
        self._changed = changed
        self._node = node = parts.node
        self._upkeep = parts.upkeep
        self._roster = parts.roster
        self._admission = parts.admission
        self.proofs = proofs
        self.ungranted: frozenset[Prefix] = frozenset()  # That the host would have us announce.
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
        """Say of each known prefix whether it is `own`, `taken`, `filtered` or `unproven`."""
        found = {
            prefix: ("taken" if self.proofs.is_proven(prefix) else "unproven")
            if taken
            else "filtered"
            for prefix, taken in self._taken.items()
        }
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
        if roster := self._roster:
            self.ungranted = frozenset(
                prefix
                for prefix in self.own
                if not roster.own.may_announce(prefix, roster.of_nodes)
            )
            self.own -= self.ungranted
        self._accepted = PrefixSet(map(parse_prefix, settings.accept_prefixes))
        self._denied = PrefixSet(map(parse_prefix, settings.deny_prefixes))
        self._taken = {prefix: self.accepts(prefix) for prefix in self._taken}
        self._prove(prefix for prefix in self._taken if not self.proofs.is_proven(prefix))
        if self.own != before:
            self._announcements.hold(self.own)
        self._admission.announce(self.own)
        self.rebuild(force=self.own != before)

    def rival_prefix(self, member: "Certificate", address: bytes) -> Prefix | None:
        """Of two members whose grants cover an address, it is the one's with the narrower grant,
        for as long as that one announces it. The other must announce the same prefix too."""
        prefix = next(self.table.matches(address), None)
        if prefix is None or prefix.is_default or self._roster is None:
            return None
        grant = member.narrowest_grant(Prefix.host(address))
        if prefix in self.own:
            return prefix if grant < self._roster.own.narrowest_grant(prefix) else None
        holders = self.proofs.holders(prefix)
        if member.node in holders or grant >= max(holders.values(), default=0):
            return None
        if member.may_announce(prefix, self._roster.of_nodes):
            self.proofs.recheck(prefix)  # It may be a holder whose answer was lost.
        return prefix

    def accepts(self, prefix: Prefix) -> bool:
        if objection(prefix, self._mesh) or self._denied.covers(prefix):
            return False
        if prefix.is_default:
            return self._node.settings.accept_default or bool(self._node.settings.exit)
        return not self._accepted.prefixes or self._accepted.covers(prefix)

    def exits(self) -> dict[str, list[Prefix]]:
        """Return the members that have proven a default route, by name."""
        found: dict[str, list[Prefix]] = {}
        for prefix in sorted(prefix for prefix in self._taken if prefix.is_default):
            for node_id in self.proofs.present(prefix):
                if member := self._roster and self._roster.certificate_of(node_id):
                    found.setdefault(member.name, []).append(prefix)
        return found

    def may_use(self, prefix: Prefix, node_id: int) -> bool:
        """With an exit chosen, no other stands in for it."""
        chosen = self._node.settings.exit
        if not (chosen and prefix.is_default):
            return True
        member = self._roster and self._roster.certificate_of(node_id)
        return bool(member and member.name.casefold() == chosen.casefold())

    def on_news(self, prefixes: list[Prefix]) -> None:
        least = LINGER if self._upkeep.repairing else LINGER_IN_EPOCHS
        until = self._node.now + max(least, 4 * self._upkeep.crossing_time)
        for prefix in prefixes:
            if prefix in self._announcements.counts:
                self._lingering.pop(prefix, None)
                self._taken[prefix] = self.accepts(prefix)
            elif len(self._lingering) < MAX_LINGERING:
                self._lingering[prefix] = until
                self._timer.by(until)
            else:
                self._forget(prefix)
        self._prove(prefixes)
        self.rebuild()

    def _prove(self, prefixes: Iterable[Prefix]) -> None:
        """Even one that we filter out needs its proof, since we pass it on to others."""
        counts = self._announcements.counts
        self.proofs.inquire(p for p in prefixes if p in counts and p not in self.own)

    def _forget(self, prefix: Prefix) -> None:
        del self._taken[prefix]
        self.proofs.forget(prefix)

    def _expire(self) -> None:
        for prefix, until in list(self._lingering.items()):
            if until <= self._node.now:
                del self._lingering[prefix]
                self._forget(prefix)
        self._timer.at(min(self._lingering.values(), default=inf))
        self.rebuild()

    def rebuild(self, *, force: bool = False) -> None:
        taken = (prefix for prefix, passes in self._taken.items() if passes)
        prefixes = self.own.union(filter(self.proofs.is_proven, taken))
        if force or prefixes != self.table.prefixes:
            self.table = PrefixSet(prefixes)
            self._admission.forget()
            self._changed()
