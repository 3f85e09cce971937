"""The authority's folder: its secret, every certificate that it has signed, and its register."""

import contextlib
import fcntl
import functools
import os
import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Self

from genroutd.atomic import draft_of
from genroutd.core.base.prefixes import Prefix, parse_prefix
from genroutd.core.base.settings import suggestion
from genroutd.core.members.authority import (
    MAX_REVOKED,
    Authority,
    Membership,
    invitation_signer,
    is_authorised,
)
from genroutd.core.members.certificate import KEY_SIZE, MAX_SIZE, Certificate, decode_certificate
from genroutd.core.members.charter import pin_of
from genroutd.core.members.register import MAX_MEMBERS, Register, Trust, as_change, as_statement
from genroutd.core.members.rotation import rotated
from genroutd.core.services.names.claims import name_pattern
from genroutd.daemon.members.authority_secret import (
    MAX_ROTATIONS,
    AuthoritySecret,
    read_authority_secret,
)
from genroutd.daemon.members.documents import MAX_BYTES, Document, Value, write
from genroutd.daemon.members.invitation import SECRET_SIZE, Invitation
from genroutd.daemon.members.member_file import MemberFile, read_member_file, write_member_file
from genroutd.daemon.members.revocation_list import read_register, write_register
from genroutd.errors import InputError
from genroutd.wire import WireError

SECRET, MEMBERS, REVOCATIONS = "authority.toml", "members.toml", "revocations.toml"
# It names the certificate that `add` is handing out, until that is in the list of members.
ADDING = ".adding.toml"
NEXT = ".next-"  # Before the names of a rotation's files, until both are written.
_CLAIM_BYTES = 2 * KEY_SIZE + 70  # What an invitation grows by when it is used.
_WITH_INVITATIONS = 2  # The version of the list of members.


