"""The routes by which a private mesh fails closed, as the kernel has them."""

import errno
from typing import NamedTuple, Self

from genroutd.core.base.prefixes import Prefix
from genroutd.daemon.linux.netlink import Netlink, Place
from genroutd.daemon.linux.routes import UNREACHABLE, Route, read_routes


class GuardRoute(NamedTuple):
    """A guard, which is an `unreachable` route; or with an interface, a route beside those."""

    prefix: Prefix
    table: int
    metric: int
    interface: int = 0
    gateway: bytes = b""

    @classmethod
    def of(cls, route: Route) -> Self:
        interface = 0 if route.kind == UNREACHABLE else route.interface
        return cls(route.prefix, route.table, route.metric, interface, route.gateway)

    def set(self, netlink: Netlink, protocol: int, present: bool) -> bool:
        """Add or remove it, and tell whether that changed anything. Raise OSError."""
        place = Place(self.table, self.metric, protocol)
        try:
            netlink.set_route(self.interface, str(self.prefix), place, present, self.gateway)
        except OSError as error:
            if error.errno not in ((errno.EEXIST,) if present else (errno.ESRCH, errno.ENODEV)):
                raise
            return False
        return True


def read_guard_routes(protocol: int) -> set[GuardRoute]:
    return set(map(GuardRoute.of, read_routes(protocol=protocol)))
