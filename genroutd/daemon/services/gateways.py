"""Announced prefixes as the kernel sees them: routes into gen0, and anycast addresses on it."""

import asyncio
import ipaddress
import itertools
from pathlib import Path
from typing import Any

from genroutd.core.base.outputs import RoutesChanged
from genroutd.core.base.prefixes import Prefix, parse_prefix
from genroutd.daemon.linux.device import MTU, Device
from genroutd.daemon.linux.tun import MAX_SEGMENTS
from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError

ROUTES_A_TURN = 32  # Then the loop runs, so that a long list cannot keep probes from their answers.
RETRY_AFTER = 5.0  # The kernel refuses routes while someone has gen0 down.
# Hosts behind a gateway send bursts of 64 KB, and the kernel cuts up one that gen0 cannot take.
GATEWAY_SEGMENTS = 64
_FORWARDING = {16: "net.ipv6.conf.all.forwarding", 4: "net.ipv4.ip_forward"}


class Gateways(Service):
    def start(self) -> None:
        self._prefixes = self.daemon.router.prefixes
        self._addresses: set[Prefix] = set()
        self._routed: set[Prefix] = set()
        self._withheld: set[Prefix] = set()
        self._peers: frozenset[bytes] = frozenset()
        self._refused: set[Prefix] = set()
        self._segments = MAX_SEGMENTS
        self._due: asyncio.Handle | None = None
        self._retry: asyncio.TimerHandle | None = None
        self.daemon.outputs[RoutesChanged] = lambda _: self._review_soon()
        self.reload()

    def reload(self) -> None:
        config, device = self.daemon.config, self.daemon.device
        peers = frozenset(ipaddress.ip_address(peer).packed for peer in config.peers)
        added, self._peers = peers - self._peers, peers
        self._prefixes.gateways.keep_outside(peers)
        if device is None:
            if config.settings.announce or config.settings.anycast:
                raise GenroutdError("announce and anycast need gen0, which this daemon lacks")
            return
        self._set_addresses(device, set(self._prefixes.routes.anycast))
        self._warn_of_forwarding()
        segments = GATEWAY_SEGMENTS if config.settings.announce else MAX_SEGMENTS
        if segments != self._segments:
            self.daemon.netlink.bring_up(device.index, MTU, segments)
            self._segments = segments
        # These get their routes again, if that leaves the way to each peer as it is.
        for prefix in [prefix for prefix in self._routed if any(map(prefix.holds, added))]:
            self._routed.remove(prefix)
            device.remove_route(str(prefix))
        self._withheld.clear()
        self._review_soon()

    def status(self) -> dict[str, Any]:
        counts = self._prefixes.announcements.counts
        return {
            "prefixes": [
                {
                    "prefix": str(prefix),
                    "state": "withheld" if prefix in self._withheld else state,
                    "holders": counts.get(prefix, 0),
                }
                for prefix, state in self._prefixes.routes.describe().items()
            ]
        }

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

    def _warn_of_forwarding(self) -> None:
        announced = map(parse_prefix, self.daemon.config.settings.announce)
        for size in {len(prefix.address) for prefix in announced if not prefix.is_address}:
            key = _FORWARDING[size]
            try:
                off = Path("/proc/sys", *key.split(".")).read_text().strip() == "0"
            except OSError:
                continue
            if off:
                problem = "hosts behind this gateway are cut off while it does not forward"
                self.daemon.log.warning("gateway", f"{problem}: `sysctl {key}=1`")

    def _review_soon(self) -> None:
        if self.daemon.device and not self._due:
            self._due = asyncio.get_running_loop().call_soon(self._review, self.daemon.device)

    def _review(self, device: Device) -> None:
        self._due = None
        routes = self._prefixes.routes
        wanted = routes.table.prefixes - routes.own
        self._withheld &= wanted
        changes = self._routed ^ (wanted - self._withheld)
        for prefix in itertools.islice(changes, ROUTES_A_TURN):
            if prefix in self._routed:
                self._routed.remove(prefix)
                device.remove_route(str(prefix))
                self.daemon.log.info("prefix", f"{prefix}: no longer routed into the mesh")
            elif problem := self._add_route(device, prefix):
                self._withheld.add(prefix)
                self.daemon.log.warning("withheld", f"{prefix} gets no route: {problem}")
            else:
                self._routed.add(prefix)
                self.daemon.log.info("prefix", f"{prefix}: routed into the mesh")
        if len(changes) > ROUTES_A_TURN:
            self._review_soon()

    def _try_again(self) -> None:
        self._withheld -= self._refused
        self._refused, self._retry = set(), None
        self._review_soon()

    def _add_route(self, device: Device, prefix: Prefix) -> str | None:
        """Add a route, or say why not. The kernel itself shows whether it would capture a peer."""
        towards = self.daemon.netlink.interface_towards
        peers = [str(ipaddress.ip_address(peer)) for peer in self._peers if prefix.holds(peer)]
        reachable = [peer for peer in peers if towards(peer) not in (None, device.index)]
        try:
            device.add_route(str(prefix))
        except OSError as error:
            self._refused.add(prefix)
            loop = asyncio.get_running_loop()
            self._retry = self._retry or loop.call_later(RETRY_AFTER, self._try_again)
            return f"the kernel refuses it ({error.strerror})"
        for peer in reachable:
            if towards(peer) == device.index:
                device.remove_route(str(prefix))
                return f"the link to the peer {peer} would run through the mesh"
        return None
