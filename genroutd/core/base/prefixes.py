"""IP prefixes: which may be announced, their patterns, and the longest match."""

import functools
import ipaddress
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from genroutd.core.base.patterns import pattern

MAX_LISTED = 256  # In one setting.
# Shorter ones count as default routes, or 2000::/3 and 0.0.0.0/1 would get round the setting.
SHORTEST_ORDINARY = 7


class Prefix(NamedTuple):
    address: bytes  # Of 4 or 16 bytes, with no bit set past `length`.
    length: int

    @classmethod
    def of(cls, address: bytes, length: int) -> "Prefix":
        spare = 8 * len(address) - length
        return cls((int.from_bytes(address) >> spare << spare).to_bytes(len(address)), length)

    @classmethod
    def host(cls, address: bytes) -> "Prefix":
        return cls(address, 8 * len(address))

    def __str__(self) -> str:
        return f"{ipaddress.ip_address(self.address)}/{self.length}"

    @property
    def pattern(self) -> int:
        return pattern(b"p", self.address + bytes([self.length]))

    @property
    def is_default(self) -> bool:
        return self.length < SHORTEST_ORDINARY

    @property
    def is_address(self) -> bool:
        return self.length == 8 * len(self.address)

    def holds(self, address: bytes) -> bool:
        return len(address) == len(self.address) and Prefix.of(address, self.length) == self

    def covers(self, other: "Prefix") -> bool:
        return self.length <= other.length and self.holds(other.address)


def parse_prefix(text: str) -> Prefix:
    """Read a prefix, or an address as the prefix of itself alone. Raise ValueError."""
    try:
        if "%" in text:
            raise ValueError
        interface = ipaddress.ip_interface(text.strip())
    except ValueError:
        raise ValueError(f"{text!r:.60} is not an IPv6 or IPv4 address or prefix") from None
    network = interface.network
    if interface.ip.packed != network.network_address.packed:
        raise ValueError(f"{text.strip()} has host bits set; did you mean {network}?")
    return Prefix(interface.ip.packed, network.prefixlen)


UNROUTABLE = {
    parse_prefix(text): what
    for what, texts in {
        "loopback or unspecified": ("::/127", "127.0.0.0/8", "0.0.0.0/8"),
        "link-local": ("fe80::/10", "169.254.0.0/16"),
        "multicast or broadcast": ("ff00::/8", "224.0.0.0/4", "255.255.255.255"),
        "IPv4-mapped": ("::ffff:0:0/96",),
    }.items()
    for text in texts
}


def is_unroutable(prefix: Prefix) -> bool:
    return any(reserved.covers(prefix) for reserved in UNROUTABLE)


def objection(prefix: Prefix, mesh: Prefix) -> str | None:
    """Say why a prefix cannot be announced, if it cannot."""
    for reserved, what in UNROUTABLE.items():
        if reserved.covers(prefix):
            return f"{prefix} is {what}, so cannot be routed"
    if mesh.covers(prefix) and not prefix.is_address:
        return f"{prefix} lies in the mesh's own prefix"
    return None


def checked_list(key: str, texts: tuple[str, ...], mesh: str) -> tuple[str, ...]:
    """Return a setting's list of prefixes in its one spelling, or raise ValueError."""
    if len(texts) > MAX_LISTED:
        raise ValueError(f"must have at most {MAX_LISTED} entries, not {len(texts)}")
    prefixes = dict.fromkeys(map(parse_prefix, texts))
    for prefix in prefixes if key in ("announce", "anycast") else ():
        if key == "anycast" and not prefix.is_address:
            raise ValueError(f"{prefix} is a prefix, not an address; announce it instead")
        if problem := objection(prefix, parse_prefix(mesh)):
            raise ValueError(problem)
    if key == "anycast":
        return tuple(str(ipaddress.ip_address(prefix.address)) for prefix in prefixes)
    return tuple(map(str, prefixes))


def checked_ipv4(text: str) -> str:
    """Return a node's ADDRESS/LENGTH in its one spelling, or raise ValueError."""
    try:
        interface = ipaddress.IPv4Interface(text.strip())
    except ValueError:
        raise ValueError(f"{text!r:.60} is not an IPv4 address with a length") from None
    network = interface.network
    if not 8 <= network.prefixlen <= 30:
        raise ValueError(f"needs the length of the nodes' network, 8 to 30, as {interface.ip}/16")
    if interface.ip in (network.network_address, network.broadcast_address):
        raise ValueError(f"{interface.ip} is the first or last of {network}, so no node's")
    if is_unroutable(Prefix(interface.ip.packed, 32)):
        raise ValueError(f"{interface.ip} cannot be routed")
    return str(interface)


@functools.lru_cache(maxsize=16)
def node_networks(prefix: str, ipv4: str) -> tuple[Prefix, ...]:
    """Return the networks of the nodes' own addresses, given the settings of these names."""
    networks = (ipaddress.ip_network(text, strict=False) for text in (prefix, ipv4) if text)
    return tuple(Prefix(net.network_address.packed, net.prefixlen) for net in networks)


_NONE: frozenset[Prefix] = frozenset()  # Shared, since a simulation has many empty sets.


class PrefixSet:
    def __init__(self, prefixes: Iterable[Prefix] = ()) -> None:
        self.prefixes = frozenset(prefixes) or _NONE
        self._lengths = sorted({(len(p.address), p.length) for p in self.prefixes}, reverse=True)

    def matches(self, address: bytes) -> Iterator[Prefix]:
        """Yield the prefixes that hold `address`, the longest first."""
        for size, length in self._lengths:
            if size == len(address) and (prefix := Prefix.of(address, length)) in self.prefixes:
                yield prefix

    def covers(self, prefix: Prefix) -> bool:
        return any(match.length <= prefix.length for match in self.matches(prefix.address))
