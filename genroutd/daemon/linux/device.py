"""gen0 as the host should see it: up, with the node's addresses and the routes into the mesh."""

import contextlib
import ipaddress
from collections.abc import Iterable, Iterator

from genroutd.core.base.prefixes import Prefix, parse_prefix
from genroutd.daemon.linux.netlink import LOCAL_TABLE, MAIN_TABLE, METRIC, Netlink, Place
from genroutd.daemon.linux.routes import LOCAL, Route
from genroutd.daemon.linux.tun import MAX_SEGMENTS, Tun
from genroutd.wire.ip import MIN_MTU

_SUBNET = Place(MAIN_TABLE, 256, protocol=2)  # As the kernel's own route for an address is.
_UP = 1


class Device:
    """The kernel forgets all of this when the device goes, even after `kill -9`."""

    def __init__(self, netlink: Netlink, tun: Tun, mtu: int) -> None:
        self.name = tun.name
        self._tun = tun
        self._netlink = netlink
        self._segments = MAX_SEGMENTS
        self._mtu = mtu
        self._addresses: set[str] = set()
        self._routes: dict[Prefix, Place] = {}
        self.bring_up()

    @property
    def index(self) -> int:
        return self._tun.index

    def bring_up(self) -> None:
        self._netlink.bring_up(self.index, self._mtu, self._segments)

    def set_sizes(self, mtu: int, segments: int) -> None:
        """`segments` is the most in one TCP burst."""
        if (mtu, segments) != (self._mtu, self._segments):
            self._mtu, self._segments = mtu, segments
            with contextlib.suppress(OSError):  # It is gone, and will be made anew.
                self.bring_up()

    def add_address(self, address: str) -> bool:
        """Add `address/length`, and with it the route to its prefix. False if it was there."""
        try:
            self._netlink.set_address(self.index, address, True)
        except FileExistsError:
            self._addresses.add(address)
            return False
        self._addresses.add(address)
        return True

    def remove_address(self, address: str) -> None:
        self._addresses.discard(address)
        with contextlib.suppress(OSError):  # Someone else has removed it.
            self._netlink.set_address(self.index, address, False)

    def add_route(self, prefix: Prefix, place: Place) -> None:
        old = self._routes.get(prefix, place)
        if old != place and (old.table, old.metric) == (place.table, place.metric):
            self.remove_route(prefix)  # IPv6 would take the new one for a duplicate.
        self._install(prefix, place)
        if self._routes.get(prefix, place) != place:
            self.remove_route(prefix)
        self._routes[prefix] = place

    def add_group_route(self, prefix: str) -> None:
        """Each interface's ff00::/8 is in the local table, which the kernel reads first."""
        self.add_route(parse_prefix(prefix), Place(LOCAL_TABLE, METRIC))

    def remove_route(self, prefix: Prefix) -> None:
        if prefix in self._routes:
            with contextlib.suppress(OSError):
                self._netlink.set_route(self.index, str(prefix), self._routes.pop(prefix), False)

    def exists(self) -> bool:
        try:
            self._netlink.link(self.index)
        except OSError:
            return False
        return True

    def mend_link(self) -> Iterator[str]:
        """Undo what others have done to the link itself, and yield what that was."""
        link = self._netlink.link(self.index)
        changes, mtu = [], link.get_attr("IFLA_MTU")
        if link.get_attr("IFLA_IFNAME") != self.name:
            changes.append("it was renamed")
        if changes or mtu < MIN_MTU:
            self._netlink.reset(self.index, self.name, self._mtu)
        if link.get_attr("IFLA_MASTER"):
            self._netlink.release(self.index)
            changes.append("it was made part of another device")
        if not link["flags"] & _UP:
            changes.append("it was down")
        if mtu != self._mtu:
            changes.append(f"its MTU was {mtu}")
        if changes:
            self.bring_up()
        yield from changes

    def mend_addresses(self, routes: Iterable[Route]) -> Iterator[str]:
        """The same for addresses, each of which shows as a local route."""
        ours = [route for route in routes if route.interface == self.index]
        held = {route.prefix.address for route in ours if route.kind == LOCAL}
        routed = {route.prefix for route in ours if route.table == MAIN_TABLE}
        for address in sorted(self._addresses):
            interface = ipaddress.ip_interface(address)
            subnet = parse_prefix(str(interface.network))
            if interface.ip.packed not in held:
                if self.add_address(address):
                    yield f"its address {interface.ip} was gone"
            elif not subnet.is_address and subnet not in routed:  # noqa: SIM102
                if self._install(subnet, _SUBNET):
                    yield f"the route to {subnet} was gone"

    def missing_routes(self, routes: Iterable[Route]) -> list[Prefix]:
        present = {
            (r.prefix, Place(r.table, r.metric, r.protocol))
            for r in routes
            if r.interface == self.index
        }
        return [prefix for prefix, _ in self._routes.items() - present]

    def mend_route(self, prefix: Prefix) -> bool:
        """Tell whether it was still wanted, and still missing."""
        return prefix in self._routes and self._install(prefix, self._routes[prefix])

    def _install(self, prefix: Prefix, place: Place) -> bool:
        try:
            self._netlink.set_route(self.index, str(prefix), place, True)
        except FileExistsError:
            return False
        return True
