"""The authority's part in a change of its key."""

import contextlib
from collections.abc import Iterable

from genroutd.core.members.authority import Authority
from genroutd.core.members.certificate import Certificate
from genroutd.core.members.charter import Charter
from genroutd.core.members.register import Register, Trust, as_statement
from genroutd.wire import WireError


def rotated(
    before: Register,
    signer: Authority,
    new: Authority,
    members: Iterable[Certificate],
    *,
    era: int = 0,
    pin: bytes = b"",
) -> Register:
    """Return the register under the `new` key. With an `era`, the signer is the recovery key."""
    trust = Trust(new.public, era or before.trust.era, before.trust.pin or pin)
    charter = before.charter or Charter(before.trust.authority, (), b"", b"", 0)
    charter = charter._replace(pin=trust.pin).then(new.public, signer.signer, era)
    kept = (member for member in members if not before.is_revoked(member))
    revocations = (as_statement(new.revoke(key)) for key in before.revocations)
    register = Register(trust)
    for statement in *charter.publish(new.signer, kept), *revocations, *before.statements():
        with contextlib.suppress(WireError):  # It is the old key's, or about one who is not kept.
            register.add(statement)
    return register
