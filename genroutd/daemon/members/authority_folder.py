"""The authority's folder: its secret, every certificate that it has signed, and its revocations."""

import contextlib
import fcntl
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from genroutd.atomic import draft_of
from genroutd.core.base.prefixes import Prefix, parse_prefix
from genroutd.core.base.settings import suggestion
from genroutd.core.members.authority import (
    MAX_REVOKED,
    Authority,
    Membership,
    read_certificate,
)
from genroutd.core.members.certificate import KEY_SIZE, Certificate
from genroutd.core.services.names.claims import name_pattern
from genroutd.daemon.members.documents import MAX_BYTES, Document, Value, write
from genroutd.daemon.members.member_file import (
    MemberFile,
    read_member_file,
    read_prefix,
    write_member_file,
)
from genroutd.daemon.members.revocation_list import read_revocations, write_revocations
from genroutd.errors import InputError
from genroutd.wire import WireError

SECRET, MEMBERS, REVOCATIONS = "authority.toml", "members.toml", "revocations.toml"
# It names the certificate that `add` is handing out, until that is in the list of members.
ADDING = ".adding.toml"
MAX_CERTIFICATES = 16_384


class AuthorityFolder:
    """Get one from `open`, which keeps other commands out of it."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        keys = "prefix", "authority", "secret", "shared_key"
        document = Document(directory / SECRET, "an authority's secret", keys)
        self._authority = Authority(document.hex("secret", KEY_SIZE))
        self.public = self._authority.public
        if document.hex("authority", KEY_SIZE) != self.public:
            raise document.mistake("secret", "is damaged, or is not this authority's")
        self._shared_key = document.hex("shared_key", KEY_SIZE)
        self.prefix = read_prefix(document)
        self.revocations = read_revocations(directory / REVOCATIONS, self.public)
        self._revoked = {statement[:KEY_SIZE] for statement in self.revocations}
        self._issued: dict[bytes, Certificate] = {}  # By its signed form, the oldest first.
        document = _members_document(directory)
        for signed in document.hex_list("certificates", MAX_CERTIFICATES):
            self._issued[signed] = self._verified(document, "certificates", signed)

    @classmethod
    def create(cls, directory: Path, prefix: str) -> bool:
        """Return False if this very authority is there already, still with no member."""
        refusal = InputError(f"{directory}: exists, and is never written over; name a new folder")
        if os.path.lexists(directory) and not directory.is_dir():
            raise refusal
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        with _locked(directory):
            if not _is_unused(directory):
                raise refusal
            if os.path.lexists(directory / SECRET):
                if cls(directory).prefix != prefix:
                    raise refusal
                return False
            secret = secrets.token_bytes(KEY_SIZE)
            public = Authority(secret).public
            write_revocations(directory / REVOCATIONS, public, ())
            _write_members(directory, [])
            # The secret comes last, so a folder that has it is whole.
            write(
                directory / SECRET,
                "The authority of a private genroutd mesh. Keep it secret, and off the routers.",
                {
                    "prefix": prefix,
                    "authority": public,
                    "secret": secret,
                    "shared_key": secrets.token_bytes(KEY_SIZE),
                },
            )
        return True

    @classmethod
    @contextlib.contextmanager
    def open(cls, directory: Path) -> Iterator[Self]:
        if not os.path.lexists(directory / SECRET) and os.access(directory.parent, os.X_OK):
            if directory.is_dir() and not os.access(directory, os.X_OK):
                raise InputError(f"{directory}: Permission denied")
            raise InputError(f"{directory}: holds no authority; `genroutd members init` makes one")
        with _locked(directory):
            folder = cls(directory)
            folder._settle_killed_add()
            yield folder

    @property
    def members(self) -> list[Certificate]:
        """The newest certificate of each key, revoked or not."""
        return list({issued.key: issued for issued in self._issued.values()}.values())

    def in_force(self, date: float) -> list[Certificate]:
        """As `members`, but an older certificate stands in for a newer one that has expired."""
        valid = {one.key: one for one in self._issued.values() if not one.has_expired(date)}
        return [valid.get(member.key, member) for member in self.members]

    def handed_out(self, path: Path) -> MemberFile | None:
        """Return the file at `path`, if it is that of a member which is not revoked."""
        file = _member_file_at(path)
        if file is None or file.membership.signed not in self._issued:
            return None
        return None if self.is_revoked(file.certificate) else file

    def is_revoked(self, certificate: Certificate) -> bool:
        return certificate.key in self._revoked

    def find(self, name: str) -> Certificate | None:
        """A name is free again once its member is revoked, so this is the last to have had it."""
        wanted = name_pattern(name)
        named = [member for member in self.members if name_pattern(member.name) == wanted]
        return min(reversed(named), key=self.is_revoked, default=None)

    def require(self, name: str) -> Certificate:
        if member := self.find(name):
            return member
        near = suggestion(name[:80], [member.name for member in self.members])
        raise InputError(f"{self.directory}: has no member named {name!r:.80}{near}")

    def add(self, certificate: Certificate, secret: bytes, path: Path) -> None:
        """`secret` is empty for a member that has made its own key."""
        if os.path.lexists(path):
            raise InputError(f"{path}: exists, and is never written over")
        if self.is_revoked(certificate):
            raise InputError("that key has been revoked; the node must make a new one")
        if len(self._issued) >= MAX_CERTIFICATES:
            raise InputError(f"{self.directory}: has signed {MAX_CERTIFICATES:,}, the limit")
        for other in self._issued.values():
            if not self.is_revoked(other) and (problem := self._clash(certificate, other)):
                raise InputError(problem)
        signed = self._authority.certify(certificate)
        # A certificate that is on no record could never be revoked, so the note comes first.
        note: dict[str, Value] = {"certificate": signed}
        if secret:
            note["file"] = os.fsencode(path.absolute())
        write(self.directory / ADDING, "`genroutd members add` is under way.", note)
        try:
            revoked = tuple(self.revocations)
            membership = Membership(self.public, signed, self._shared_key, secret, revoked)
            write_member_file(path, self.prefix, membership)
        except (OSError, InputError):
            if not _holds(path, signed):
                (self.directory / ADDING).unlink()
            raise
        self._record(signed, certificate)
        (self.directory / ADDING).unlink()

    def revoke(self, certificate: Certificate) -> None:
        if self.is_revoked(certificate):
            return
        if len(self.revocations) >= MAX_REVOKED:
            raise InputError(f"{self.directory}: has revoked {MAX_REVOKED:,}, which is the limit")
        self.revocations.append(self._authority.revoke(certificate.key))
        self._revoked.add(certificate.key)
        write_revocations(self.directory / REVOCATIONS, self.public, self.revocations)

    def _record(self, signed: bytes, certificate: Certificate) -> None:
        issued = {known: one for known, one in self._issued.items() if known != signed}
        _write_members(self.directory, [*issued, signed])
        self._issued = issued | {signed: certificate}

    def _settle_killed_add(self) -> None:
        """Finish it, unless the new member's secret is lost."""
        if not (self.directory / ADDING).exists():
            return
        note = Document(self.directory / ADDING, "a note of `members add`", ["certificate", "file"])
        signed = note.hex("certificate")
        certificate = self._verified(note, "certificate", signed)
        path = Path(os.fsdecode(note.hex("file"))) if "file" in note else None
        if path is None or signed in self._issued or _holds(path, signed):
            self._record(signed, certificate)
        else:
            with contextlib.suppress(OSError):
                draft_of(path).unlink()
            # The file was most likely never written, but it may have been moved.
            if len(self.revocations) < MAX_REVOKED:
                self.revoke(certificate)
        (self.directory / ADDING).unlink()

    def _verified(self, document: Document, key: str, signed: bytes) -> Certificate:
        try:
            return read_certificate(self.public, signed)
        except WireError:
            problem = "one is damaged, or is not this authority's"
            raise document.mistake(key, problem, signed.hex()) from None

    def _clash(self, new: Certificate, other: Certificate) -> str | None:
        who = f"{other.name!r:.80}"
        if name_pattern(new.name) == name_pattern(other.name):
            renewal = "to renew it, give its --public-key; to replace it, revoke it first"
            return None if new.key == other.key else f"{who} is a member already; {renewal}"
        if new.key == other.key:
            return f"that is the key of {who}"
        mesh = parse_prefix(self.prefix)
        for owner, rival in (other, new), (new, other):
            of_nodes = [mesh, *filter(None, [owner.ipv4_network])]
            for address in filter(None, (owner.packed_ip(mesh), owner.packed_ipv4)):
                if rival.may_send_from(address, of_nodes):
                    shown = str(Prefix.host(address)).partition("/")[0]
                    return f"{shown} would be both this member's and that of {who}"
        return None


