"""Who is a member, as far as this node knows, and handshakes with those who are.

Each message of a handshake carries its sender's certificate, and a *note* of the caller's, which
the handshake authenticates too.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from genroutd.core.base.bounded import Cache, SharedRate
from genroutd.core.base.node import Node
from genroutd.core.base.prefixes import Prefix, node_networks
from genroutd.core.members import noise
from genroutd.core.members.authority import MAX_REVOKED, MemberKeys, Membership, read_certificate
from genroutd.core.members.certificate import KEY_SIZE, Certificate
from genroutd.core.members.cipher import Cipher
from genroutd.core.members.signing import Purpose, verify
from genroutd.wire import BusyError, ForgedError, NoMemberError
from genroutd.wire.control import fields, pack, unpack

MAX_KNOWN = 4096
CHECKS_A_SECOND = 500  # For each of links, sessions and knocks, so that none starves another.
CHECKS_AT_ONCE = 2048


class Met(NamedTuple):
    certificate: Certificate
    note: bytes
    cipher: Cipher


class Roster:
    def __init__(self, node: Node, membership: Membership, lapsed: Callable[[], None]) -> None:
        """`lapsed` is told when a certificate may have stopped being good."""
        self._node = node
        self._lapsed = lapsed
        self._keys = MemberKeys(membership.secret)
        self._signed = membership.signed
        self.authority = membership.authority
        self.own = membership.certificate
        self.revocations: dict[bytes, bytes] = {}  # By key. It only grows.
        self.date = 0.0
        self._known: Cache[int, Certificate] = Cache(MAX_KNOWN)
        self._checked: Cache[bytes, Certificate] = Cache(MAX_KNOWN)
        self._expiries: set[int] = set()  # Still to come, of the certificates that we have taken.
        self._rates: dict[bytes, SharedRate] = {}

    @property
    def strict(self) -> bool:
        return not self._node.settings.transitional

    @property
    def of_nodes(self) -> tuple[Prefix, ...]:
        return node_networks(self._node.settings.prefix, self._node.settings.ipv4)

    def objection(self, certificate: Certificate) -> str | None:
        if certificate.key in self.revocations:
            return "has been revoked"
        return "has expired" if certificate.has_expired(self.date) else None

    def has_met(self, node_id: int) -> bool:
        return node_id in self._known

    def has_lapsed(self, node_id: int) -> bool:
        return self.has_met(node_id) and self.certificate_of(node_id) is None

    def certificate_of(self, node_id: int) -> Certificate | None:
        """Return the last that it has shown, if that is still good."""
        known = self._known.get(node_id)
        return None if known is None or self.objection(known) else known

    def set_date(self, date: float) -> None:
        """A clock that is behind, as on a router that has none, makes nothing expire."""
        self.date = date
        if passed := {expiry for expiry in self._expiries if expiry < date}:
            self._expiries -= passed
            self._lapsed()

    def revoke(self, statement: bytes) -> None:
        """Take one whose signature has been checked."""
        if len(self.revocations) < MAX_REVOKED:
            self.revocations[statement[:KEY_SIZE]] = statement
            self._lapsed()

    def initiate(self, use: bytes, note: bytes) -> noise.Initiator:
        """`use` keeps a handshake for a link from being taken for a session's."""
        payload = pack(self._signed, note)
        return noise.Initiator(use, self._keys.handshake, self._fresh(), payload)

    def respond(
        self, use: bytes, node_id: int, first: bytes, note: bytes, payer: Hashable
    ) -> tuple[bytes, Met]:
        """`payer` stands for where it came from, so that a flood there leaves others their turn."""
        self._pay(use, payer)
        certificate, their_note = self._admit(node_id, noise.read_first(first))
        ours = self._keys.handshake, self._fresh()
        second, keys = noise.respond(use, *ours, first, pack(self._signed, note))
        return second, Met(certificate, their_note, Cipher(keys))

    def finish(
        self, use: bytes, node_id: int, initiator: noise.Initiator, second: bytes, payer: Hashable
    ) -> Met:
        self._pay(use, payer)
        heard, keys = initiator.finish(second)
        met = Met(*self._admit(node_id, heard), Cipher(keys))
        self.remember(met.certificate)
        return met

    def remember(self, certificate: Certificate) -> None:
        """Its holder has shown that it has the key."""
        self._known.put(certificate.node, certificate)

    def sign_knock(self, content: bytes) -> bytes:
        return pack(self._signed, self._keys.signer.sign(Purpose.KNOCK, content))

    def check_knock(self, node_id: int, content: bytes, proof: bytes, payer: Hashable) -> None:
        self._pay(Purpose.KNOCK.value, payer)
        signed, signature = fields(unpack(proof), (bytes, bytes), 0)
        if not verify(self._check(node_id, signed).signing_key, Purpose.KNOCK, content, signature):
            raise ForgedError("its signature is false")

    def sign_multicast(self, content: bytes) -> bytes:
        return self._keys.signer.sign(Purpose.MULTICAST, content)

    @staticmethod
    def is_multicast_of(certificate: Certificate, content: bytes, signature: bytes) -> bool:
        return verify(certificate.signing_key, Purpose.MULTICAST, content, signature)

    def _fresh(self) -> noise.KeyPair:
        return noise.KeyPair(self._node.rng.randbytes(KEY_SIZE))

    def _pay(self, use: bytes, payer: Hashable) -> None:
        rate = self._rates.setdefault(use, SharedRate(CHECKS_A_SECOND, CHECKS_AT_ONCE))
        if not rate.allows(payer, self._node.now):
            raise BusyError("too many handshakes come at once")

    def _admit(self, node_id: int, heard: noise.Heard) -> tuple[Certificate, bytes]:
        signed, note = fields(unpack(heard.payload), (bytes, bytes), 0)
        certificate = self._check(node_id, signed)
        if certificate.key != heard.static:
            raise ForgedError("its certificate is for another key")
        return certificate, note

    def _check(self, node_id: int, signed: bytes) -> Certificate:
        certificate = self._checked.get(signed) or read_certificate(self.authority, signed)
        self._checked.put(signed, certificate)
        if certificate.node != node_id:
            raise ForgedError("its certificate is for another address")
        if problem := self.objection(certificate):
            raise NoMemberError(f"{certificate.name!r:.80} {problem}")
        if certificate.expires:
            self._expiries.add(certificate.expires)
        return certificate
