"""Routes as the kernel would list them."""

from genroutd.core.base.prefixes import parse_prefix
from genroutd.daemon.linux.netlink import MAIN_TABLE
from genroutd.daemon.linux.routes import LOCAL, UNICAST, Route


def route(prefix, **changes):
    usual = Route(parse_prefix(prefix), MAIN_TABLE, 2, UNICAST, 0, 2, b"", True, False)
    return usual._replace(**changes)


def address(ip, interface=2):
    return route(ip, kind=LOCAL, table=255, interface=interface)