class AuthorityFolder:
    """Get one from `open`, which keeps other commands out of it."""

    def __init__(self, directory: Path, passphrase: Callable[[], str] = str) -> None:
        """`passphrase` is called only if a locked secret is needed."""
        self.directory = directory
        self._passphrase = functools.cache(passphrase)
        self._file = read_authority_secret(directory / SECRET)
        self._unlocked: Authority | None = None
        self.prefix = self._file.prefix
        self.register = read_register(directory / REVOCATIONS, self._file.trust)
        if self.register.trust.authority != self.public:
            raise InputError(f"{directory / REVOCATIONS}: authority: is that of another mesh")
        document = _members_document(directory)
        listed = document.hex_list("certificates", MAX_MEMBERS)
        self._issued = [self._verified(document, "certificates", signed) for signed in listed]
        self._add_changes()

    @property
    def public(self) -> bytes:
        return self._file.trust.authority

    @property
    def keys(self) -> tuple[bytes, ...]:
        """All that the authority has had, the newest first."""
        return self.public, *reversed(self._file.former)

    @property
    def has_recovery_key(self) -> bool:
        return bool(self._file.trust.pin)

    @property
    def _authority(self) -> Authority:
        self._unlocked = self._unlocked or Authority(self._file.unlock(self._passphrase))
        return self._unlocked

    @classmethod
    def create(
        cls, directory: Path, prefix: str, passphrase: str = "", recovery: bytes = b""
    ) -> bool:
        """Return False if this very authority is there already, still with no member."""
        refusal = InputError(f"{directory}: exists, and is never written over; name a new folder")
        if os.path.lexists(directory) and not directory.is_dir():
            raise refusal
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        with _locked(directory):
            if not _is_unused(directory):
                raise refusal
            if os.path.lexists(directory / SECRET):
                file = cls(directory)._file
                made = file.prefix, bool(file.locked), file.trust.pin
                if made != (prefix, bool(passphrase), recovery and pin_of(recovery)):
                    raise refusal
                return False
            secret, shared_key = secrets.token_bytes(KEY_SIZE), secrets.token_bytes(KEY_SIZE)
            trust = Trust(Authority(secret).public, pin=recovery and pin_of(recovery))
            write_register(directory / REVOCATIONS, Register(trust))
            _write_members(directory, [])
            # The secret comes last, so a folder that has it is whole.
            file = AuthoritySecret(prefix, trust, shared_key)
            file.holding(secret, passphrase).write(directory / SECRET)
        return True

    @classmethod
    @contextlib.contextmanager
    def open(cls, directory: Path, passphrase: Callable[[], str] = str) -> Iterator[Self]:
        if not os.path.lexists(directory / SECRET) and os.access(directory.parent, os.X_OK):
            if directory.is_dir() and not os.access(directory, os.X_OK):
                raise InputError(f"{directory}: Permission denied")
            raise InputError(f"{directory}: holds no authority; `genroutd members init` makes one")
        with _locked(directory):
            _finish_rotation(directory)
            folder = cls(directory, passphrase)
            folder._settle_killed_add()
            yield folder

    @property
    def members(self) -> list[Certificate]:
        """The newest certificate or invitation of each, revoked or not."""
        issued = {one.handle: one for one in self._issued}.values()
        claimed = list(map(self._as_claimed, issued))
        # A claim does not prove that its key is its own, and must not get another's revoked.
        users = Counter(one.key for one in claimed)
        return [
            new if users[new.key] == 1 else old for old, new in zip(issued, claimed, strict=True)
        ]

    def _as_claimed(self, member: Certificate) -> Certificate:
        claims = self.register.claims.get(member.invitation) if member.join_by else None
        is_clear = claims and not self.register.is_disputed(member.invitation)
        return claims[0].certificate if claims and is_clear else member

    def in_force(self, date: float) -> list[Certificate]:
        """As `members`, but a renewal by release 0.2 left the older certificates standing."""
        valid = {one.key: one for one in self._standing() if not one.has_expired(date)}
        return [one if one.issued else valid.get(one.key, one) for one in self.members]

    def _standing(self) -> list[Certificate]:
        """Those that have been neither replaced nor revoked."""
        changes = {one.handle: one for one in self._issued if one.replaces}
        standing = (one for one in self._issued if changes.get(one.handle, one) is one)
        return [one for one in standing if not self.is_revoked(one)]

    def handed_out(self, path: Path) -> MemberFile | None:
        """Return the file at `path`, if it is that of a member which is not revoked."""
        file = _member_file_at(path)
        if file is None or file.certificate not in self._issued:
            return None
        return None if self.is_revoked(file.certificate) else file

    def is_revoked(self, certificate: Certificate) -> bool:
        return self.register.is_revoked(certificate)

    def learn(self, statements: Iterable[bytes]) -> None:
        """Take what a daemon knows, as far as this authority stands behind it."""
        edition = self.register.edition
        for statement in statements:
            with contextlib.suppress(WireError):
                self.register.add(statement)
        if self.register.edition != edition:
            write_register(self.directory / REVOCATIONS, self.register)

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
        before = next((one for one in self.members if one.key == certificate.key), certificate)
        if before.name.casefold() != certificate.name.casefold() and not self.is_revoked(before):
            raise InputError(f"that is the key of {before.name!r:.80}")
        certificate = self._signed(certificate)
        signed = certificate.signed
        # A certificate that is on no record could never be revoked, so the note comes first.
        note: dict[str, Value] = {"certificate": signed}
        if secret:
            note["file"] = os.fsencode(path.absolute())
        write(self.directory / ADDING, "`genroutd members add` is under way.", note)
        try:
            revoked = tuple(self.register.revocations.values())
            membership = Membership(self.public, signed, self._file.shared_key, secret, revoked)
            write_member_file(path, self.prefix, membership)
        except (OSError, InputError):
            if not _holds(path, signed):
                (self.directory / ADDING).unlink()
            raise
        self._record([certificate])
        (self.directory / ADDING).unlink()

    def invite(self, terms: Certificate, join_by: int, hubs: tuple[str, ...]) -> Invitation:
        secret = secrets.token_bytes(SECRET_SIZE)
        terms = terms._replace(invitation=invitation_signer(secret).public, join_by=join_by)
        self._record([certificate := self._signed(terms)])
        return Invitation(
            secret, self.public, self._file.shared_key, self.prefix, hubs, certificate
        )

    def change(self, members: Iterable[Certificate]) -> None:
        """Give members certificates that end their earlier ones."""
        self._record([self._signed(member._replace(join_by=0)) for member in members])

    def revoke(self, certificate: Certificate) -> None:
        revoked = self.register.revocations
        keys = {certificate.key, certificate.handle} - {b"", *revoked}
        if len(revoked) + len(keys) > MAX_REVOKED:
            raise InputError(f"{self.directory}: has revoked {MAX_REVOKED:,}, which is the limit")
        self.learn([as_statement(self._authority.revoke(key)) for key in keys])

    def rotate(self, recovery: Authority | None = None, *, recovers: bool = False) -> None:
        """Take a new key. The mesh is given `recovery` if it has none, or with `recovers`, that
        key signs in place of the present one."""
        file, secret = self._file, secrets.token_bytes(KEY_SIZE)
        pin = pin_of(recovery.public) if recovery else file.trust.pin
        if pin != file.trust.pin and (recovers or file.trust.pin):
            has = "has another recovery key" if file.trust.pin else "has no recovery key"
            raise InputError(f"{self.directory}: {has}, and that cannot change")
        if len(file.former) >= MAX_ROTATIONS:
            raise InputError(f"{self.directory}: has had {MAX_ROTATIONS} keys, the limit")
        new, era = Authority(secret), max(int(time.time()), file.trust.era + 1) * recovers
        signer = recovery if recovery and recovers else self._authority
        register = rotated(self.register, signer, new, self._standing(), era=era, pin=pin)
        file = file._replace(trust=register.trust, former=(*file.former, self.public))
        file = file.holding(secret, self._passphrase() if file.locked else "")
        write_register(self.directory / (NEXT + REVOCATIONS), register)
        file.write(self.directory / (NEXT + SECRET))
        _finish_rotation(self.directory)
        self._file, self.register, self._unlocked = file, register, new

    def set_passphrase(self, new: Callable[[], str]) -> None:
        self._file = self._file.holding(self._file.unlock(self._passphrase), new())
        self._file.write(self.directory / SECRET, replace=True)

    def _signed(self, new: Certificate) -> Certificate:
        if self.is_revoked(new):
            raise InputError("that key has been revoked; the node must make a new one")
        if len(self._issued) >= MAX_MEMBERS and not any(
            o.handle == new.handle for o in self._issued
        ):
            raise InputError(f"{self.directory}: has signed {MAX_MEMBERS:,}, the limit")
        for other in self._standing():
            if problem := other.handle != new.handle and self._clash(new, other):
                raise InputError(problem)
        earlier = [one.issued for one in self._issued if one.handle == new.handle]
        if change := self.register.changes.get(new.key):  # This folder may be from a backup.
            earlier.append(change.issued)
        trust, issued = self._file.trust, max(int(time.time()), max(earlier, default=0) + 1)
        new = new._replace(issued=issued, replaces=bool(earlier), recovery=trust.pin, era=trust.era)
        signed = self._authority.certify(new)
        if len(signed) + _CLAIM_BYTES * bool(new.join_by) > MAX_SIZE:
            raise InputError(f"its rights and groups need more than {MAX_SIZE:,} bytes; give fewer")
        return decode_certificate(signed)

    def _record(self, certificates: list[Certificate]) -> None:
        """A change takes the place of its member's earlier ones, but for the first."""
        handles = {one.handle for one in certificates}
        kept = (one for one in self._issued if not (one.replaces and one.handle in handles))
        issued = list(dict.fromkeys([*kept, *certificates]))
        _write_members(self.directory, issued)
        self._issued = issued
        self._add_changes()

    def _add_changes(self) -> None:
        self.learn(as_change(one.signed) for one in self._standing() if one.replaces)

    def _settle_killed_add(self) -> None:
        """Finish it, unless the new member's secret is lost."""
        if not (self.directory / ADDING).exists():
            return
        note = Document(self.directory / ADDING, "a note of `members add`", ["certificate", "file"])
        signed = note.hex("certificate")
        certificate = self._verified(note, "certificate", signed)
        path = Path(os.fsdecode(note.hex("file"))) if "file" in note else None
        if path is None or certificate in self._issued or _holds(path, signed):
            self._record([certificate])
        else:
            with contextlib.suppress(OSError):
                draft_of(path).unlink()
            # The file was most likely never written, but it may have been moved.
            if len(self.register.revocations) < MAX_REVOKED:
                self.revoke(certificate)
        (self.directory / ADDING).unlink()

    def _verified(self, document: Document, key: str, signed: bytes) -> Certificate:
        with contextlib.suppress(WireError):
            certificate = decode_certificate(signed)
            if any(is_authorised(certificate, authority) for authority in self.keys):
                return certificate
        raise document.mistake(key, "one is damaged, or is not this authority's", signed.hex())

    def _clash(self, new: Certificate, other: Certificate) -> str | None:
        who = f"{other.name!r:.80}"
        if name_pattern(new.name) == name_pattern(other.name):
            advice = "to change it, use `members set`; to replace it, revoke it first"
            return f"{who} is {'invited' if other.join_by else 'a member'} already; {advice}"
        if new.key and new.key == other.key:
            return f"that is the key of {who}"
        for one, another in (new, other), (other, new):
            if one.name.casefold() in another.groups:  # A rule could not tell them apart.
                return f"{one.name!r:.80} would be both a member's name and a group"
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


