"""Follows the kernel's links, addresses, routes and filters, and says who hears of a change."""

import asyncio
import errno
from typing import Any

from genroutd.core.base.outputs import RoutesChanged
from genroutd.core.base.prefixes import Prefix, parse_prefix
from genroutd.daemon.config.route_rules import parse_rule
from genroutd.daemon.control.server import Request
from genroutd.daemon.linux import rules
from genroutd.daemon.linux.instance import GUARD_PROTOCOLS, device_indexes
from genroutd.daemon.linux.netlink import (
    BUFFER,
    LOCAL_TABLE,
    ROUTE_EVENTS,
    open_netlink,
    raw_messages,
)
from genroutd.daemon.linux.routes import LOCAL, Route, read_routes
from genroutd.daemon.linux.rtnl import rtnl
from genroutd.daemon.linux.udp import enlarge_buffers
from genroutd.daemon.services.host.announcer import Announcer
from genroutd.daemon.services.host.firewall import Firewall
from genroutd.daemon.services.host.guards import Guards
from genroutd.daemon.services.host.installer import Installer
from genroutd.daemon.services.host.keeper import Keeper
from genroutd.daemon.services.host.siblings import Siblings
from genroutd.daemon.services.host.survey import Interest, Survey
from genroutd.daemon.services.service import Service
from genroutd.errors import InputError

GATHERING = 0.2  # Lets a script finish what it has begun, such as replacing a qdisc.
AFTER_MENDING = 1.0  # So that a program which undoes our work at once gets no busy fight.
EVENTS_A_TURN = 128
EVENT_BUFFER = 4 << 20
MAX_EXPECTED = 1024


