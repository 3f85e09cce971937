"""How the authority changes its key.

A *charter* has the last few steps from key to key. Each is signed by the key before it, or else by
the recovery key. With it come pages that list, by hash, what earlier keys signed and the new one
*keeps*. So no member needs a new certificate, and all that a thief has signed ends.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from genroutd.core.members.certificate import KEY_SIZE, PIN_SIZE, Certificate
from genroutd.core.members.signing import Purpose, Signer, verify
from genroutd.wire import ForgedError, WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Statement

MAX_STEPS = 8  # So that a charter fits one datagram, as a page does.
MARK_SIZE, MARKS_A_PAGE, MAX_PAGES = 24, 44, 512


class Step(NamedTuple):
    key: bytes
    era: int  # 0, but for a recovery.
    signature: bytes


class Charter(NamedTuple):
    first: bytes  # The key before the first step.
    steps: tuple[Step, ...]
    pin: bytes  # A hash of the recovery key, if there is one.
    recovery: bytes  # That key itself, once it has been used.
    pages: int

    @property
    def key(self) -> bytes:
        return self.steps[-1].key

    def then(self, key: bytes, signer: Signer, era: int = 0) -> "Charter":
        """Add a step. With an `era`, the signer is the recovery key."""
        purpose = Purpose.RECOVERY if era else Purpose.SUCCESSION
        steps = *self.steps, Step(key, era, signer.sign(purpose, pack(key, era, self.pin)))
        first = steps[0].key if len(steps) > MAX_STEPS else self.first
        recovery = signer.public if era else self.recovery
        return self._replace(first=first, steps=steps[-MAX_STEPS:], recovery=recovery)

    def follow(self, key: bytes, era: int, pin: bytes) -> tuple[bytes, int, bytes]:
        """Return the key, era and pin at which a node that has these ends up.

        Only its present key may name the next, so a key that has been replaced has no say.
        """
        before = self.first
        for step in self.steps:
            content = pack(step.key, step.era, self.pin)
            if step.era > era and pin == pin_of(self.recovery):
                if verify(self.recovery, Purpose.RECOVERY, content, step.signature):
                    key, era = step.key, step.era
            elif before == key and verify(key, Purpose.SUCCESSION, content, step.signature):
                key, pin = step.key, pin or self.pin
            before = step.key
        return key, era, pin

    def publish(self, signer: Signer, kept: Iterable[Certificate]) -> list[bytes]:
        """Return the statements: the charter, and then its pages."""
        marks = sorted(set(map(mark_of, kept)))
        pages = [marks[at : at + MARKS_A_PAGE] for at in range(0, len(marks), MARKS_A_PAGE)]
        charter = self._replace(pages=len(pages))
        return [
            _signed(signer, Statement.CHARTER, charter),
            *(_signed(signer, Statement.KEPT, (n, b"".join(page))) for n, page in enumerate(pages)),
        ]


def pin_of(recovery_key: bytes) -> bytes:
    return hashlib.sha256(recovery_key).digest()[:PIN_SIZE]


def mark_of(certificate: Certificate) -> bytes:
    return hashlib.sha256(certificate.authorised[0]).digest()[:MARK_SIZE]


def read_charter(statement: tuple[Any, ...]) -> Charter:
    *values, signature = fields(statement, (bytes, tuple, bytes, bytes, int, bytes))
    first, steps, pin, recovery, pages = values
    if not 0 < len(steps) <= MAX_STEPS or pages > MAX_PAGES or len(pin) not in (0, PIN_SIZE):
        raise WireError("a charter out of range")
    steps = tuple(Step(*fields(step, (bytes, int, bytes), 0)) for step in steps)
    charter = Charter(first, steps, pin, recovery, pages)
    if len(charter.key) != KEY_SIZE or not verify(
        charter.key, Purpose.CHARTER, pack(*charter), signature
    ):
        raise ForgedError("a charter that its own key has not signed")
    return charter


def read_page(authority: bytes, statement: tuple[Any, ...]) -> tuple[int, list[bytes]]:
    number, marks, signature = fields(statement, (int, bytes, bytes))
    if number >= MAX_PAGES or len(marks) > MARK_SIZE * MARKS_A_PAGE:
        raise WireError("a page out of range")
    if not verify(authority, Purpose.KEPT, pack(number, marks), signature):
        raise ForgedError("a page that is not from this mesh's authority")
    return number, [marks[at : at + MARK_SIZE] for at in range(0, len(marks), MARK_SIZE)]


def _signed(signer: Signer, kind: Statement, values: Sequence[object]) -> bytes:
    purpose = Purpose.CHARTER if kind == Statement.CHARTER else Purpose.KEPT
    return pack(kind, *values, signer.sign(purpose, pack(*values)))
