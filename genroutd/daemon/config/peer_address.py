"""A peer as people write it: an address or a host name, and perhaps a port."""

import ipaddress
import re
from typing import NamedTuple

from genroutd.wire import CONTROL_PORT
from genroutd.wire.peering import Endpoint

_LABEL = r"[a-z0-9_]([a-z0-9_-]{0,61}[a-z0-9_])?"
_LONGEST_NAME = 253

Address = ipaddress.IPv4Address | ipaddress.IPv6Address


class PeerAddress(NamedTuple):
    host: str
    port: int
    is_name: bool

    def __str__(self) -> str:
        return self.host if self.port == CONTROL_PORT else str(Endpoint(self.host, self.port))


def objection_to(address: Address) -> str | None:
    if address.is_link_local or "%" in str(address):
        return "is link-local: list its interface instead"
    if address.is_multicast or address.is_unspecified or address.is_loopback:
        return "is not the address of another host"
    return None


def split_port(text: str) -> tuple[str, int | None]:
    """Read HOST, HOST:PORT or [IPV6]:PORT. Raise ValueError."""
    with_port = re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,9})", text)
    if with_port and not 0 < int(with_port[2]) < 2**16:
        raise ValueError(f"{text:.60}: a port is from 1 to 65535")
    return (with_port[1], int(with_port[2])) if with_port else (text, None)


def parse_peer(text: str) -> PeerAddress:
    """Raise ValueError."""
    host, port = split_port(text)
    port = port or CONTROL_PORT
    try:
        address = ipaddress.ip_address(host.removeprefix("[").removesuffix("]"))
    except ValueError:
        return PeerAddress(_host_name(host), port, is_name=True)
    address = getattr(address, "ipv4_mapped", None) or address
    if problem := objection_to(address):
        raise ValueError(f"{text:.60} {problem}")
    return PeerAddress(str(address), port, is_name=False)


def _host_name(text: str) -> str:
    try:
        name = text[: 2 * _LONGEST_NAME].encode("idna").decode().lower()
    except UnicodeError:
        name = ""
    # The C library would read 10.1 and 0x7f as addresses.
    numeric = re.search(r"(^|\.)([0-9]+|0x[0-9a-f]*)\.?$", name)
    if numeric or len(name) > _LONGEST_NAME or not re.fullmatch(rf"({_LABEL}\.)*{_LABEL}\.?", name):
        raise ValueError(f"{text!r:.60} is not an IPv6 or IPv4 address, nor a host name")
    return name
