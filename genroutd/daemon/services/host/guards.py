"""A private mesh fails closed: an `unreachable` route stands behind each of its routes into gen0.

These guards belong to no device, so they outlast gen0 and the process. A guard has nearly the last
metric, so that an operator's own route to the same prefix comes before it, while no wider route
does. The guard of a default route follows ours directly, since a host's own default route is the
very leak that it is there to stop. The routes that `Steering` plans are kept with them.
"""

import asyncio
import itertools
from collections.abc import Callable, Collection, Iterable

from genroutd.core.base.prefixes import Prefix, PrefixSet, node_networks, parse_prefix
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.linux.guard_routes import GuardRoute, read_guard_routes
from genroutd.daemon.linux.netlink import LOCAL_TABLE, MAIN_TABLE
from genroutd.daemon.linux.routes import Route
from genroutd.daemon.linux.rules import Rule
from genroutd.daemon.services.host import guard_file
from genroutd.daemon.services.host.steering import Steering
from genroutd.daemon.services.multicast import SITE_GROUPS
from genroutd.errors import GenroutdError

ROUTES_A_TURN = 32  # Then the loop runs, so that a long list cannot keep probes from their answers.
MAX_GUARDS = 8192  # Over twice the prefixes that a mesh can have at one time.
LAST_METRIC = 2**32 - 2  # babeld needs the very last for itself.
SAVING_GAP = 1.0


