"""What this node announces: the config's prefixes while it reaches them, and chosen routes."""

import asyncio
import random
from collections.abc import Callable, Collection
from ipaddress import ip_network

from genroutd.core.base.prefixes import Prefix, PrefixSet, parse_prefix
from genroutd.daemon.config.route_rules import PROTOCOLS, parse_rule
from genroutd.daemon.daemon import Daemon
from genroutd.daemon.linux import sysctl
from genroutd.daemon.linux.routes import LOCAL, UNICAST, Route
from genroutd.daemon.services.host.reach import Reach, is_served_here, reach_of
from genroutd.daemon.services.host.redistribution import OWN_ECHO, Border, is_selected
from genroutd.daemon.services.host.uplink import UplinkCheck

POLL = (0.3, 0.9)  # At random, so that two gateways do not give way to each other in step.
RIVALRY = 2.0  # For less than this, a tree that is mending may count one gateway twice.
NO_ROUTE = "the host has no route to it, and another gateway has it"


class Announcer:
    def __init__(self, daemon: Daemon, reviewed: Callable[[], None]) -> None:
        self._daemon = daemon
        self._reviewed = reviewed
        self.withdrawn: dict[Prefix, str] = {}
        self._withdrawn_at: dict[Prefix, float] = {}
        self._reach: dict[Prefix, Reach] = {}
        self._best: dict[Prefix, Reach] = {}
        self._rivalled_at: dict[Prefix, float] = {}
        self._yielding: set[Prefix] = set()
        self._forwarded: set[int] = set()  # The sizes of the addresses that lie beyond this host.
        self._checks: dict[str, tuple[UplinkCheck, asyncio.Task[None]]] = {}
        self._in_kernel: set[Prefix] = set()
        self._from_babel: set[Prefix] = set()
        # The prefixes that this host is a gateway to, by the interface that leads to them.
        self.behind: dict[int, set[Prefix]] = {}
        self._border = Border()
        self._due: asyncio.Handle | None = None
        self._poll: asyncio.TimerHandle | None = None
        self._warn = False

    @property
    def unrouted(self) -> list[Prefix]:
        """Those to which the host has never had a route. It may serve them by address
        translation, so they are announced, but only while no other gateway has them."""
        withdraws = self._daemon.config.withdraw
        return [prefix for prefix, best in self._best.items() if withdraws and not best]

    @property
    def over_limit(self) -> int:
        return self._border.over_limit

    @property
    def served(self) -> set[Prefix]:
        """What this host announces, or would if no other border did and all its links worked."""
        return self._reach.keys() | self._in_kernel

    @property
    def unexported(self) -> Collection[Prefix]:
        return self._border.unexported

    def doubled(self) -> list[Prefix]:
        """Return the private networks that have several gateways, which may be different ones."""
        counts = self._daemon.router.prefixes.announcements.counts
        several = (p for p in counts if counts[p] > 1 and not (p.is_default or p.is_address))
        return sorted(p for p in several if len(p.address) == 4 and ip_network(str(p)).is_private)

    def forwarding_off(self) -> list[str]:
        return [sysctl.FORWARDING[size] for size in self._forwarded if not sysctl.forwards(size)]

    def kept_out(self) -> dict[Prefix, str]:
        """Return the prefixes that the mesh may still list, but that must get no route."""
        counts = self._daemon.router.prefixes.announcements.counts
        fresh = [p for p in self.withdrawn if p in self._withdrawn_at or p not in counts]
        own = dict.fromkeys(fresh, "this node has withdrawn it")
        return own | dict.fromkeys(self._border.kept_out, "another router here has it, or may have")

    def reload(self) -> None:
        targets, loop = self._daemon.config.uplink_check, asyncio.get_running_loop()
        for target in self._checks.keys() - set(targets):
            self._checks.pop(target)[1].cancel()
        for target in set(targets) - self._checks.keys():
            check = UplinkCheck(target, self.review_soon)
            self._checks[target] = check, loop.create_task(check.run())
        self._border.guarded = self._daemon.config.echo_guard
        self._warn = True

    def take_routes(self, routes: list[Route]) -> None:
        """`routes` are those that work, and do not lead into the mesh."""
        config = self._daemon.config
        announced = list(map(parse_prefix, config.settings.announce))
        near = _overlapping(announced, routes)
        self._reach = {
            prefix: reach_of(prefix, near[prefix], forwards=sysctl.forwards(len(prefix.address)))
            for prefix in announced
        }
        self._best = {p: max(now, self._best.get(p, now)) for p, now in self._reach.items()}
        rules = list(map(parse_rule, config.redistribute))
        mesh = parse_prefix(config.settings.prefix)
        selected = [route for route in routes if is_selected(rules, route, mesh)] if rules else []
        self._in_kernel = {route.prefix for route in selected}
        self._from_babel = {r.prefix for r in selected if r.protocol == PROTOCOLS["babel"]}
        self.behind = _by_interface(near, selected)
        beyond = [prefix for prefix in announced if not is_served_here(prefix, near[prefix])]
        self._forwarded = {len(prefix.address) for prefix in (*beyond, *self._in_kernel)}
        for key in self.forwarding_off() if self._warn else ():
            problem = "hosts behind this gateway are cut off while it does not forward"
            self._daemon.log.warning("gateway", f"{problem}: `sysctl {key}=1`")
        self._warn = False
        self._review()

    def review_soon(self) -> None:
        self._due = self._due or asyncio.get_running_loop().call_soon(self._on_due)

    def stop(self) -> None:
        for handle in (self._due, self._poll, *(task for _, task in self._checks.values())):
            if handle:
                handle.cancel()

    def _on_due(self) -> None:
        self._due = None
        self._review()
        self._daemon.pump()

    def _on_poll(self) -> None:
        self._poll, prefixes = None, self._daemon.router.prefixes
        counts, own = prefixes.announcements.counts, prefixes.routes.own
        rivalled, now = (
            [p for p in self.unrouted if counts.get(p, 0) > (p in own)],
            self._daemon.now(),
        )
        self._rivalled_at = {prefix: self._rivalled_at.get(prefix, now) for prefix in rivalled}
        self._yielding = {p for p, at in self._rivalled_at.items() if now >= at + RIVALRY}
        self.review_soon()

    def _review(self) -> None:
        daemon, now, before = self._daemon, self._daemon.now(), self.withdrawn
        router = daemon.router
        self.withdrawn = {p: why for p in self._reach if (why := self._obstacle(p))}
        self._withdrawn_at = {p: at for p, at in self._withdrawn_at.items() if now < at + OWN_ECHO}
        for prefix in self.withdrawn.keys() - before.keys():
            self._withdrawn_at[prefix] = now
            daemon.log.warning("gateway", f"{prefix} is withdrawn: {self.withdrawn[prefix]}")
        for prefix in (before.keys() - self.withdrawn.keys()) & self._reach.keys():
            daemon.log.info("gateway", f"{prefix} is announced again")
        counts = router.prefixes.announcements.counts if daemon.config.redistribute else {}
        self._border.update(
            self._in_kernel, counts, bool(router.links.ready), now, self._from_babel
        )
        reached = frozenset(self._reach.keys() - self.withdrawn.keys())
        router.prefixes.announce(reached | self._border.announced, now)
        waiting = self.unrouted or self._withdrawn_at or self._border.kept_out
        if (waiting or daemon.config.redistribute) and not self._poll:
            self._poll = asyncio.get_running_loop().call_later(random.uniform(*POLL), self._on_poll)
        self._reviewed()

    def _obstacle(self, prefix: Prefix) -> str | None:
        if self._daemon.config.withdraw:
            if self._reach[prefix] < self._best[prefix]:
                return "the host's route to it has gone, or that link has no carrier"
            if prefix in self._yielding and not self._best[prefix]:
                return NO_ROUTE
        announced = PrefixSet(self._reach) if self._checks else PrefixSet()
        checks = [
            check
            for check, _ in self._checks.values()
            if next(announced.matches(check.address.address), None) == prefix
        ]
        if checks and not any(check.alive for check in checks):
            return f"no answer from {' or '.join(check.target for check in checks)}"
        return None


