"""Putting right what other programs do to gen0, its addresses, its routes and our filters."""

import asyncio
from collections import Counter, deque

from genroutd.daemon.daemon import Daemon
from genroutd.daemon.linux import sysctl
from genroutd.daemon.linux.device import Device
from genroutd.daemon.linux.routes import Route
from genroutd.daemon.services.host.guards import ROUTES_A_TURN

FIGHT, FIGHT_WITHIN = 5, 60.0  # The same mend so often in so long is no accident.
REMEMBERED_MENDS = 32


class Keeper:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self.failure: str | None = None  # What could not be put right.
        self._link_failure: str | None = None
        self._mends: deque[tuple[float, str]] = deque(maxlen=REMEMBERED_MENDS)

    @property
    def fought_over(self) -> str | None:
        """The damage that someone keeps doing."""
        since = self._daemon.now() - FIGHT_WITHIN
        counts = Counter(text for at, text in self._mends if at > since)
        return next((text for text, count in counts.items() if count >= FIGHT), None)

    def mend_link(self) -> bool:
        """Return whether anything needed it."""
        device, self._link_failure = self._daemon.device, None
        damage: list[str] = []
        if device is None:
            return False
        try:
            if device.exists():
                damage += device.mend_link()
            else:
                self._daemon.path.reopen_tun()
                device.bring_up()
                damage.append("it was deleted")
        except OSError as error:
            self._link_failure = f"cannot be restored ({error.strerror}); is its name taken?"
        return self.report(device.name, damage)

    async def mend_the_rest(self, routes: list[Route]) -> bool:
        device, mended, failure = self._daemon.device, False, self._link_failure
        for interface in self._daemon.path.mend_filters():
            mended |= self.report(interface, ["our tc filter was gone"])
        if device and not failure:
            damage: list[str] = []
            try:
                await self._mend_device(device, routes, damage)
            except OSError as error:
                failure = f"cannot get its addresses and routes back ({error.strerror})"
                if sysctl.ipv6_is_disabled(device.name):
                    failure += f"; `sysctl net.ipv6.conf.{device.name}.disable_ipv6=0`"
            mended |= self.report(device.name, damage)
        if device and failure and failure != self.failure:
            self._daemon.log.warning("mend", f"{device.name} {failure}")
        self.failure = failure
        return mended

    async def _mend_device(self, device: Device, routes: list[Route], damage: list[str]) -> None:
        if sysctl.ipv6_is_disabled(device.name) and sysctl.enable_ipv6(device.name):
            damage.append("IPv6 was turned off on it")
        damage.extend(device.mend_addresses(routes))
        restored = []
        for count, prefix in enumerate(device.missing_routes(routes), 1):
            if device.mend_route(prefix):
                restored.append(prefix)
            if count % ROUTES_A_TURN == 0:
                await asyncio.sleep(0)
        if restored:
            more = f" with {len(restored) - 1} more" * (len(restored) > 1)
            damage.append(f"the route to {min(restored)} was gone{more}")

    def report(self, interface: str, damage: list[str]) -> bool:
        if damage:
            text = f"{interface}: {', '.join(damage)}"
            self._daemon.counters["host_mends"] += 1
            self._daemon.log.warning("mend", f"{text}; restored")
            self._mends.append((self._daemon.now(), text))
        return bool(damage)
