"""Which of the kernel's interfaces the mesh uses, and why not the others."""

import contextlib
import errno
import ipaddress
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from genroutd.core.base.settings import suggestion
from genroutd.daemon.linux.device import NAME as DEVICE_NAME
from genroutd.daemon.linux.interfaces import MIN_MTU, Link, LinkWatcher
from genroutd.daemon.services.service import Service


class _Use(NamedTuple):
    name: str
    address: str
    mtu: int


class Interfaces(Service):
    def start(self) -> None:
        self._in_use: dict[int, _Use] = {}
        self._refusals: dict[int, str] = {}  # The kernel's, of an interface that looked fit.
        self._device_is_up = True
        self._watcher = LinkWatcher(self.host.netlink, self._review)
        self._watcher.start(self.host.pump)
        self.host.commands["interfaces"] = lambda _: self.describe()
        for row in self.describe():
            if row["reason"]:
                self.host.log.info("interface", f"{row['name']}: waiting: {row['reason']}")

    def reload(self) -> None:
        for index in self._watcher.links:
            self._review(index)
        for use in self._in_use.values():
            self.host.apply_cost(use.name)

    def status(self) -> dict[str, Any]:
        return {"interfaces": sorted(use.name for use in self._in_use.values())}

    def stop(self) -> None:
        self._watcher.close()

    def describe(self) -> list[dict[str, Any]]:
        """Return a row for each interface that the config names, present or not."""
        rows = []
        for link in filter(self._is_wanted, self._watcher.links.values()):
            use = self._in_use.get(link.index)
            reason = None if use else self._obstacle(link) or self._refusals.get(link.index)
            rows.append(_row(link.name, reason, use.address if use else None, link.mtu))
        present = [link.name for link in self._watcher.links.values()]
        used = [row["name"] for row in rows]
        for pattern in self.host.config.interfaces:
            if pattern in present and pattern not in used:
                rows.append(_row(pattern, "it cannot carry a link of the mesh"))
            elif not any(fnmatchcase(name, pattern) for name in used):
                rows.append(_row(pattern, "no such interface" + suggestion(pattern, present)))
        return rows

    def _is_wanted(self, link: Link) -> bool:
        return (
            not link.is_loopback and link.name != DEVICE_NAME and self.host.config.uses(link.name)
        )

    def _obstacle(self, link: Link) -> str | None:
        if link.port_of:
            master = self._watcher.links.get(link.port_of)
            return f"it is a port of {master.name if master else 'a bridge'}; use that instead"
        if not link.is_up:
            return f"it is down; `ip link set {link.name} up`"
        if not link.has_carrier:
            return "it has no carrier; check the cable, the radio or the other end"
        if link.mtu < MIN_MTU:
            return f"its MTU is {link.mtu}, and IPv6 needs {MIN_MTU}"
        if link.usable_addresses():
            return None
        if link.duplicate_addresses():
            return "another host on the link has its link-local address"
        if link.addresses:
            return "the kernel is still checking that its link-local address is unique"
        return (
            f"it has no IPv6 link-local address; check net.ipv6.conf.{link.name}.disable_ipv6,"
            f" or `ip address add {self._own_address()} dev {link.name}`"
        )

    def _review(self, index: int) -> None:
        link, before = self._watcher.links.get(index), self._in_use.get(index)
        if self.host.device and index == self.host.device.index:
            self._review_device(link)
            return
        self._refusals.pop(index, None)
        if link is None:
            self._drop(index, "it is gone")
        elif not self._is_wanted(link):
            self._drop(index, "the config does not name it")
        elif obstacle := self._obstacle(link):
            self._drop(index, obstacle)
            if link.duplicate_addresses() and not link.usable_addresses():
                self._replace_duplicate(link)
        else:
            usable = link.usable_addresses()
            address = before.address if before and before.address in usable else usable[0]
            if before and before.name != link.name:
                self._drop(index, f"it is now called {link.name}")
            self._use(index, _Use(link.name, address, link.mtu))

    def _use(self, index: int, use: _Use) -> None:
        before = self._in_use.get(index)
        if use == before:
            return
        for other, held in tuple(self._in_use.items()):
            if held.name == use.name and other != index:  # After lost events, names may swap.
                self._drop(other, "another interface has its name")
        try:
            self.host.attach_interface(use.name, index, use.mtu, use.address)
        except OSError as error:
            full = error.errno in (errno.ENOMEM, errno.ENOBUFS)
            hint = "; raise net.core.optmem_max" if full else ""
            self._refusals[index] = f"cannot join the multicast group: {error.strerror}{hint}"
            self.host.log.warning("interface", f"{use.name}: {self._refusals[index]}")
            return
        self._in_use[index] = use
        self.host.log.info("interface", f"{use.name}: in use, as {use.address}, MTU {use.mtu}")

    def _drop(self, index: int, reason: str) -> None:
        if use := self._in_use.pop(index, None):
            self.host.detach_interface(use.name, index)
            self.host.log.info("interface", f"{use.name}: not in use: {reason}")

    def _own_address(self) -> str:
        low_half = int(self.host.router.ip) & (1 << 64) - 1
        return f"{ipaddress.IPv6Address(0xFE80 << 112 | low_half)}/64"

    def _replace_duplicate(self, link: Link) -> None:
        """Hosts with one MAC address make one link-local address. Identities differ."""
        with contextlib.suppress(OSError):  # Then `describe` still gives the obstacle.
            self.host.netlink.set_address(link.index, self._own_address(), True)
            text = f"{link.name}: its link-local address is taken; using {self._own_address()}"
            self.host.log.warning("interface", text)
            # While it lists the failed address, the kernel ignores adverts from the other holder.
            for address in link.duplicate_addresses():
                self.host.netlink.set_address(link.index, f"{address}/64", False)

    def _review_device(self, link: Link | None) -> None:
        if link is None:
            self.host.fail(f"{DEVICE_NAME} was deleted")
            return
        was_up, self._device_is_up = self._device_is_up, link.is_up
        if self.host.device and link.is_up and not was_up:
            with contextlib.suppress(OSError):  # It is down again, and another event will come.
                self.host.device.restore()


def _row(
    name: str, reason: str | None, address: str | None = None, mtu: int | None = None
) -> dict[str, Any]:
    return {"name": name, "in_use": bool(address), "reason": reason, "address": address, "mtu": mtu}