class Guards:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._private = daemon.config.membership is not None
        self._protocol = daemon.instance.guard_protocol
        self._present = read_guard_routes(self._protocol)
        self._missing: set[GuardRoute] = set()  # Someone else seems to have removed these.
        self._saved = guard_file.read(daemon.state)
        # A daemon that crashed may have set a guard, and not yet have saved it.
        steered = daemon.instance.outside_table, daemon.instance.exit_table
        standing = [g.prefix for g in self._present if not g.interface and g.table not in steered]
        self._taken = dict.fromkeys([*self._saved, *standing] if self._private else ())
        self._routed: Collection[Prefix] = ()
        self._anycast: frozenset[Prefix] = frozenset()  # This host's own, which go with gen0.
        self._displacing: set[Prefix] = set()
        self._due: asyncio.Handle | None = None
        self._saving: asyncio.TimerHandle | None = None
        self.steering = Steering(daemon, self._settle)
        self.mended: Callable[[str], object] = lambda _: None
        self.failure: str | None = None

    @property
    def taken(self) -> Collection[Prefix]:
        return self._taken.keys()

    @property
    def is_full(self) -> bool:
        return len(self._taken) >= MAX_GUARDS

    def describe(self) -> dict[Prefix, bool]:
        """Say of each guard whether it is at work, since the mesh has no route before it."""
        device = self._daemon.device
        return dict.fromkeys((*self._of_nodes(), *self._anycast), not device) | {
            prefix: prefix not in self._routed for prefix in self._standing()
        }

    def reload(self) -> None:
        """Forget what the config no longer takes from the mesh."""
        routes, of_nodes = self._daemon.router.prefixes.routes, self._of_nodes()
        # An address that this host no longer serves is now the other holders'.
        known = [*self._taken, *self._anycast]
        self._taken = {p: None for p in known if routes.accepts(p) and p not in of_nodes}
        self._anycast = routes.anycast if self._private else frozenset()

    def restore(self) -> None:
        """Set the guards before anything else is known, and remove none."""
        self._forget_own()
        for guard in self._guards() - self._present:
            self._set(guard, True)

    def take(self, prefix: Prefix) -> None:
        """Call it before the prefix is routed into the mesh."""
        if self._daemon.config.has_peers and not self.steering.ways.beats(
            prefix, self._daemon.config.route_place
        ):
            self._set(self.steering.ways.copy(prefix, self._daemon.instance.outside_table), True)
        if self._private and prefix not in self._taken:
            self._taken[prefix] = None
            self._set(self._guard_of(prefix), True)

    def lift(self, prefixes: Collection[Prefix]) -> list[Prefix]:
        """Forget these, or else all, of the prefixes that the mesh has no route to."""
        idle = [p for p in self._taken if p not in self._routed and (p in prefixes or not prefixes)]
        for prefix in idle:
            del self._taken[prefix]
        self._save()
        return idle

    def take_routes(self, routes: Iterable[Route]) -> None:
        seen = {GuardRoute.of(route) for route in routes if route.protocol == self._protocol}
        self._missing = self._present - seen
        self._present |= seen

    def review(self, routed: Collection[Prefix], network: Callable[[Prefix], object]) -> None:
        """`network` gives the host's own network that a prefix lies in. Its guard then rests."""
        self._routed = routed
        self._forget_own()
        idle = [prefix for prefix in self._taken if prefix not in routed]
        # The newest go, so that a member who keeps changing its prefixes cannot push out others'.
        for prefix in idle[::-1][: max(len(self._taken) - MAX_GUARDS, 0)]:
            del self._taken[prefix]
        self._displacing = {prefix for prefix in idle if network(prefix) not in (None, prefix)}
        self._settle()

    def stop(self) -> None:
        """A stop that was asked for gives the host its own default route back."""
        self.steering.stop()
        for handle in self._due, self._saving:
            if handle:
                handle.cancel()
        if self._daemon.stopping.is_set():
            self._taken = {prefix: None for prefix in self._taken if not prefix.is_default}
            for route in self._present - self._guards():
                self._set(route, False)
            self._set_rules([])
        self._save()

    def _forget_own(self) -> None:
        for prefix in self._taken.keys() & self._daemon.router.prefixes.routes.own:
            del self._taken[prefix]

    def _of_nodes(self) -> tuple[Prefix, ...]:
        settings = self._daemon.config.settings
        return node_networks(settings.prefix, settings.ipv4) if self._private else ()

    def _standing(self) -> set[Prefix]:
        return self._taken.keys() - self._displacing

    def _guard_of(self, prefix: Prefix) -> GuardRoute:
        config = self._daemon.config
        table, metric, _ = config.route_place
        # In the main table and with no `route_metric`, ours beats no route of the host's.
        follows = prefix.is_default and (config.route_metric or table != MAIN_TABLE)
        metric = metric + 1 if follows else max(metric + 1, LAST_METRIC)
        return GuardRoute(prefix, table, min(metric, LAST_METRIC + 1))

    def _guards(self) -> set[GuardRoute]:
        groups = map(parse_prefix, SITE_GROUPS if self._private else ())
        return {
            *(GuardRoute(p, MAIN_TABLE, LAST_METRIC) for p in (*self._of_nodes(), *self._anycast)),
            *(GuardRoute(group, LOCAL_TABLE, LAST_METRIC) for group in groups),
            *map(self._guard_of, self._standing()),
        }

    def _settle(self) -> None:
        guarded = PrefixSet(self._standing())
        self._daemon.router.prefixes.gateways.guard(guarded)
        settings = self._daemon.config.settings
        own = node_networks(settings.prefix, settings.ipv4)
        steered, rules = self.steering.plan(self._routed, guarded.prefixes, own)
        wanted = self._guards() | steered
        self._missing &= wanted
        if self._due:
            self._due.cancel()
        self.failure = None
        # What moves is added before it is removed, so that there is no gap.
        added = sorted(wanted - self._present | self._missing, key=lambda r: not r.interface)
        self._apply([*added, *(self._present - wanted)], wanted)
        self._set_rules(rules)
        if list(self._taken) != self._saved:
            loop = asyncio.get_running_loop()
            self._saving = self._saving or loop.call_later(SAVING_GAP, self._save)

    def _apply(self, changes: list[GuardRoute], wanted: set[GuardRoute]) -> None:
        self._due = None
        for route in itertools.islice(changes, ROUTES_A_TURN):
            if self._set(route, route in wanted) and route in self._missing and not route.interface:
                self.mended(f"the guard of {route.prefix} was gone")
            self._missing.discard(route)
        if rest := changes[ROUTES_A_TURN:]:
            self._due = asyncio.get_running_loop().call_soon(self._apply, rest, wanted)

    def _set(self, route: GuardRoute, present: bool) -> bool:
        try:
            changed = route.set(self._daemon.netlink, self._protocol, present)
        except OSError as error:
            self.failure = f"the kernel refuses the route for {route.prefix} ({error.strerror})"
            self._daemon.log.warning("guard", self.failure)
            return False
        (self._present.add if present else self._present.discard)(route)
        return changed

    def _set_rules(self, rules: list[Rule]) -> None:
        try:
            self.steering.set_rules(rules)
        except OSError as error:
            self.failure = f"the kernel refuses our routing rules ({error.strerror})"
            self._daemon.log.warning("guard", self.failure)

    def _save(self) -> None:
        self._saving, remembered = None, list(self._taken)
        try:
            if remembered != self._saved:
                guard_file.write(self._daemon.state, remembered)
                self._saved = remembered
        except GenroutdError as error:
            self.failure = f"they will not return after a reboot: {error}"
            self._daemon.log.warning("guard", f"guards: {self.failure}")
