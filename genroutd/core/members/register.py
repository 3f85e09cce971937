"""All that has been said of a mesh's members: the authority's key, and signed *statements*.

Every node and the authority's folder hold one. Statements may come in any order and by any way,
and registers that have had the same ones agree. The one exception is deliberate: of two rotations
from one key, a register takes the first that it hears.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from genroutd.core.base.bounded import Cache
from genroutd.core.members.authority import MAX_REVOKED, Membership, check_claim, is_authorised
from genroutd.core.members.certificate import KEY_SIZE, MAX_SIZE, Certificate, decode_certificate
from genroutd.core.members.charter import MAX_STEPS, Charter, mark_of, read_charter, read_page
from genroutd.core.members.signing import Purpose, Signer, verify
from genroutd.wire import ForgedError, WireError
from genroutd.wire.control import fields, pack, unpack
from genroutd.wire.items import Statement

MAX_MEMBERS = 16_384
MAX_CHECKED = 4096
MAX_STATEMENT = 3 * MAX_SIZE
NOT_OURS = "its certificate is not from this mesh's authority"
USED_TWICE = "joined by an invitation that two nodes have used, so both are shut out"
USED = "joined by an invitation that another node had used"

Admits = Callable[[Certificate], bool]


class Trust(NamedTuple):
    authority: bytes
    era: int = 0
    pin: bytes = b""  # Of the recovery key.

    @classmethod
    def of(cls, membership: Membership) -> "Trust":
        own = membership.certificate
        return cls(membership.authority, own.era, own.recovery)


class Claim(NamedTuple):
    """A member has seen that an invitation was used. The earliest sorts first."""

    date: int
    statement: bytes
    certificate: Certificate
    witness: Certificate

    @property
    def is_late(self) -> bool:
        return self.date > self.certificate.join_by


@dataclass
class _Reign:
    """The time of one key of the authority's."""

    trust: Trust
    charter: Charter | None = None
    statement: bytes = b""  # The charter's.
    pages: dict[int, bytes] = field(default_factory=dict)
    kept: dict[bytes, int] = field(default_factory=dict)  # The page of each mark.


def witness(certificate: Certificate, date: int, own: Certificate, signer: Signer) -> bytes:
    said = certificate.signed, date, own.signed
    return pack(Statement.CLAIM, *said, signer.sign(Purpose.WITNESS, pack(*said)))


def as_statement(revocation: bytes) -> bytes:
    return pack(Statement.REVOCATION, revocation)


def as_change(signed: bytes) -> bytes:
    return pack(Statement.CHANGE, signed)