class HostRouting(Service):
    def start(self) -> None:
        daemon = self.daemon
        self._guards = guards = Guards(daemon)
        guards.reload()
        guards.restore()
        self._events = open_netlink(ROUTE_EVENTS | rtnl.RTMGRP_TC | rules.EVENTS)
        self._events.setblocking(False)
        enlarge_buffers(self._events, EVENT_BUFFER, BUFFER)
        self._changed = asyncio.Event()
        self._reviewing = asyncio.Lock()
        self._resting_until = 0.0
        self._expected: set[Prefix] = set()  # Those that events have named since the last survey.
        self._siblings = Siblings(daemon)
        self._keeper = keeper = Keeper(daemon)
        self._announcer = Announcer(daemon, self._on_announced)
        self._installer = Installer(daemon, guards, lambda prefix: self._survey.knows(prefix))
        self._installer.changed = self._review_guards
        guards.mended = lambda damage: keeper.report("routes", [damage])
        self._firewall = Firewall(
            daemon,
            self._announcer,
            self._installer,
            guards,
            lambda damage: keeper.report("nftables", [damage]),
        )
        self._survey = Survey(self._interest(list(read_routes(table=LOCAL_TABLE))))
        self._survey.read_at_once()
        daemon.outputs[RoutesChanged] = lambda _: self._announcer.review_soon()
        daemon.note_peers = self._note_peers
        daemon.commands["host"] = self._describe
        daemon.commands["unguard"] = self._unguard
        self.reload()
        self._firewall.review()
        asyncio.get_running_loop().add_reader(self._events, self._on_events)
        daemon.spawn(self._follow())

    def reload(self) -> None:
        self._installer.reload()
        self._announcer.reload()
        self._guards.reload()
        self._share()

    def status(self) -> dict[str, Any]:
        counts = self.daemon.router.prefixes.announcements.counts
        withheld, withdrawn = self._installer.withheld, self._announcer.withdrawn
        states = dict.fromkeys(withdrawn, "withdrawn")
        for prefix, state in self.daemon.router.prefixes.routes.describe().items():
            if prefix not in withdrawn or prefix in self._installer.routed:
                states[prefix] = "withheld" if prefix in withheld else state
        return {
            "prefixes": [
                {"prefix": str(prefix), "state": state, "holders": counts.get(prefix, 0)}
                for prefix, state in sorted(states.items())
            ],
            "withheld": [{"prefix": str(p), "reason": why} for p, why in sorted(withheld.items())],
            "withdrawn": [
                {"prefix": str(p), "reason": why} for p, why in sorted(withdrawn.items())
            ],
            "guards": [
                {"prefix": str(prefix), "at_work": at_work}
                for prefix, at_work in sorted(self._guards.describe().items())
            ],
        }

    def stop(self) -> None:
        asyncio.get_running_loop().remove_reader(self._events)
        self._events.close()
        self._announcer.stop()
        self._installer.stop()
        self._guards.stop()
        self._firewall.stop()

    async def _describe(self, _: object) -> dict[str, Any]:
        """What `doctor` needs beyond the status. It does not wait for a large table to be read."""
        if self._survey.is_whole:
            await self._review()
        return {
            "unmended": self._keeper.failure,
            "fought_over": self._keeper.fought_over,
            "unguarded": self._guards.failure,
            "guards_full": self._guards.is_full,
            "unfiltered": self._firewall.failure,
            "refused": sorted(map(str, self._installer.refused)),
            "unrouted": sorted(map(str, self._announcer.unrouted)),
            "forwarding_off": self._announcer.forwarding_off(),
            "over_limit": self._announcer.over_limit,
            "doubled": list(map(str, self._announcer.doubled())),
            "overlapped": list(map(str, self._installer.overlapped())),
            "shared_prefix": self._siblings.is_needed and self.daemon.config.settings.prefix,
        }

    def _unguard(self, request: Request) -> list[str]:
        try:
            prefixes = set(map(parse_prefix, request.get("prefixes", ())))
        except (ValueError, TypeError, AttributeError):
            raise InputError("prefixes must be a list of prefixes") from None
        lifted = self._guards.lift(prefixes)
        self._review_guards()
        return list(map(str, lifted))

    def _note_peers(self, peers: frozenset[bytes]) -> None:
        if peers != self._guards.steering.peers:
            self._guards.steering.peers = peers
            self._firewall.review_soon()
            self._widen_survey()

    def _on_events(self) -> None:
        for _ in range(EVENTS_A_TURN):
            try:
                events = raw_messages(self._events.recv(BUFFER))
            except BlockingIOError:
                return
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self._changed.set()
                continue
            for event, message in events:
                if event not in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE):
                    self._changed.set()
                    self._firewall.review_soon()  # A new interface cannot wait for a survey.
                elif prefix := self._survey.is_changed_by(event, message):
                    self._changed.set()
                    if len(self._expected) < MAX_EXPECTED:
                        self._expected.add(prefix)

    async def _follow(self) -> None:
        while True:
            await self._changed.wait()
            await asyncio.sleep(GATHERING)
            await self._review()

    async def _review(self) -> None:
        now = self.daemon.now
        async with self._reviewing:
            await asyncio.sleep(self._resting_until - now())
            self._changed.clear()
            began = now()
            mended = await self._read_and_mend()
            if self._keeper.failure:
                self._changed.set()  # Not every obstacle tells us when it goes.
            # The rest is as long as the review, so that a large table cannot keep us busy.
            troubled = mended or self._keeper.failure
            self._resting_until = now() + max(now() - began, AFTER_MENDING if troubled else 0)

    async def _read_and_mend(self) -> bool:
        mended = self._keeper.mend_link()
        survey = Survey(self._interest(self._survey.routes))
        expected, self._expected = self._expected, set()
        try:
            await survey.read(expected.union(route.prefix for route in self._survey.routes))
        except OSError as error:
            self.daemon.log.warning("host", f"cannot read the routes: {error.strerror}")
            self._changed.set()
            return True
        self._survey = survey
        self._guards.take_routes(survey.routes)
        self._share()
        mended |= await self._keeper.mend_the_rest(survey.routes)
        self.daemon.pump()
        return mended

    def _interest(self, routes: list[Route]) -> Interest:
        config, offered = self.daemon.config, self.daemon.router.prefixes.routes.table.prefixes
        announced = frozenset(map(parse_prefix, config.settings.announce))
        own = self.daemon.router.prefixes.routes.own
        local = (route.prefix for route in routes if route.kind == LOCAL)
        prefixes = announced.union(offered - own, self._guards.taken, local)
        outside = self._guards.steering.peers | self._guards.steering.name_servers
        return Interest(
            frozenset(prefix.address for prefix in prefixes).union(outside),
            announced,
            tuple(map(parse_rule, config.redistribute)),
            parse_prefix(config.settings.prefix),
        )

    def _widen_survey(self) -> None:
        """Ask for another survey, if the last may lack routes that have come to matter."""
        survey = self._survey
        if not (survey.is_whole or survey.answers(self._interest(survey.routes))):
            self._changed.set()

    def _share(self) -> None:
        if not self._survey.answers(self._interest([])._replace(addresses=frozenset())):
            self._changed.set()  # The survey was made for another config.
            return
        own, meshes = self._host_routes(), device_indexes()
        self._guards.steering.take_routes([r for r in own if r.interface not in meshes])
        self._siblings.take_routes(own)
        self._installer.take_routes(own)
        self._firewall.take_routes(own)
        self._announcer.take_routes(own)
        self._review_guards()

    def _host_routes(self) -> list[Route]:
        """Return the routes that work, and are not the mesh's."""
        index = self.daemon.device.index if self.daemon.device else None
        return [
            route
            for route in self._survey.routes
            if route.alive and route.interface != index and route.protocol not in GUARD_PROTOCOLS
        ]

    def _on_announced(self) -> None:
        routes = self.daemon.router.prefixes.routes
        if self._survey.learn(routes.table.prefixes - routes.own):
            self._installer.take_routes(self._host_routes())
        self._installer.keep_from_other_routers(self._announcer.unexported)
        self._installer.review(self._announcer.kept_out())
        self._widen_survey()
        if not routes.own.isdisjoint(self._guards.taken):
            self._review_guards()
        self._firewall.review_soon()

    def _review_guards(self) -> None:
        self._guards.review(self._installer.routed, self._installer.displaced_network)
        self._firewall.review_soon()
