"""The list of revocations, as the authority and every member store it. It holds no secret."""

from collections.abc import Iterable
from pathlib import Path

from genroutd.core.members.authority import MAX_REVOKED, read_revocation
from genroutd.core.members.certificate import KEY_SIZE
from genroutd.daemon.members.documents import Document, write
from genroutd.wire import WireError

MAX_BYTES = 4 << 20


def read_revocations(path: Path, authority: bytes | None = None) -> list[bytes]:
    """With no `authority`, the file's own is taken."""
    document = Document(path, "a list of revocations", ("authority", "revocations"), MAX_BYTES)
    named = document.hex("authority", KEY_SIZE)
    if authority not in (None, named):
        raise document.mistake("authority", "is that of another mesh")
    return revocations_in(document, named)


def revocations_in(document: Document, authority: bytes) -> list[bytes]:
    statements = document.hex_list("revocations", MAX_REVOKED)
    for statement in statements:
        try:
            read_revocation(authority, statement)
        except WireError:
            problem = "one is damaged, or is not this authority's"
            raise document.mistake("revocations", problem, statement.hex()) from None
    return statements


def write_revocations(path: Path, authority: bytes, statements: Iterable[bytes]) -> None:
    comment = "The revoked members of a private genroutd mesh. It holds no secret."
    write(path, comment, {"authority": authority, "revocations": [*statements]}, replace=True)