@contextlib.contextmanager
def _locked(directory: Path) -> Iterator[None]:
    lock = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
    finally:
        os.close(lock)


def _is_unused(directory: Path) -> bool:
    """Tell whether a folder holds at most what `create` writes, with both lists empty."""
    own = [directory / name for name in (SECRET, MEMBERS, REVOCATIONS)]
    found = set(directory.iterdir())
    if found - {*own, *map(draft_of, own)}:
        return False
    try:
        if directory / REVOCATIONS in found and read_revocations(directory / REVOCATIONS):
            return False
        return directory / MEMBERS not in found or not _members_document(directory).hex_list(
            "certificates", MAX_CERTIFICATES
        )
    except InputError:
        return False


def _member_file_at(path: Path) -> MemberFile | None:
    try:
        return read_member_file(path) if path.is_file() else None
    except InputError:
        return None


def _holds(path: Path, signed: bytes) -> bool:
    file = _member_file_at(path)
    return file is not None and file.membership.signed == signed


def _members_document(directory: Path) -> Document:
    return Document(directory / MEMBERS, "a list of members", ["certificates"], MAX_BYTES)


def _write_members(directory: Path, signed: list[bytes]) -> None:
    comment = "Every certificate that this authority has signed. `genroutd members list` reads it."
    write(directory / MEMBERS, comment, {"certificates": signed}, replace=True)
