"""The routing rules, and the two tables to which they lead: the exit's, and the outside one.

As with wg-quick, all that has no narrower route in the main table goes to the exit's table, unless
it bears our mark. That leaves the host's own default route alone, wherever it moves.
"""

import asyncio
import ipaddress
from collections.abc import Callable, Collection, Iterator

from genroutd.core.base.prefixes import SHORTEST_ORDINARY, Prefix, parse_prefix
from genroutd.core.neighbours.link import Link
from genroutd.core.peers.tunnel import PEER
from genroutd.daemon.config.peer_address import parse_peer
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.linux.guard_routes import GuardRoute
from genroutd.daemon.linux.instance import MARK
from genroutd.daemon.linux.netlink import MAIN_TABLE
from genroutd.daemon.linux.routes import LOCAL, LOOPBACK_INDEX, Route
from genroutd.daemon.linux.rules import LAST_BEFORE_MAIN, Rule, set_rules
from genroutd.daemon.services.host.outside import HostWays, name_servers

EVERYWHERE = parse_prefix("0.0.0.0/0"), parse_prefix("::/0")
BEFORE_OPERATORS = 103  # The priority that beats a rule to the operator's own `route_table`.
POLL = 1.0
_INTO_MESH, _GUARD = 1, 2  # Metrics in the exit's table.


class Steering:
    def __init__(self, daemon: Daemon, review: Callable[[], None]) -> None:
        """`review` is called while something is awaited of which no event tells."""
        self._daemon, self._review = daemon, review
        self.ways = HostWays()
        self.peers: frozenset[bytes] = frozenset()
        self.name_servers: set[bytes] = set()
        self._addresses: list[Route] = []
        self._poll: asyncio.TimerHandle | None = None
        self._rules: list[Rule] | None = None

    def take_routes(self, routes: list[Route]) -> None:
        """`routes` are those that work, and do not lead into the mesh."""
        self.ways, self._rules = HostWays(routes), None
        self._addresses = [r for r in routes if r.kind == LOCAL and r.interface != LOOPBACK_INDEX]

    def plan(
        self, routed: Collection[Prefix], guarded: Collection[Prefix], own: Collection[Prefix]
    ) -> tuple[set[GuardRoute], list[Rule]]:
        """`own` are the prefixes that lead to gen0 whatever is announced."""
        config, instance = self._daemon.config, self._daemon.instance
        early = config.route_table != MAIN_TABLE
        priority, table = BEFORE_OPERATORS if early else LAST_BEFORE_MAIN, instance.outside_table
        rules = [Rule(len(a), priority, table, source=a) for a in self._behind_gateways()]
        if config.peers or config.accept_peers or config.uplink_check:
            rules += [Rule(size, priority, table, MARK) for size in (4, 16)]
        taken = {*routed, *guarded, *own} if rules else ()
        routes = set(self.ways.copies(taken, config.route_place, table))
        exits = self._exits(guarded)
        for size in sorted({len(prefix.address) for prefix in exits}):
            rules.append(Rule(size, LAST_BEFORE_MAIN, MAIN_TABLE, suppressed=SHORTEST_ORDINARY - 1))
            rules.append(Rule(size, LAST_BEFORE_MAIN, instance.exit_table, MARK, inverted=True))
        routes.update(self._exit_routes(exits, routed))
        dead = [p for p in {*exits, *guarded} if p.is_default and p not in routed]
        return routes.union(self._ways_to_name_servers(dead)), rules

    def set_rules(self, rules: list[Rule]) -> None:
        """Raises OSError. The kernel is asked again after each survey, for others remove rules."""
        if rules != self._rules:
            set_rules(self._daemon.instance.guard_protocol, rules)
            self._rules = rules

    def stop(self) -> None:
        if self._poll:
            self._poll.cancel()

    def _exits(self, guarded: Collection[Prefix]) -> set[Prefix]:
        """An exit for one version of IP must not leave the other to leak."""
        config = self._daemon.config
        taken = {prefix for prefix in guarded if prefix.is_default}
        if not (config.takes_exit and (taken or config.settings.exit)):
            return set()
        served = {*map(parse_prefix, config.settings.announce), *self._own_prefixes()}
        sizes = {len(prefix.address) for prefix in served if prefix.is_default}
        return taken.union(prefix for prefix in EVERYWHERE if len(prefix.address) not in sizes)

    def _own_prefixes(self) -> frozenset[Prefix]:
        return self._daemon.router.prefixes.routes.own

    def _exit_routes(self, exits: set[Prefix], routed: Collection[Prefix]) -> Iterator[GuardRoute]:
        device, table = self._daemon.device, self._daemon.instance.exit_table
        for prefix in exits:
            yield GuardRoute(prefix, table, _GUARD)
            if device and prefix in routed:
                yield GuardRoute(prefix, table, _INTO_MESH, device.index)

    def _ways_to_name_servers(self, dead_exits: list[Prefix]) -> Iterator[GuardRoute]:
        """While there is no exit, the name of a peer that we lack must be resolved outside."""
        daemon, self.name_servers = self._daemon, set()
        named = [peer for peer in daemon.config.peers if parse_peer(peer).is_name]
        if not (dead_exits and named):
            return
        self._poll_again()
        linked = {
            link.interface.partition("/")[0] for link in daemon.router.links.ready if link.in_trees
        }
        if linked.issuperset(PEER + peer for peer in named):
            return
        gateways = daemon.router.prefixes.gateways
        for server in name_servers():
            guard = gateways.guard_of(server)
            if any(p.holds(server) for p in dead_exits) and (guard is None or guard.is_default):
                self.name_servers.add(server)
                if self.ways.to(server):
                    yield self.ways.copy(Prefix.host(server), daemon.config.route_table)

    def _behind_gateways(self) -> list[bytes]:
        """Return our addresses on a LAN that another member announces. The mesh would drop what
        comes from them, so that must go by the LAN's gateway, as it did before we joined.

        Another network may have the same numbers, so the gateway must be a neighbour on this one.
        """
        router, found, gateways = self._daemon.router, [], set[int]()
        routes = router.prefixes.routes
        for local in self._addresses if router.roster else ():
            prefixes = [p for p in routes.table.matches(local.prefix.address) if not p.is_default]
            if prefixes and routes.own.isdisjoint(prefixes):
                holders = routes.proofs.holders(prefixes[0])
                gateways.update(holders)
                links = (link for holder in holders for link in router.views.links_to(holder))
                if any(self._is_on(link, local.interface, prefixes[0]) for link in links):
                    found.append(local.prefix.address)
        router.direct.keep(gateways, self._daemon.now())
        if gateways:
            self._poll_again()
        return sorted(found)

    def _is_on(self, link: Link, interface: int, network: Prefix) -> bool:
        tunnel = self._daemon.router.tunnels.by_interface.get(link.interface)
        if tunnel and tunnel.remote:
            return network.holds(ipaddress.ip_address(tunnel.remote.ip).packed)
        return self._daemon.link_local.index_of(link.interface) == interface

    def _poll_again(self) -> None:
        self._poll = self._poll or asyncio.get_running_loop().call_later(POLL, self._on_poll)

    def _on_poll(self) -> None:
        self._poll = None
        self._review()
        self._daemon.pump()
