"""What an authority says of a member, and what that allows the member to do."""

import ipaddress
from collections.abc import Sequence
from typing import NamedTuple

from genroutd.core.base.access_rules import is_group
from genroutd.core.base.identity import is_valid_id
from genroutd.core.base.prefixes import Prefix, checked_ipv4, is_unroutable, parse_prefix
from genroutd.core.base.settings import Settings
from genroutd.wire import WireError
from genroutd.wire.control import MAX_NAME, fields, pack, unpack

VERSION = 1
CLAIMED = 2  # The version of one that a node has made from an invitation.
KEY_SIZE = 32
SIGNATURE_SIZE = 64
MAX_GRANTS = 32  # So that a handshake fits one datagram.
MAX_GROUPS = 16
MAX_SIZE = 1024  # With its signatures.
PIN_SIZE = 16
LAST_DATE = 253_402_300_799  # The end of the year 9999.


class Certificate(NamedTuple):
    """An invitation is one with no keys yet."""

    key: bytes  # X25519, for handshakes. A revocation names this.
    signing_key: bytes  # Ed25519.
    node: int
    name: str
    ipv4: str = ""  # As the setting has it.
    prefixes: tuple[Prefix, ...] = ()
    anycast: tuple[Prefix, ...] = ()
    expires: int = 0  # In seconds since 1970, or 0 for never.
    groups: tuple[str, ...] = ()
    issued: int = 0  # Likewise, or 0 if release 0.2 made it.
    replaces: bool = False  # It ends the earlier ones for its key, so every node must hear of it.
    recovery: bytes = b""  # A hash of the mesh's recovery key, if that has one.
    era: int = 0  # The date of the last recovery.
    invitation: bytes = b""  # The public key of that by which the member came.
    join_by: int = 0  # That invitation's end, until the authority has signed the member's own keys.
    signed: bytes = b""  # The form in which it was read.

    @property
    def handle(self) -> bytes:
        """What stays the same through all of a member's certificates."""
        return self.invitation or self.key

    @property
    def terms(self) -> "Certificate":
        """All but when and how it was signed."""
        return self._replace(issued=0, replaces=False, recovery=b"", era=0, join_by=0, signed=b"")

    @property
    def authorised(self) -> tuple[bytes, bytes]:
        """What the authority has signed, and its signature."""
        body, signature = self.signed[:-SIGNATURE_SIZE], self.signed[-SIGNATURE_SIZE:]
        if self.join_by and self.key:
            return self._replace(key=b"", signing_key=b"").encode(), unpack(body)[-1]
        return body, signature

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
        return pack(VERSION, *self[:-1])


def decode_certificate(signed: bytes) -> Certificate:
    """It checks no signature."""
    values = unpack(signed[:-SIGNATURE_SIZE])
    version, *known = fields(values, (int, bytes, bytes, int, str, str, tuple, tuple, int), 0)
    if len(values) > 1 + len(known):
        known += fields(values, (tuple, int, bool, bytes, int, bytes, int), 1 + len(known))
    found = Certificate(*known)
    is_claimed = bool(found.key and found.join_by)
    if version != (CLAIMED if is_claimed else VERSION):
        raise WireError(f"a certificate of version {version}")
    try:
        sound = (
            len(found.key) == len(found.signing_key) == KEY_SIZE * bool(found.key)
            and (len(found.invitation) == KEY_SIZE or not (found.invitation or found.join_by))
            and bool(found.key or found.join_by)
            and not (found.replaces and found.join_by)
            and (not is_claimed or type(values[-1]) is bytes)
            and is_valid_id(found.node)
            and len(found.name) <= MAX_NAME
            and (not found.ipv4 or checked_ipv4(found.ipv4) == found.ipv4)
            and len(found.prefixes) + len(found.anycast) <= MAX_GRANTS
            and len(found.groups) <= MAX_GROUPS
            and all(map(is_group, found.groups))
            and len(found.recovery) in (0, PIN_SIZE)
            and max(found.expires, found.issued, found.era, found.join_by) <= LAST_DATE
        )
    except ValueError:
        sound = False
    if not sound:
        raise WireError("not a certificate")
    prefixes, anycast = (tuple(map(_prefix, listed)) for listed in (found.prefixes, found.anycast))
    return found._replace(prefixes=prefixes, anycast=anycast, signed=signed)


def _prefix(values: object) -> Prefix:
    address, length = fields(values, (bytes, int), 0)
    if len(address) not in (4, 16) or length > 8 * len(address):
        raise WireError("not a prefix")
    return Prefix.of(address, length)
