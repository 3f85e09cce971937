"""The mesh's prefixes as the kernel sees them: routes into gen0, and anycast addresses on it.

A prefix gets no route where that would take something from the host: one of its own networks, or a
route of its own to the same prefix.
"""

import asyncio
import itertools
from collections.abc import Callable, Collection, Mapping

from genroutd.core.base.prefixes import Prefix, PrefixSet, node_networks, parse_prefix
from genroutd.daemon.config.route_rules import PROTOCOLS
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.linux.device import Device
from genroutd.daemon.linux.instance import device_indexes
from genroutd.daemon.linux.netlink import MAIN_TABLE, METRIC, PROTOCOL, Place
from genroutd.daemon.linux.routes import LOCAL, UNICAST, Route
from genroutd.daemon.linux.tun import MAX_SEGMENTS
from genroutd.daemon.services.host.guards import ROUTES_A_TURN, Guards
from genroutd.errors import GenroutdError

RETRY_AFTER = 1.0  # The kernel refuses routes while someone has gen0 down.
# Hosts behind a gateway send bursts of 64 KB, and the kernel cuts up one that gen0 cannot take. A
# burst that the kernel wraps need not fit one call either.
WHOLE_BURST = 64
# Another router's routes are not the host's own. They may be ours, come back by a second border.
_HOST_PROTOCOLS = {PROTOCOLS[name] for name in ("kernel", "boot", "static", "ra", "dhcp")}


