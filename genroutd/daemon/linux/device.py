"""gen0 as the host sees it: up, with the node's addresses and the routes into the mesh."""

import contextlib

from genroutd.daemon.linux.netlink import Netlink
from genroutd.daemon.linux.tun import MAX_SEGMENTS

NAME = "gen0"
MTU = 1280
METRIC = 2048  # Behind the host's own routes, to which DHCP and advertisements give up to 1024.


class Device:
    """The kernel forgets all of this when the device goes, even after `kill -9`."""

    def __init__(self, netlink: Netlink, name: str, index: int) -> None:
        self.name = name
        self.index = index
        self._netlink = netlink
        self._addresses: set[str] = set()
        self._routes: dict[str, int] = {}
        netlink.bring_up(index, MTU, MAX_SEGMENTS)

    def add_address(self, address: str) -> None:
        """Add `address/length`, and with it the route to its prefix."""
        self._netlink.set_address(self.index, address, True)
        self._addresses.add(address)

    def remove_address(self, address: str) -> None:
        self._addresses.discard(address)
        with contextlib.suppress(OSError):  # Someone else has removed it.
            self._netlink.set_address(self.index, address, False)

    def add_route(self, prefix: str, metric: int = METRIC) -> None:
        with contextlib.suppress(FileExistsError):
            self._netlink.set_route(self.index, prefix, metric, True)
        if self._routes.get(prefix, metric) != metric:
            self.remove_route(prefix)
        self._routes[prefix] = metric

    def remove_route(self, prefix: str) -> None:
        if prefix in self._routes:
            with contextlib.suppress(OSError):
                self._netlink.set_route(self.index, prefix, self._routes.pop(prefix), False)

    def restore(self) -> None:
        """Put back what the kernel removed when someone took the device down."""
        for address in tuple(self._addresses):
            self.add_address(address)
        for prefix, metric in tuple(self._routes.items()):
            self.add_route(prefix, metric)
