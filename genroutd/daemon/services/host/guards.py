"""A private mesh fails closed: an `unreachable` route stands behind each of its routes into gen0.

These guards belong to no device, so they outlast gen0 and the process. A guard has nearly the last
metric, so that an operator's own route to the same prefix comes before it, while no wider route
does. The guard of a default route follows ours directly, since a host's own default route is the
very leak that it is there to stop.
"""

import asyncio
import ipaddress
import itertools
from collections.abc import Callable, Collection, Iterable

from genroutd.core.base.prefixes import Prefix, PrefixSet, node_networks, parse_prefix
from genroutd.core.peers.tunnel import PEER
from genroutd.daemon.config.peer_address import parse_peer
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.linux.device import METRIC
from genroutd.daemon.linux.guard_routes import GuardRoute, read_guard_routes
from genroutd.daemon.linux.netlink import GUARD_PROTOCOL, LOCAL_TABLE, MAIN_TABLE, Place
from genroutd.daemon.linux.routes import Route
from genroutd.daemon.services.host import guard_file
from genroutd.daemon.services.host.bypasses import HostWays, bypasses, name_servers
from genroutd.daemon.services.multicast import SITE_GROUPS
from genroutd.errors import GenroutdError

ROUTES_A_TURN = 32  # Then the loop runs, so that a long list cannot keep probes from their answers.
MAX_GUARDS = 8192  # Over twice the prefixes that a mesh can have at one time.
MAX_CALLERS = 1024
LAST_METRIC = 2**32 - 2  # babeld needs the very last for itself.
SAVING_GAP = 1.0
DIALLING_POLL = 1.0


class Guards:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._private = daemon.config.membership is not None
        self._present = read_guard_routes()
        self._missing: set[GuardRoute] = set()  # Someone else seems to have removed these.
        self._saved = guard_file.read(daemon.state)
        # A daemon that crashed may have set a guard, and not yet have saved it.
        standing = [guard.prefix for guard in self._present if not guard.interface]
        self._taken = dict.fromkeys([*self._saved.prefixes, *standing] if self._private else ())
        self._callers = dict.fromkeys(caller.address for caller in self._saved.callers)
        self.peers: frozenset[bytes] = frozenset()
        self._name_servers: set[bytes] = set()
        self._routed: Collection[Prefix] = ()
        self._anycast: frozenset[Prefix] = frozenset()  # This host's own, which go with gen0.
        self._displacing: set[Prefix] = set()
        self._due: asyncio.Handle | None = None
        self._saving: asyncio.TimerHandle | None = None
        self._poll: asyncio.TimerHandle | None = None
        self.ways = HostWays()
        self.mended: Callable[[str], object] = lambda _: None
        self.failure: str | None = None

    @property
    def taken(self) -> Collection[Prefix]:
        return self._taken.keys()

    @property
    def is_full(self) -> bool:
        return len(self._taken) >= MAX_GUARDS

    @property
    def outside(self) -> set[bytes]:
        """The addresses that may need a bypass."""
        return {*self.peers, *self._name_servers, *self._callers}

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

    def keep_outside(self, peers: frozenset[bytes]) -> None:
        """A hub cannot answer a guarded address, so it remembers where its peers dial from."""
        self.peers = peers
        for tunnel in self._daemon.router.tunnels.by_interface.values():
            if tunnel.proven and not tunnel.listed:
                address = ipaddress.ip_address(tunnel.proven.ip).packed
                self._callers.pop(address, None)
                self._callers[address] = None
        self._callers = dict.fromkeys(list(self._callers)[-MAX_CALLERS:])

    def take_routes(self, routes: Iterable[Route]) -> None:
        seen = {GuardRoute.of(route) for route in routes if route.protocol == GUARD_PROTOCOL}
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
        for handle in self._due, self._saving, self._poll:
            if handle:
                handle.cancel()
        if self._daemon.stopping.is_set():
            self._taken = {prefix: None for prefix in self._taken if not prefix.is_default}
            for route in self._present - self._guards():
                self._set(route, False)
        self._save()

    def _forget_own(self) -> None:
        for prefix in self._taken.keys() & self._daemon.router.prefixes.routes.own:
            del self._taken[prefix]

    def _of_nodes(self) -> tuple[Prefix, ...]:
        settings = self._daemon.config.settings
        return node_networks(settings.prefix, settings.ipv4) if self._private else ()

    def _standing(self) -> set[Prefix]:
        return self._taken.keys() - self._displacing

    def _place(self) -> Place:
        config = self._daemon.config
        return Place(config.route_table, config.route_metric or METRIC)

    def _guard_of(self, prefix: Prefix) -> GuardRoute:
        config = self._daemon.config
        table, metric, _ = self._place()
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

    def _bypasses(self, guarded: PrefixSet) -> set[GuardRoute]:
        """While there is no exit, the name of a peer that we lack must be resolved outside."""
        daemon, place = self._daemon, self._place()
        tunnels = daemon.router.tunnels
        dead_exits = PrefixSet(
            p for p in guarded.prefixes if p.is_default and p not in self._routed
        )
        named = [peer for peer in daemon.config.peers if parse_peer(peer).is_name]
        self._name_servers = set()
        if dead_exits.prefixes and named:
            loop = asyncio.get_running_loop()
            self._poll = self._poll or loop.call_later(DIALLING_POLL, self._on_poll)
            dialled = (tunnels.by_interface.get(PEER + peer) for peer in named)
            if not all(tunnel and tunnels.link_of(tunnel) for tunnel in dialled):
                self._name_servers = {
                    server
                    for server in name_servers()
                    if next(guarded.matches(server), None) in dead_exits.prefixes
                }
        of_nodes = PrefixSet(self._of_nodes())
        outside = (address for address in self.outside if not any(of_nodes.matches(address)))
        return set(bypasses(outside, guarded, place, self.ways))

    def _on_poll(self) -> None:
        self._poll = None
        self._settle()

    def _settle(self) -> None:
        guarded = PrefixSet(self._standing())
        self._daemon.router.prefixes.gateways.guard(guarded)
        wanted = self._guards() | self._bypasses(guarded)
        self._missing &= wanted
        if self._due:
            self._due.cancel()
        self.failure = None
        # What moves is added before it is removed, so that there is no gap.
        added = sorted(wanted - self._present | self._missing, key=lambda r: not r.interface)
        self._apply([*added, *(self._present - wanted)], wanted)
        if self._to_remember() != self._saved:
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
            changed = route.set(self._daemon.netlink, present)
        except OSError as error:
            self.failure = f"the kernel refuses the route for {route.prefix} ({error.strerror})"
            self._daemon.log.warning("guard", self.failure)
            return False
        (self._present.add if present else self._present.discard)(route)
        return changed

    def _to_remember(self) -> guard_file.Remembered:
        guarded = PrefixSet(self._taken)
        callers = [Prefix.host(a) for a in sorted(self._callers) if any(guarded.matches(a))]
        return guard_file.Remembered(list(self._taken), callers)

    def _save(self) -> None:
        self._saving, remembered = None, self._to_remember()
        try:
            if remembered != self._saved:
                guard_file.write(self._daemon.state, *remembered)
                self._saved = remembered
        except GenroutdError as error:
            self.failure = f"they will not return after a reboot: {error}"
            self._daemon.log.warning("guard", f"guards: {self.failure}")
