"""Who is a member, as far as this node knows, and handshakes with those who are.

Each message of a handshake carries its sender's certificate, and a *note* of the caller's, which
the handshake authenticates too.
"""

import contextlib
from collections.abc import Hashable, Iterable
from typing import NamedTuple, Protocol

from genroutd.core.base.bounded import Cache, SharedRate
from genroutd.core.base.node import Node
from genroutd.core.base.prefixes import Prefix, node_networks
from genroutd.core.members import noise
from genroutd.core.members.authority import MemberKeys, Membership
from genroutd.core.members.certificate import KEY_SIZE, Certificate
from genroutd.core.members.cipher import Cipher
from genroutd.core.members.register import Register, Trust, as_change, as_statement, witness
from genroutd.core.members.signing import Purpose, verify
from genroutd.wire import BusyError, ForgedError, NoMemberError, WireError
from genroutd.wire.control import fields, pack, unpack

MAX_KNOWN = 4096
CHECKS_A_SECOND = 500  # For each of links, sessions and knocks, so that none starves another.
CHECKS_AT_ONCE = 2048


class Met(NamedTuple):
    certificate: Certificate
    note: bytes
    cipher: Cipher


class RosterEvents(Protocol):
    def members_changed(self) -> None:
        """A certificate may have been replaced, or have stopped being good."""

    def statement_added(self, statement: bytes, sender: object) -> None: ...


class Refused(NoMemberError):
    def __init__(self, certificate: Certificate, problem: str) -> None:
        super().__init__(f"{certificate.name!r:.80} {problem}")
        self.certificate = certificate


