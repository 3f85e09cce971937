"""Which of the kernel's interfaces the mesh uses, and why not the others."""

import contextlib
import errno
import ipaddress
from fnmatch import fnmatchcase
from math import inf
from typing import Any, NamedTuple

from genroutd.core.base.settings import suggestion
from genroutd.daemon.linux import sysctl
from genroutd.daemon.linux.instance import INSTANCES
from genroutd.daemon.linux.interfaces import MIN_MTU, Interface, InterfaceWatcher
from genroutd.daemon.services.service import Service
from genroutd.errors import GenroutdError
from genroutd.wire import CONTROL_PORT, DATA_PORT

MANAGER_ADVICE = (
    "a network manager must leave it a link-local address alone, as NetworkManager does with"
    " `ipv4.method disabled ipv6.method link-local`"
)
TAKEN = (
    f"cannot listen on UDP port {CONTROL_PORT} or {DATA_PORT} there;"
    " is another genroutd running on this interface?"
)
REMOVAL_SHOWN = 300.0


class _Use(NamedTuple):
    name: str
    address: str
    mtu: int


class Interfaces(Service):
    def start(self) -> None:
        self._in_use: dict[int, _Use] = {}
        self._refusals: dict[int, str] = {}  # The kernel's, of an interface that looked fit.
        self._address_removed_at: dict[int, float] = {}
        self._watcher = InterfaceWatcher(self.daemon.netlink, self._review)
        self._watcher.start(self.daemon.pump)
        self.daemon.commands["interfaces"] = lambda _: self.describe()
        for row in self.describe():
            if row["reason"] == TAKEN:
                self.stop()
                raise GenroutdError(f"{row['name']}: {TAKEN}")
            if row["reason"]:
                self.daemon.log.info("interface", f"{row['name']}: waiting: {row['reason']}")

    def reload(self) -> None:
        for index in self._watcher.interfaces:
            self._review(index)
        for use in self._in_use.values():
            self.daemon.apply_cost(use.name)

    def status(self) -> dict[str, Any]:
        return {"interfaces": sorted(use.name for use in self._in_use.values())}

    def stop(self) -> None:
        self._watcher.close()

    def describe(self) -> list[dict[str, Any]]:
        """Return a row for each interface that the config names, present or not."""
        rows: list[dict[str, Any]] = []
        for interface in filter(self._is_wanted, self._watcher.interfaces.values()):
            use = self._in_use.get(interface.index)
            reason = (
                None if use else self._obstacle(interface) or self._refusals.get(interface.index)
            )
            removed_at = self._address_removed_at.get(interface.index, -inf)
            rows.append(
                _row(interface.name, reason, use.address if use else None, interface.mtu)
                | {
                    "connected": interface.has_carrier and not interface.port_of,
                    "address_removed": self.daemon.now() < removed_at + REMOVAL_SHOWN,
                }
            )
        present = [interface.name for interface in self._watcher.interfaces.values()]
        used = [row["name"] for row in rows]
        for pattern in self.daemon.config.interfaces:
            if pattern in present and pattern not in used:
                rows.append(_row(pattern, "it cannot carry a link of the mesh"))
            elif not any(fnmatchcase(name, pattern) for name in used):
                rows.append(_row(pattern, "no such interface" + suggestion(pattern, present)))
        return rows

    def _is_wanted(self, interface: Interface) -> bool:
        return (
            not interface.is_loopback
            and all(interface.name != instance.device for instance in INSTANCES)
            and self.daemon.config.uses(interface.name)
        )

    def _obstacle(self, interface: Interface) -> str | None:
        if interface.port_of:
            master = self._watcher.interfaces.get(interface.port_of)
            return f"it is a port of {master.name if master else 'a bridge'}; use that instead"
        if not interface.is_up:
            return f"it is down; `ip link set {interface.name} up`"
        if not interface.has_carrier:
            return "it has no carrier; check the cable, the radio or the other end"
        if interface.mtu < MIN_MTU:
            return f"its MTU is {interface.mtu}, and IPv6 needs {MIN_MTU}"
        if interface.usable_addresses():
            return None
        if interface.duplicate_addresses():
            return "another host on the link has its link-local address"
        if interface.addresses:
            return "the kernel is still checking that its link-local address is unique"
        if sysctl.ipv6_is_disabled(interface.name):
            by_hand = f"`sysctl net/ipv6/conf/{interface.name}/disable_ipv6=0`"
            return f"IPv6 is off on it; {MANAGER_ADVICE}, or {by_hand}"
        removed = interface.index in self._address_removed_at
        cause = "another program has removed it" if removed else "none was made"
        return (
            f"it has no IPv6 link-local address, as {cause}; {MANAGER_ADVICE},"
            f" or `ip address add {self._own_address()} dev {interface.name}`"
        )

    def _review(self, index: int) -> None:
        interface, before = self._watcher.interfaces.get(index), self._in_use.get(index)
        if self.daemon.device and index == self.daemon.device.index:
            return
        self._refusals.pop(index, None)
        if before and interface and interface.has_carrier and not interface.addresses:
            self._address_removed_at[index] = self.daemon.now()
        if interface is None or not interface.is_up:
            self._address_removed_at.pop(index, None)
        if interface is None:
            self._drop(index, "it is gone")
        elif not self._is_wanted(interface):
            self._drop(index, "the config does not name it")
        elif obstacle := self._obstacle(interface):
            self._drop(index, obstacle)
            if interface.duplicate_addresses() and not interface.usable_addresses():
                self._replace_duplicate(interface)
        else:
            usable = interface.usable_addresses()
            address = before.address if before and before.address in usable else usable[0]
            if before and before.name != interface.name:
                self._drop(index, f"it is now called {interface.name}")
            self._use(index, _Use(interface.name, address, interface.mtu))

    def _use(self, index: int, use: _Use) -> None:
        before = self._in_use.get(index)
        if use == before:
            return
        for other, held in tuple(self._in_use.items()):
            if held.name == use.name and other != index:  # After lost events, names may swap.
                self._drop(other, "another interface has its name")
        try:
            self.daemon.attach_interface(use.name, index, use.mtu, use.address)
        except OSError as error:
            taken = error.errno == errno.EADDRINUSE
            self._refusals[index] = TAKEN if taken else f"cannot listen there: {error.strerror}"
            self.daemon.log.warning("interface", f"{use.name}: {self._refusals[index]}")
            return
        self._in_use[index] = use
        self.daemon.log.info("interface", f"{use.name}: in use, as {use.address}, MTU {use.mtu}")

    def _drop(self, index: int, reason: str) -> None:
        if use := self._in_use.pop(index, None):
            self.daemon.detach_interface(use.name)
            self.daemon.log.info("interface", f"{use.name}: not in use: {reason}")

    def _own_address(self) -> str:
        low_half = int(self.daemon.router.ip) & (1 << 64) - 1
        return f"{ipaddress.IPv6Address(0xFE80 << 112 | low_half)}/64"

    def _replace_duplicate(self, interface: Interface) -> None:
        """Hosts with one MAC address make one link-local address. Identities differ."""
        with contextlib.suppress(OSError):  # Then `describe` still gives the obstacle.
            self.daemon.netlink.set_address(interface.index, self._own_address(), True)
            text = f"{interface.name}: its link-local address is taken; using {self._own_address()}"
            self.daemon.log.warning("interface", text)
            # While it lists the failed address, the kernel ignores adverts from the other holder.
            for address in interface.duplicate_addresses():
                self.daemon.netlink.set_address(interface.index, f"{address}/64", False)


def _row(
    name: str, reason: str | None, address: str | None = None, mtu: int | None = None
) -> dict[str, Any]:
    return {"name": name, "in_use": bool(address), "reason": reason, "address": address, "mtu": mtu}