class Register:
    def __init__(self, trust: Trust) -> None:
        # Earlier keys are still believed, until all the pages of the last have come.
        self._reigns = [_Reign(trust)]
        self.revocations: dict[bytes, bytes] = {}  # By key.
        self.changes: dict[bytes, Certificate] = {}  # Likewise.
        self.claims: dict[bytes, list[Claim]] = {}  # By invitation: its first two users.
        self.has_rival = False  # Our key's predecessor has named another key too.
        self.edition = self.upheavals = 0  # They count all changes, and those of the keys.
        self._checked: Cache[bytes, Certificate] = Cache(MAX_CHECKED)

    @property
    def trust(self) -> Trust:
        return self._reigns[-1].trust

    @property
    def anchor(self) -> Trust:
        """A register that begins with this, and is given `statements` in order, is the same."""
        return self._reigns[0].trust

    @property
    def charter(self) -> Charter | None:
        return self._reigns[-1].charter

    @property
    def is_settled(self) -> bool:
        return len(self._reigns) == 1

    def statements(self) -> Iterator[bytes]:
        """Yield all but the revocations."""
        for reign in self._reigns:
            yield from filter(None, (reign.statement, *reign.pages.values()))
        yield from (as_change(change.signed) for change in self.changes.values())
        yield from (claim.statement for claims in self.claims.values() for claim in claims)

    def everything(self) -> list[bytes]:
        return [*self.statements(), *map(as_statement, self.revocations.values())]

    def proof_of(self, certificate: Certificate) -> list[bytes]:
        """Return what a node that has been away needs before it can believe this certificate."""
        reign, claims = self._reigns[-1], list[bytes]()
        page = reign.pages.get(reign.kept.get(mark_of(certificate), -1), b"")
        while len(claims) < MAX_STEPS and (claim := self.claim_of(certificate)):
            if claim.statement in claims:
                break
            claims.append(claim.statement)
            certificate = claim.witness
        return [*filter(None, (reign.statement, page)), *reversed(claims)]

    def pages(self) -> list[bytes]:
        return list(self._reigns[-1].pages.values())

    def grounds_against(self, certificate: Certificate) -> list[bytes]:
        revoked = filter(None, map(self.revocations.get, {certificate.key, certificate.handle}))
        claims = self.claims.get(certificate.invitation, ())
        return [*map(as_statement, revoked), *(claim.statement for claim in claims)]

    def read(self, signed: bytes) -> Certificate:
        """Return the certificate in force for the key in this one, which itself may have ended."""
        shown = self._checked.get(signed) or decode_certificate(signed)
        change = self.changes.get(shown.key)
        if change and (change.issued >= shown.issued or not self.vouches_for(shown)):
            return change
        if not (shown.key and self.vouches_for(shown)):
            raise ForgedError(NOT_OURS)
        return shown

    def newest(self, certificate: Certificate) -> Certificate:
        change = self.changes.get(certificate.key)
        return change if change and change.issued > certificate.issued else certificate

    def vouches_for(self, certificate: Certificate) -> bool:
        if certificate.signed not in self._checked:
            mark, reigns = mark_of(certificate), self._reigns[::-1]
            if not any(
                mark in reign.kept or is_authorised(certificate, reign.trust.authority)
                for reign in reigns
            ):
                return False
            try:
                check_claim(certificate)
            except ForgedError:
                return False
            self._checked.put(certificate.signed, certificate)
        return True

    def is_revoked(self, certificate: Certificate) -> bool:
        return certificate.key in self.revocations or certificate.handle in self.revocations

    def claim_of(self, certificate: Certificate) -> Claim | None:
        claims = self.claims.get(certificate.invitation, ()) if certificate.join_by else ()
        return next((one for one in claims if one.certificate.key == certificate.key), None)

    def is_disputed(self, invitation: bytes) -> bool:
        """Nobody can tell which of two users is the right one, unless just one came in time."""
        claims = self.claims.get(invitation, ())
        return len(claims) > 1 and claims[0].is_late == claims[1].is_late

    def objection(self, certificate: Certificate) -> str | None:
        if self.is_revoked(certificate):
            return "has been revoked"
        if certificate.join_by and (claims := self.claims.get(certificate.invitation)):
            if self.is_disputed(certificate.invitation):
                return USED_TWICE
            if claims[0].certificate.key != certificate.key:
                return USED
        return None if self.vouches_for(certificate) else "was not kept when the key was rotated"

    def add(self, statement: bytes, admits: Admits | None = None) -> bool:
        """Return whether it is news, or raise `WireError`. If no member has brought it, `admits`
        must take its witness."""
        if len(statement) > MAX_STATEMENT:
            raise WireError("too long a statement")
        values = unpack(statement)
        match fields(values, (int,), 0)[0]:
            case Statement.CHARTER:
                is_news = self._add_charter(statement, values)
            case Statement.KEPT:
                is_news = self._add_page(statement, values)
            case Statement.REVOCATION:
                is_news = self._add_revocation(*fields(values, (bytes,)))
            case Statement.CHANGE:
                is_news = self._add_change(decode_certificate(*fields(values, (bytes,))))
            case Statement.CLAIM:
                is_news = self._add_claim(statement, values, admits)
            case _:
                return False
        self.edition += is_news
        return is_news

    def _add_charter(self, statement: bytes, values: tuple[Any, ...]) -> bool:
        reign = self._reigns[-1]
        if any(statement == known.statement for known in self._reigns):
            return False
        charter = read_charter(values)
        trust = Trust(*charter.follow(*reign.trust))
        if trust.authority != charter.key:
            self.has_rival = self.has_rival or self._is_rival(charter)
            raise ForgedError("a rotation that does not follow from this mesh's authority")
        if trust.authority != reign.trust.authority:
            self.has_rival = False
            self._reigns = [self._reigns[0], *self._reigns[1:][-MAX_STEPS:], reign := _Reign(trust)]
            self.upheavals += 1
        elif reign.charter:
            return False
        reign.charter, reign.statement = charter, statement
        self._settle_if_whole()
        return True

    def _is_rival(self, charter: Charter) -> bool:
        ours = self.charter
        if ours is None or ours.steps[-1].era:
            return False
        earlier = [ours.first, *(step.key for step in ours.steps[:-1])]
        follows = any(charter.follow(key, 0, b"")[0] == charter.key for key in earlier)
        return follows and charter.key not in earlier

    def _add_page(self, statement: bytes, values: tuple[Any, ...]) -> bool:
        if any(statement in reign.pages.values() for reign in self._reigns):
            return False
        reign = self._reigns[-1]
        number, marks = read_page(reign.trust.authority, values)
        if number in reign.pages:
            return False
        reign.pages[number] = statement
        reign.kept |= dict.fromkeys(marks, number)
        self._settle_if_whole()
        return True

    def _settle_if_whole(self) -> None:
        """From now on, nothing counts that an earlier key has signed and the new has not kept."""
        reign = self._reigns[-1]
        if self.is_settled or not reign.charter or len(reign.pages) < reign.charter.pages:
            return
        self._reigns = [reign]
        self._checked.clear()
        self.upheavals += 1
        self.revocations = {k: r for k, r in self.revocations.items() if self._has_signed(r)}
        self.changes = {k: c for k, c in self.changes.items() if self.vouches_for(c)}
        self.claims = {k: c for k, c in self.claims.items() if self.vouches_for(c[0].certificate)}

    def _has_signed(self, revocation: bytes) -> bool:
        key, signature = revocation[:KEY_SIZE], revocation[KEY_SIZE:]
        signers = (reign.trust.authority for reign in reversed(self._reigns))
        return any(verify(signer, Purpose.REVOCATION, key, signature) for signer in signers)

    def _add_revocation(self, revocation: bytes) -> bool:
        if revocation[:KEY_SIZE] in self.revocations:
            return False
        if not self._has_signed(revocation):
            raise ForgedError("a revocation that is not from this mesh's authority")
        _check_room(self.revocations, MAX_REVOKED)
        self.revocations[revocation[:KEY_SIZE]] = revocation
        return True

    def _add_change(self, change: Certificate) -> bool:
        known = self.changes.get(change.key)
        if known and (known.issued, known.signed) >= (change.issued, change.signed):
            return False
        if not (change.replaces and self.vouches_for(change)):
            raise ForgedError(NOT_OURS)
        _check_room({} if known else self.changes, MAX_MEMBERS)
        self.changes[change.key] = change
        return True

    def _add_claim(self, statement: bytes, values: tuple[Any, ...], admits: Admits | None) -> bool:
        """A member that passes a claim on has checked its witness, who may since have left."""
        signed, date, their_signed, signature = fields(values, (bytes, int, bytes, bytes))
        claim = Claim(date, statement, *map(decode_certificate, (signed, their_signed)))
        certificate, key = claim.certificate, claim.witness.signing_key
        known = self.claims.get(certificate.invitation, [])
        if claim in known:
            return False
        if not (certificate.join_by and certificate.key and self.vouches_for(certificate)):
            raise ForgedError(NOT_OURS)
        if not verify(key, Purpose.WITNESS, pack(signed, date, their_signed), signature):
            raise ForgedError("a claim that its witness has not signed")
        if admits and not admits(claim.witness):
            raise ForgedError("a claim whose witness is not known as a member")
        _check_room({} if known else self.claims, MAX_MEMBERS)
        users: dict[bytes, Claim] = {}
        for one in sorted([*known, claim], key=lambda one: (one.date, one.statement)):
            users.setdefault(one.certificate.key, one)
        self.claims[certificate.invitation] = first_two = list(users.values())[:2]
        return first_two != known


def _check_room(held: dict[bytes, Any], limit: int) -> None:
    if len(held) >= limit:
        raise WireError(f"statements past {limit:,} of one kind are ignored")