def _finish_rotation(directory: Path) -> None:
    """The new secret is written last. Without it, the rotation has not happened."""
    is_whole = (directory / (NEXT + SECRET)).exists()
    for name in REVOCATIONS, SECRET:
        with contextlib.suppress(FileNotFoundError):
            draft = directory / (NEXT + name)
            if is_whole:
                draft.replace(directory / name)
            else:
                draft.unlink()


def _is_unused(directory: Path) -> bool:
    """Tell whether a folder holds at most what `create` writes, with both lists empty."""
    own = [directory / name for name in (SECRET, MEMBERS, REVOCATIONS)]
    found = set(directory.iterdir())
    if found - {*own, *map(draft_of, own)}:
        return False
    try:
        if directory / REVOCATIONS in found and read_register(directory / REVOCATIONS).edition:
            return False
        return directory / MEMBERS not in found or not _members_document(directory).hex_list(
            "certificates", MAX_MEMBERS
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
    return Document(
        directory / MEMBERS, "a list of members", ["certificates"], MAX_BYTES, _WITH_INVITATIONS
    )


def _write_members(directory: Path, issued: list[Certificate]) -> None:
    comment = "The certificates that this authority has signed. `genroutd members list` reads it."
    version = _WITH_INVITATIONS if any(one.invitation for one in issued) else 1
    values = {"certificates": [one.signed for one in issued]}
    write(directory / MEMBERS, comment, values, replace=True, version=version)