def _by_interface(near: dict[Prefix, list[Route]], selected: list[Route]) -> dict[int, set[Prefix]]:
    behind: dict[int, set[Prefix]] = {}
    for prefix, routes in near.items():
        for route in routes:
            is_part = prefix.covers(route.prefix) and prefix.is_default == route.prefix.is_default
            if route.kind == UNICAST and is_part:
                behind.setdefault(route.interface, set()).add(prefix)
    # Another router's paths need not be the same both ways, so any of its links may bring any.
    networks = {route.prefix for route in selected if not route.prefix.is_default}
    for interface in {route.interface for route in selected if not route.prefix.is_default}:
        behind.setdefault(interface, set()).update(networks)
    for route in selected:
        behind.setdefault(route.interface, set()).add(route.prefix)
    return behind


def _overlapping(prefixes: list[Prefix], routes: list[Route]) -> dict[Prefix, list[Route]]:
    """Return for each prefix the routes that lie in it or cover it, without trying every pair."""
    found: dict[Prefix, list[Route]] = {prefix: [] for prefix in prefixes}
    if not prefixes:
        return found
    announced, by_prefix = PrefixSet(prefixes), dict[Prefix, Route]()
    for route in routes:
        if route.kind in (UNICAST, LOCAL):
            by_prefix[route.prefix] = route
            for prefix in announced.matches(route.prefix.address):
                found[prefix].append(route)
    routed = PrefixSet(by_prefix)
    for prefix in prefixes:
        found[prefix] += [by_prefix[wider] for wider in routed.matches(prefix.address)]
    return found
