"""From any address that a command is given to the node that would get its packets."""

import asyncio
import contextlib
import ipaddress

from genroutd.daemon.daemon import Daemon
from genroutd.errors import GenroutdError, InputError

TIMEOUT = 8.0  # Within a client's patience.
POLL = 0.01
BARRED = (
    "the only way leads through a node that refuses transit;"
    " `genroutd policy --transit on` there, or another link, mends that"
)

Address = ipaddress.IPv4Address | ipaddress.IPv6Address


class OutsideError(GenroutdError):
    """The address is neither the mesh's nor behind a gateway."""


def parse_ip(text: object) -> Address:
    with contextlib.suppress(ValueError):
        if isinstance(text, str):
            address = ipaddress.ip_address(text.strip().partition("%")[0])
            return getattr(address, "ipv4_mapped", None) or address
    raise InputError(f"{text!r:.60} is not an IPv6 or IPv4 address")


async def look_up(daemon: Daemon, ip: Address) -> None:
    """Wait until the router knows where `ip` is, or knows that it is nowhere."""
    distances, deadline = daemon.router.prefixes.distances, daemon.now() + TIMEOUT
    distances.look_up(ip.packed, daemon.now())
    daemon.pump()
    while distances.distance(ip.packed, daemon.now()) is None and daemon.now() < deadline:
        daemon.pump()
        await asyncio.sleep(POLL)


async def node_for(daemon: Daemon, ip: Address) -> int:
    """Return the node itself, the nearest holder of an anycast address, or the gateway."""
    prefixes = daemon.router.prefixes
    if ip.is_multicast:
        raise InputError(f"{ip} is a group, and has no one way; give a member's address")
    if matches := prefixes.gateways.matches(ip.packed):
        await look_up(daemon, ip)
    if (node_id := prefixes.distances.node_for(ip.packed)) is not None:
        return node_id
    if matches:
        raise GenroutdError(f"{ip}: no gateway to {matches[0]} answers")
    for prefix in prefixes.routes.describe():
        if prefix.holds(ip.packed):
            keys = "accept_default" if prefix.is_default else "accept_prefixes"
            raise GenroutdError(
                f"{ip}: this node does not take {prefix}; see {keys} and deny_prefixes"
            )
    outside = f"outside {daemon.config.settings.prefix}, and no gateway announces it"
    raise OutsideError(f"{ip} is {outside}")