class Installer:
    def __init__(self, daemon: Daemon, guards: Guards, surveyed: Callable[[Prefix], bool]) -> None:
        """`surveyed` tells whether the host's own routes to a prefix are known yet."""
        self._daemon = daemon
        self._guards = guards
        self._surveyed = surveyed
        self.changed: Callable[[], None] = lambda: None
        self._prefixes = daemon.router.prefixes
        self._addresses: set[Prefix] = set()
        self._routed: set[Prefix] = set()
        self._place = Place(MAIN_TABLE, METRIC)
        self._moving: set[Prefix] = set()  # Routed, but in a former table or at a former metric.
        self._unexported: set[Prefix] = set()
        self._networks = PrefixSet()
        self._invited: list[Prefix] = []
        self._outranked: set[Prefix] = set()  # The host's routes that ours would beat.
        self._of_other_meshes: set[Prefix] = set()
        self._kept_out: Mapping[Prefix, str] = {}
        self._failed: dict[Prefix, str] = {}
        self.withheld: dict[Prefix, str] = {}
        self.refused: set[Prefix] = set()  # By the kernel.
        self._due: asyncio.Handle | None = None
        self._retry: asyncio.TimerHandle | None = None

    @property
    def routed(self) -> Collection[Prefix]:
        return self._routed

    def keep_from_other_routers(self, prefixes: Collection[Prefix]) -> None:
        self._moving |= self._unexported.symmetric_difference(prefixes) & self._routed
        self._unexported = set(prefixes)

    def displaced_network(self, prefix: Prefix) -> Prefix | None:
        """Return the host's own network that a route to `prefix` would take the place of."""
        for network in self._networks.matches(prefix.address):
            invited = any(network.covers(p) and p.covers(prefix) for p in self._invited)
            if network == prefix or (network.length < prefix.length and not invited):
                return network
        return None

    def overlapped(self) -> list[Prefix]:
        """Return the host's own networks that lie in a network of the nodes, or hold one."""
        settings = self._daemon.config.settings
        ours = node_networks(settings.prefix, settings.ipv4)
        return sorted(
            network
            for network in self._networks.prefixes
            if any(network.covers(one) or one.covers(network) for one in ours)
        )

    def reload(self) -> None:
        config, device = self._daemon.config, self._daemon.device
        is_gateway = bool(config.settings.announce or config.redistribute)
        if device is None:
            if is_gateway or config.settings.anycast:
                needs = "announce, redistribute and anycast need gen0"
                raise GenroutdError(f"{needs}, which this daemon lacks")
            return
        self._set_addresses(device, set(self._prefixes.routes.anycast))
        whole = is_gateway or self._daemon.path.wraps
        device.set_sizes(config.mtu, WHOLE_BURST if whole else MAX_SEGMENTS)
        place, self._place = self._place, config.route_place
        if place != self._place:
            self._moving = set(self._routed)
        self._invited = list(map(parse_prefix, config.settings.accept_prefixes))
        self._failed.clear()

    def take_routes(self, routes: list[Route]) -> None:
        """`routes` are those that work, and do not lead into the mesh."""
        meshes = device_indexes()
        own = [
            route
            for route in routes
            if (route.table, route.kind) == (MAIN_TABLE, UNICAST)
            and route.protocol in _HOST_PROTOCOLS
            and route.interface not in meshes
        ]
        on_link = {(r.prefix, r.interface) for r in own if not (r.gateway or r.prefix.is_default)}
        subnets = PrefixSet(prefix for prefix, _ in on_link)
        self._networks = PrefixSet(
            subnet
            for route in routes
            if route.kind == LOCAL
            for subnet in subnets.matches(route.prefix.address)
            if (subnet, route.interface) in on_link
        )
        best: dict[Prefix, int] = {}
        config = self._daemon.config
        for route in own if not config.route_metric else ():
            best[route.prefix] = min(route.metric, best.get(route.prefix, route.metric))
        in_main = self._place.table == MAIN_TABLE
        self._outranked = {
            prefix
            for prefix, metric in best.items()
            if in_main and metric >= METRIC and not (prefix.is_default and config.takes_exit)
        }
        self._of_other_meshes = {r.prefix for r in routes if r.protocol == PROTOCOL}

    def review(self, kept_out: Mapping[Prefix, str]) -> None:
        self._kept_out = kept_out
        if self._daemon.device and not self._due:
            self._review(self._daemon.device)

    def stop(self) -> None:
        for handle in (self._due, self._retry):
            if handle:
                handle.cancel()

    def _set_addresses(self, device: Device, wanted: set[Prefix]) -> None:
        for address in self._addresses - wanted:
            self._addresses.remove(address)
            device.remove_address(str(address))
        for address in wanted - self._addresses:
            try:
                device.add_address(str(address))
            except OSError as error:
                problem = f"cannot put {address} on {device.name} ({error.strerror})"
                raise GenroutdError(f"anycast: {problem}") from None
            self._addresses.add(address)

    def _review(self, device: Device) -> None:
        routes, log = self._prefixes.routes, self._daemon.log
        offered = frozenset(
            p for p in routes.table.prefixes - routes.own if p in self._routed or self._surveyed(p)
        )
        self._failed = {prefix: why for prefix, why in self._failed.items() if prefix in offered}
        before = self.withheld
        self.withheld = {p: why for p in offered if (why := self._obstacle(p))}
        for prefix in self.withheld.keys() - before.keys() - self._kept_out.keys():
            log.warning("withheld", f"{prefix} gets no route: {self.withheld[prefix]}")
        wanted = offered - self.withheld.keys()
        self._moving &= wanted
        self._apply(device, list(self._routed ^ wanted | self._moving), wanted)
        if self.withheld.keys() != before.keys():
            self.changed()

    def _apply(self, device: Device, changes: list[Prefix], wanted: frozenset[Prefix]) -> None:
        log, loop = self._daemon.log, asyncio.get_running_loop()
        for prefix in itertools.islice(changes, ROUTES_A_TURN):
            self._moving.discard(prefix)
            self._routed.discard(prefix)
            if prefix not in wanted:
                device.remove_route(prefix)
                log.info("prefix", f"{prefix}: no longer routed into the mesh")
            elif problem := self._add_route(device, prefix):
                self._failed[prefix] = self.withheld[prefix] = problem
                log.warning("withheld", f"{prefix} gets no route: {problem}")
            else:
                self._routed.add(prefix)
                log.info("prefix", f"{prefix}: routed into the mesh")
        if len(changes) > ROUTES_A_TURN:
            self._due = loop.call_soon(self._go_on, device, changes[ROUTES_A_TURN:], wanted)
        elif changes:
            self.changed()

    def _go_on(self, device: Device, changes: list[Prefix], wanted: frozenset[Prefix]) -> None:
        self._due = None
        self._apply(device, changes, wanted)
        self.review(self._kept_out)  # Once the list is done: more may have changed meanwhile.

    def _obstacle(self, prefix: Prefix) -> str | None:
        if network := self.displaced_network(prefix):
            return f"it would take the place of this host's own network {network}"
        if prefix in self._outranked:
            return "this host has its own route to it"
        if prefix in self._of_other_meshes and prefix not in self._routed and not prefix.is_default:
            return "another mesh on this host has it"
        return self._kept_out.get(prefix) or self._failed.get(prefix)

    def _try_again(self) -> None:
        for prefix in self.refused:
            self._failed.pop(prefix, None)
        self.refused, self._retry = set(), None
        self.review(self._kept_out)

    def _add_route(self, device: Device, prefix: Prefix) -> str | None:
        """Add a route, or say why not."""
        self._guards.take(prefix)
        place = self._place
        if prefix in self._unexported:  # babeld passes on no such route unless it is told to.
            place = place._replace(protocol=PROTOCOLS["boot"])
        try:
            device.add_route(prefix, place)
        except OSError as error:
            device.remove_route(prefix)
            self.refused.add(prefix)
            loop = asyncio.get_running_loop()
            self._retry = self._retry or loop.call_later(RETRY_AFTER, self._try_again)
            return f"the kernel refuses it ({error.strerror})"
        return None