class Roster:
    def __init__(self, node: Node, membership: Membership, events: RosterEvents) -> None:
        self._node = node
        self._events = events
        self._membership = membership
        self._keys = MemberKeys(membership.secret)
        self.own = membership.certificate
        self.register = Register(Trust.of(membership))
        self._date: tuple[float, float] | None = None  # And the time at which it was given.
        self.afresh = False  # Whether the host has found nothing stored.
        self._known: Cache[int, Certificate] = Cache(MAX_KNOWN)
        self._expiries: set[int] = set()  # Still to come, of the certificates that we have taken.
        self._rates: dict[bytes, SharedRate] = {}

    def restore(self, register: Register) -> None:
        """Take what an earlier run has stored, before there is any link."""
        self.register = register
        self.take_file(self._membership)

    def take_file(self, membership: Membership) -> None:
        """A rotation may have ended some of what the file says."""
        self._membership, self._keys = membership, MemberKeys(membership.secret)
        change = [as_change(membership.signed)] * membership.certificate.replaces
        for statement in *map(as_statement, membership.revocations), *change:
            with contextlib.suppress(WireError):
                self._add(statement, None, hearsay=False)
        self._review()

    def learn(
        self, statements: Iterable[bytes], sender: object = None, *, hearsay: bool = False
    ) -> None:
        """Raise `WireError` at one that is false."""
        edition = self.register.edition
        try:
            for statement in statements:
                self._add(statement, sender, hearsay=hearsay)
        finally:
            if self.register.edition != edition:
                self._review()

    def _add(self, statement: bytes, sender: object, *, hearsay: bool) -> None:
        if self.register.add(statement, self._would_admit if hearsay else None):
            self._events.statement_added(statement, sender)

    def _review(self) -> None:
        try:
            self.own = self.register.read(self._membership.signed)
        except WireError:
            self.own = self._membership.certificate
        self._events.members_changed()

    @property
    def date(self) -> float:
        return self._date[0] + self._node.now - self._date[1] if self._date else 0.0

    @property
    def strict(self) -> bool:
        return not self._node.settings.transitional

    @property
    def of_nodes(self) -> tuple[Prefix, ...]:
        return node_networks(self._node.settings.prefix, self._node.settings.ipv4)

    def objection(self, certificate: Certificate) -> str | None:
        problem = self.register.objection(certificate)
        return problem or ("has expired" if certificate.has_expired(self.date) else None)

    def newest(self, certificate: Certificate) -> Certificate:
        newest = self.register.newest(certificate)
        if newest.expires >= self.date and newest.expires:
            self._expiries.add(newest.expires)
        return newest

    def is_unseen(self, certificate: Certificate) -> bool:
        """Whether it is from an invitation, and no member is known to have seen it yet."""
        return bool(certificate.join_by and not self.register.claim_of(certificate))

    def has_met(self, node_id: int) -> bool:
        return node_id in self._known

    def certificate_of(self, node_id: int) -> Certificate | None:
        """Return the last that it has shown, or what has replaced that, if it is still good."""
        known = self._known.get(node_id)
        newest = known and self.newest(known)
        return None if newest is None or self.objection(newest) else newest

    def set_date(self, date: float) -> None:
        """A clock that is behind, as on a router that has none, makes nothing expire."""
        self._date = date, self._node.now
        if passed := {expiry for expiry in self._expiries if expiry < date}:
            self._expiries -= passed
            self._events.members_changed()

    def initiate(self, use: bytes, note: bytes) -> noise.Initiator:
        """`use` keeps a handshake for a link from being taken for a session's."""
        payload = pack(self.own.signed, note)
        return noise.Initiator(use, self._keys.handshake, self._fresh(), payload)

    def respond(
        self, use: bytes, node_id: int, first: bytes, note: bytes, payer: Hashable
    ) -> tuple[bytes, Met]:
        """`payer` stands for where it came from, so that a flood there leaves others their turn."""
        self.pay(use, payer)
        certificate, their_note = self._admit(node_id, noise.read_first(first))
        ours = self._keys.handshake, self._fresh()
        second, keys = noise.respond(use, *ours, first, pack(self.own.signed, note))
        return second, Met(certificate, their_note, Cipher(keys))

    def finish(
        self, use: bytes, node_id: int, initiator: noise.Initiator, second: bytes, payer: Hashable
    ) -> Met:
        self.pay(use, payer)
        heard, keys = initiator.finish(second)
        met = Met(*self._admit(node_id, heard), Cipher(keys))
        self.remember(met.certificate)
        return met

    def remember(self, certificate: Certificate) -> None:
        """Its holder has shown that it has the key."""
        self._known.put(certificate.node, certificate)
        with contextlib.suppress(WireError):  # The register is full.
            if certificate.replaces:
                self.learn([as_change(certificate.signed)])
            elif self.is_unseen(certificate) and not self.objection(certificate):
                self.learn([witness(certificate, int(self.date), self.own, self._keys.signer)])

    def sign_knock(self, content: bytes) -> bytes:
        return pack(self.own.signed, self._keys.signer.sign(Purpose.KNOCK, content))

    def check_knock(self, node_id: int, content: bytes, proof: bytes, payer: Hashable) -> None:
        self.pay(Purpose.KNOCK.value, payer)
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

    def pay(self, use: bytes, payer: Hashable) -> None:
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
        certificate = self.newest(self.register.read(signed))
        if certificate.node != node_id:
            raise ForgedError("its certificate is for another address")
        if problem := self.objection(certificate):
            raise Refused(certificate, problem)
        if self.is_unseen(certificate) and self._is_too_late(certificate):
            raise Refused(certificate, "was seen by no member before its invitation ended")
        return certificate

    def _would_admit(self, shown: Certificate) -> bool:
        """Such a node could link, and then say what it likes as a member."""
        try:
            return self._check(shown.node, shown.signed).signing_key == shown.signing_key
        except WireError:
            return False

    def _is_too_late(self, certificate: Certificate) -> bool:
        """The first node of a mesh may have waited long for the second. So a node that has never
        met a member believes one that was invited before it."""
        is_new = self.is_unseen(self.own) if self.own.join_by else self.afresh
        excused = is_new and not self._known and certificate.issued <= self.own.issued
        return self.date > certificate.join_by and not excused
