"""A register as the authority and every member store it. It holds no secret.

With only revocations in it, it has version 1, which release 0.2 reads too.
"""

from pathlib import Path

from genroutd.core.members.authority import MAX_REVOKED, read_revocation
from genroutd.core.members.certificate import KEY_SIZE, PIN_SIZE
from genroutd.core.members.register import MAX_MEMBERS, Register, Trust, as_statement
from genroutd.daemon.members.documents import MAX_BYTES, Document, Value, write
from genroutd.wire import WireError

_KEYS = "authority", "era", "recovery", "statements", "revocations"
_WITH_STATEMENTS = 2
_DAMAGED = "one is damaged, or is not this authority's"


def read_register(path: Path, trust: Trust | None = None) -> Register:
    """`trust` is where the reader's began. The file's may have moved on, by a rotation."""
    document = Document(path, "a list of revocations", _KEYS, MAX_BYTES, _WITH_STATEMENTS)
    stored, statements = Trust(document.hex("authority", KEY_SIZE)), []
    if "statements" in document or "era" in document:
        pin = document.hex("recovery", PIN_SIZE) if "recovery" in document else b""
        stored = Trust(stored.authority, document.number("era"), pin or (trust or stored).pin)
        statements = document.hex_list("statements", 4 * MAX_MEMBERS)
    elif trust and trust.authority != stored.authority:
        raise document.mistake("authority", "is that of another mesh")
    register = Register(stored if statements else trust or stored)
    revocations = document.hex_list("revocations", MAX_REVOKED)
    for key, listed in ("statements", statements), ("revocations", revocations):
        for one in listed:
            try:
                register.add(one if listed is statements else as_statement(one))
            except WireError:
                raise document.mistake(key, _DAMAGED, one.hex()) from None
    return register


def revocations_in(document: Document, authority: bytes) -> list[bytes]:
    statements = document.hex_list("revocations", MAX_REVOKED)
    for statement in statements:
        try:
            read_revocation(authority, statement)
        except WireError:
            raise document.mistake("revocations", _DAMAGED, statement.hex()) from None
    return statements


def write_register(path: Path, register: Register) -> None:
    trust, statements = register.anchor, list(register.statements())
    values: dict[str, Value] = {"authority": trust.authority}
    if statements:
        values |= {"era": trust.era} | ({"recovery": trust.pin} if trust.pin else {})
        values["statements"] = statements
    values["revocations"] = list(register.revocations.values())  # Last, so that a cut is seen.
    comment = "What has been said of the members of a private genroutd mesh. It holds no secret."
    write(path, comment, values, replace=True, version=_WITH_STATEMENTS if statements else 1)
