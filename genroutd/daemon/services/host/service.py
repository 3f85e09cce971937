"""Follows the kernel's links, addresses, routes and filters, and says who hears of a change."""

import asyncio
import itertools
from typing import Any

from genroutd.core.base.outputs import RoutesChanged
from genroutd.daemon.linux.interfaces import discard_events
from genroutd.daemon.linux.netlink import ROUTE_EVENTS, open_netlink
from genroutd.daemon.linux.routes import Route, read_routes
from genroutd.daemon.linux.rtnl import rtnl
from genroutd.daemon.services.host.announcer import Announcer
from genroutd.daemon.services.host.installer import Installer
from genroutd.daemon.services.host.keeper import Keeper
from genroutd.daemon.services.service import Service

MAX_ROUTES = 50_000
GATHERING = 0.2  # Lets a script finish what it has begun, such as replacing a qdisc.
AFTER_MENDING = 1.0  # So that a program which undoes our work at once gets no busy fight.
REST = 10  # Times as long as a review took, so that a large table cannot keep us busy.


class HostRouting(Service):
    def start(self) -> None:
        daemon = self.daemon
        self._events = open_netlink(ROUTE_EVENTS | rtnl.RTMGRP_TC)
        self._events.setblocking(False)
        self._changed = asyncio.Event()
        self._reviewing = asyncio.Lock()
        self._too_many = False
        self._resting_until = 0.0
        self._keeper = Keeper(daemon)
        self._announcer = Announcer(daemon, self._on_announced)
        self._installer = Installer(daemon)
        self._routes = list(itertools.islice(itertools.chain(*read_routes()), MAX_ROUTES))
        daemon.outputs[RoutesChanged] = lambda _: self._announcer.review_soon()
        daemon.keep_outside = self._installer.keep_outside
        daemon.commands["host"] = self._describe
        self.reload()
        asyncio.get_running_loop().add_reader(self._events, self._on_events)
        daemon.spawn(self._follow())

    def reload(self) -> None:
        self._installer.reload()
        self._announcer.reload()
        self._share()

    def status(self) -> dict[str, Any]:
        counts = self.daemon.router.prefixes.announcements.counts
        withheld, withdrawn = self._installer.withheld, self._announcer.withdrawn
        states = dict.fromkeys(withdrawn, "withdrawn")
        for prefix, state in self.daemon.router.prefixes.routes.describe().items():
            if prefix not in withdrawn or self._installer.is_routed(prefix):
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
        }

    def stop(self) -> None:
        asyncio.get_running_loop().remove_reader(self._events)
        self._events.close()
        self._announcer.stop()
        self._installer.stop()

    async def _describe(self, _: object) -> dict[str, Any]:
        """What `doctor` needs beyond the status, as of now."""
        await self._review()
        return {
            "too_many_routes": self._too_many and MAX_ROUTES,
            "unmended": self._keeper.failure,
            "fought_over": self._keeper.fought_over,
            "refused": sorted(map(str, self._installer.refused)),
            "unrouted": sorted(map(str, self._announcer.unrouted)),
            "forwarding_off": self._announcer.forwarding_off(),
            "over_limit": self._announcer.over_limit,
        }

    def _on_events(self) -> None:
        discard_events(self._events)
        self._changed.set()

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
            troubled = mended or self._keeper.failure
            self._resting_until = now() + (AFTER_MENDING if troubled else REST * (now() - began))

    async def _read_and_mend(self) -> bool:
        mended = self._keeper.mend_link()
        try:
            routes = await self._read()
        except OSError as error:
            self.daemon.log.warning("host", f"cannot read the routes: {error.strerror}")
            self._changed.set()
            return True
        self._routes = routes
        self._share()
        mended |= await self._keeper.mend_the_rest(routes)
        self.daemon.pump()
        return mended

    async def _read(self) -> list[Route]:
        routes: list[Route] = []
        for piece in read_routes():
            routes += piece
            if len(routes) > MAX_ROUTES:
                break
            await asyncio.sleep(0)
        if len(routes) > MAX_ROUTES and not self._too_many:
            self.daemon.log.warning("host", f"only the first {MAX_ROUTES} routes are followed")
        self._too_many = len(routes) > MAX_ROUTES
        return routes

    def _share(self) -> None:
        device = self.daemon.device
        own = [r for r in self._routes if r.alive and not (device and r.interface == device.index)]
        self._installer.take_routes(own)
        self._announcer.take_routes(own, whole=len(self._routes) < MAX_ROUTES)

    def _on_announced(self) -> None:
        self._installer.review(self._announcer.kept_out())
