"""What an authority says of a member, and what that allows the member to do."""

import ipaddress
from collections.abc import Sequence
from typing import NamedTuple

from genroutd.core.base.identity import is_valid_id
from genroutd.core.base.prefixes import Prefix, checked_ipv4, is_unroutable, parse_prefix
from genroutd.core.base.settings import Settings
from genroutd.wire import WireError
from genroutd.wire.control import MAX_NAME, fields, pack, unpack

VERSION = 1
KEY_SIZE = 32
SIGNATURE_SIZE = 64
MAX_GRANTS = 32  # So that a handshake fits one datagram.
LAST_DATE = 253_402_300_799  # The end of the year 9999.


class Certificate(NamedTuple):
    key: bytes  # X25519, for handshakes. A revocation names this.
    signing_key: bytes  # Ed25519.
    node: int
    name: str
    ipv4: str = ""  # As the setting has it.
    prefixes: tuple[Prefix, ...] = ()
    anycast: tuple[Prefix, ...] = ()
    expires: int = 0  # In seconds since 1970, or 0 for never.

    @property
    def packed_ipv4(self) -> bytes:
        return ipaddress.IPv4Interface(self.ipv4).packed if self.ipv4 else b""

    @property
    def ipv4_network(self) -> Prefix | None:
        return Prefix.of(self.packed_ipv4, int(self.ipv4.partition("/")[2])) if self.ipv4 else None

    def has_expired(self, date: float) -> bool:
        return 0 < self.expires < date

    def granting(self, settings: Settings) -> "Certificate":
        """Return it with the addresses and prefixes that `settings` use, where they name any."""
        return self._replace(
            ipv4=settings.ipv4 or self.ipv4,
            prefixes=tuple(map(parse_prefix, settings.announce)) or self.prefixes,
            anycast=tuple(map(parse_prefix, settings.anycast)) or self.anycast,
        )

    def packed_ip(self, mesh: Prefix) -> bytes:
        return mesh.address[:8] + self.node.to_bytes(8)

    def may_announce(self, prefix: Prefix, of_nodes: Sequence[Prefix]) -> bool:
        """A default route is no right to each prefix in it."""
        grants = self._grants_over(prefix, of_nodes)
        return any(prefix.is_default or not grant.is_default for grant in grants)

    def has_address(self, address: bytes, mesh: Prefix) -> bool:
        return address in (self.packed_ip(mesh), self.packed_ipv4)

    def may_send_from(self, address: bytes, of_nodes: Sequence[Prefix]) -> bool:
        """`of_nodes` are the networks of the nodes' own addresses, the IPv6 one first."""
        if self.has_address(address, of_nodes[0]):
            return True
        # Its own IPv4 address shows where that network is, to a node that has none.
        of_nodes, host = [*of_nodes, *filter(None, [self.ipv4_network])], Prefix.host(address)
        return not is_unroutable(host) and bool(self._grants_over(host, of_nodes))

    def narrowest_grant(self, prefix: Prefix) -> int:
        """Return the length of its longest grant that covers `prefix`, or -1 if none does."""
        return max((grant.length for grant in self._grants_over(prefix, ())), default=-1)

    def _grants_over(self, prefix: Prefix, of_nodes: Sequence[Prefix]) -> list[Prefix]:
        """A grant that merely spans the nodes' network gives nothing within it."""
        within = max((net.length for net in of_nodes if net.covers(prefix)), default=-1)
        return [
            g for g in (*self.prefixes, *self.anycast) if g.length > within and g.covers(prefix)
        ]

    def encode(self) -> bytes:
        """Return what the authority signs."""
        return pack(VERSION, *self)


def decode_certificate(body: bytes) -> Certificate:
    types = int, bytes, bytes, int, str, str, tuple, tuple, int
    version, *values = fields(unpack(body), types, 0)
    if version != VERSION:
        raise WireError(f"a certificate of version {version}")
    found = Certificate(*values)
    try:
        sound = (
            len(found.key) == len(found.signing_key) == KEY_SIZE
            and is_valid_id(found.node)
            and len(found.name) <= MAX_NAME
            and (not found.ipv4 or checked_ipv4(found.ipv4) == found.ipv4)
            and len(found.prefixes) + len(found.anycast) <= MAX_GRANTS
            and found.expires <= LAST_DATE
        )
    except ValueError:
        sound = False
    if not sound:
        raise WireError("not a certificate")
    prefixes, anycast = (tuple(map(_prefix, listed)) for listed in (found.prefixes, found.anycast))
    return found._replace(prefixes=prefixes, anycast=anycast)


def _prefix(values: object) -> Prefix:
    address, length = fields(values, (bytes, int), 0)
    if len(address) not in (4, 16) or length > 8 * len(address):
        raise WireError("not a prefix")
    return Prefix.of(address, length)
