"""From any address or name that a command is given to the node that would get its packets."""

import asyncio
import contextlib
import ipaddress
import re

from genroutd.core.base.patterns import node_pattern
from genroutd.core.services.names.claims import ipv4_pattern, name_pattern
from genroutd.core.services.names.finder import Found
from genroutd.daemon.daemon import Daemon
from genroutd.errors import GenroutdError, InputError
from genroutd.wire.control import MAX_NAME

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


def parse_destination(text: object) -> Address | str:
    """Return an address, or a name. What looks like a mistyped address is neither."""
    name = text.strip() if isinstance(text, str) else ""
    like_address = re.search(r"[:/]|^[0-9]+\.[0-9.]*$", name)
    return parse_ip(text) if like_address or not 0 < len(name) <= MAX_NAME else name


async def address_of(daemon: Daemon, text: object) -> Address:
    wanted = parse_destination(text)
    if isinstance(wanted, str):
        return daemon.router.node.ip_of(*(await find_name(daemon, wanted)).holders)
    return wanted


async def find(daemon: Daemon, pattern: int) -> Found:
    found = daemon.router.names.find(pattern, daemon.now())
    if found is None:
        raise GenroutdError("too many names are being looked up; try again")
    daemon.pump()
    while not found.done:
        await daemon.name_progress.wait()
    return found


async def find_name(daemon: Daemon, name: str) -> Found:
    """Return the one node that has it."""
    bare = re.sub(rf"\.{re.escape(daemon.config.dns_domain)}\.?$", "", name, flags=re.IGNORECASE)
    found = await find(daemon, name_pattern(bare))
    if not found.holders:
        raise GenroutdError(f"{name!r:.80}: no node in reach has that name")
    if len(found.holders) > 1:
        nodes = " and ".join(str(daemon.router.node.ip_of(node)) for node in sorted(found.holders))
        raise GenroutdError(f"{name!r:.80} is the name of {nodes}; give one of them another `name`")
    return found


async def name_of(daemon: Daemon, ip: Address) -> tuple[int, str] | None:
    """Return the identity and the name of the node whose own address this is."""
    router = daemon.router
    if (node_id := router.node.id_of(ip.packed)) is not None:
        pattern = node_pattern(node_id)
    elif router.names.is_a_nodes(ip.packed):
        pattern = ipv4_pattern(ip.packed)
    else:
        return None
    return min((await find(daemon, pattern)).holders.items(), default=None)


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
    if daemon.router.names.is_a_nodes(ip.packed):
        if named := await name_of(daemon, ip):
            return named[0]
        raise GenroutdError(f"{ip}: no node in reach has that address")
    if matches := prefixes.gateways.matches(ip.packed):
        await look_up(daemon, ip)
    if (node_id := prefixes.distances.node_for(ip.packed)) is not None:
        return node_id
    if matches:
        raise GenroutdError(f"{ip}: no gateway to {matches[0]} answers")
    for prefix, state in prefixes.routes.describe().items():
        if prefix.holds(ip.packed) and state == "unproven":
            raise GenroutdError(f"{ip}: no member that was given {prefix} answers for it")
        if prefix.holds(ip.packed):
            keys = "accept_default" if prefix.is_default else "accept_prefixes"
            raise GenroutdError(
                f"{ip}: this node does not take {prefix}; see {keys} and deny_prefixes"
            )
    outside = f"outside {daemon.config.settings.prefix}, and no gateway announces it"
    raise OutsideError(f"{ip} is {outside}")
