"""Keeps our table of nftables as the interfaces, the prefixes and the host's routes need it."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from math import inf

from genroutd.core.base.prefixes import Prefix, node_networks, parse_prefix
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.linux import sysctl
from genroutd.daemon.linux.instance import INSTANCES
from genroutd.daemon.linux.nftables import Nftables
from genroutd.daemon.linux.routes import LOCAL, LOOPBACK_INDEX, UNICAST, Route
from genroutd.daemon.services.host.announcer import Announcer
from genroutd.daemon.services.host.firewall_rules import Policy, build
from genroutd.daemon.services.host.guards import Guards
from genroutd.daemon.services.host.installer import Installer

GAP = 0.1  # Between two reviews, so that neither a burst of changes nor a fight keeps us busy.


class Firewall:
    def __init__(
        self,
        daemon: Daemon,
        announcer: Announcer,
        installer: Installer,
        guards: Guards,
        mended: Callable[[str], object],
    ) -> None:
        self._daemon = daemon
        self._announcer, self._installer, self._guards = announcer, installer, guards
        self._mended = mended
        self._kernel: Nftables | None = None
        self._written: Policy | None = None
        self._uplinks: set[int] = set()
        self._on_link: list[Route] = []
        self._on_other_links: set[Prefix] = set()
        self._due: asyncio.TimerHandle | None = None
        self._reviewed_at = -inf
        self.failure: str | None = None

    def take_routes(self, routes: list[Route]) -> None:
        """`routes` are those that work, and do not lead into the mesh."""
        self._uplinks = {r.interface for r in routes if r.kind == UNICAST and r.prefix.is_default}
        self._on_link = [
            r for r in routes if r.kind == UNICAST and not (r.gateway or r.prefix.is_default)
        ]
        self._on_other_links = {
            r.prefix for r in routes if r.kind == LOCAL and r.interface != LOOPBACK_INDEX
        }

    def review_soon(self) -> None:
        if not self._due:
            delay = max(self._reviewed_at + GAP - self._daemon.now(), 0)
            self._due = asyncio.get_running_loop().call_later(delay, self.review)

    def review(self) -> None:
        if self._due:
            self._due.cancel()
        self._due, self._reviewed_at = None, self._daemon.now()
        device = self._daemon.device
        for name in (
            self._exposed(dict(socket.if_nameindex())) if self._daemon.config.has_peers else ()
        ):
            if sysctl.checks_sources_without_mark(name):
                with contextlib.suppress(OSError):
                    self._daemon.netlink.judge_sources_by_mark(socket.if_nametoindex(name))
        if device and (policy := self._policy(device.index)) != self._written:
            try:
                self._write(policy)
            except OSError as error:
                needs = "the kernel needs nf_tables, with nft_fib_inet"
                failure = f"strangers on a link can pass for members ({error.strerror}); {needs}"
                if failure != self.failure:
                    self._daemon.log.warning("firewall", failure)
                self.failure = failure

    def stop(self) -> None:
        """In a private mesh the table stays with the guards, and the next daemon replaces it."""
        if self._due:
            self._due.cancel()
        if self._kernel:
            asyncio.get_running_loop().remove_reader(self._kernel.events)
            if not self._daemon.config.membership:
                with contextlib.suppress(OSError):
                    self._kernel.write(None)
            self._kernel.close()

    def _write(self, policy: Policy) -> None:
        if not self._kernel:
            self._kernel = Nftables(policy.instance.firewall_table)
            asyncio.get_running_loop().add_reader(
                self._kernel.events, self._on_events, self._kernel
            )
        self._kernel.write(build(policy))
        self._written, self.failure = policy, None
        if not self._kernel.exists():  # Its removal was lost among the events of our own change.
            self._mend()

    def _on_events(self, kernel: Nftables) -> None:
        if kernel.was_touched() and self._written:
            self._mend()

    def _mend(self) -> None:
        self._written = None
        self._mended("our table was changed or removed")
        self.review_soon()

    def _policy(self, device_index: int) -> Policy:
        daemon, settings = self._daemon, self._daemon.config.settings
        names = dict(socket.if_nameindex())
        exposed = self._exposed(names)
        own = [str(daemon.router.ip), settings.ipv4.partition("/")[0], *settings.anycast]
        addresses = frozenset(map(parse_prefix, filter(None, own))) - self._on_other_links
        taken = {*self._installer.routed, *self._guards.taken}
        announced = frozenset(p for p in self._announcer.served if not p.is_default)

        def by_name(networks: dict[int, set[Prefix]]) -> dict[str, frozenset[Prefix]]:
            return {names[i]: frozenset(p) for i, p in networks.items() if names.get(i) in exposed}

        return Policy(
            daemon.instance,
            device_index,
            exposed,
            addresses,
            members=addresses.union(
                node_networks(settings.prefix, settings.ipv4),
                (prefix for prefix in taken if not prefix.is_default),
            ),
            announced=announced,
            behind=by_name(self._announcer.behind),
            shared=by_name(self._shared()),
            peer_port=daemon.router.tunnels.port * daemon.config.has_peers,
        )

    def _shared(self) -> dict[int, set[Prefix]]:
        """Return by interface the networks onto which another gateway puts members' packets.

        A private mesh would drop this host's answers unless it announces that network too.
        """
        prefixes, shared = self._daemon.router.prefixes, dict[int, set[Prefix]]()
        routes, counts = prefixes.routes, prefixes.announcements.counts

        def has_other_gateway(prefix: Prefix) -> bool:
            return not prefix.is_default and counts.get(prefix, 0) > (prefix in routes.own)

        for interface, networks in self._announcer.behind.items():
            for network in filter(has_other_gateway, networks):
                shared.setdefault(interface, set()).add(network)
        for route in () if self._daemon.config.membership else self._on_link:
            if any(map(has_other_gateway, routes.table.matches(route.prefix.address))):
                shared.setdefault(route.interface, set()).add(route.prefix)
        return shared

    def _exposed(self, names: dict[int, str]) -> frozenset[str]:
        """Any interface with a default route may come to carry a peer's link."""
        config = self._daemon.config
        indexes = {index for index, name in names.items() if config.uses(name)}
        if config.has_peers:
            steering = self._guards.steering
            ways = filter(None, map(steering.ways.to, steering.peers | steering.name_servers))
            indexes |= self._uplinks | {way.interface for way in ways}
        exposed = frozenset(names[i] for i in indexes & names.keys() - {LOOPBACK_INDEX})
        return exposed.difference(instance.device for instance in INSTANCES)
