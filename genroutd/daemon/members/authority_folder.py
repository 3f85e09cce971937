"""The authority's folder: its secret, every certificate that it has signed, and its revocations."""

import contextlib
import fcntl
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Self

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
from genroutd.daemon.members.documents import MAX_BYTES, Document, write
from genroutd.daemon.members.member_file import read_prefix, write_member_file
from genroutd.daemon.members.revocation_list import read_revocations, write_revocations
from genroutd.errors import InputError
from genroutd.wire import WireError

SECRET, MEMBERS, REVOCATIONS = "authority.toml", "members.toml", "revocations.toml"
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
        document = Document(directory / MEMBERS, "a list of members", ["certificates"], MAX_BYTES)
        self._issued: dict[bytes, Certificate] = {}  # By its signed form, the oldest first.
        for signed in document.hex_list("certificates", MAX_CERTIFICATES):
            try:
                self._issued[signed] = read_certificate(self.public, signed)
            except WireError:
                problem = "one is damaged, or is not this authority's"
                raise document.mistake("certificates", problem, signed.hex()) from None

    @staticmethod
    def create(directory: Path, prefix: str) -> None:
        if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
            raise InputError(f"{directory}: exists, and is never written over; name a new folder")
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        secret = secrets.token_bytes(KEY_SIZE)
        public = Authority(secret).public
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
        write_revocations(directory / REVOCATIONS, public, ())
        _write_members(directory, [])

    @classmethod
    @contextlib.contextmanager
    def open(cls, directory: Path) -> Iterator[Self]:
        if not os.path.lexists(directory / SECRET) and os.access(directory.parent, os.X_OK):
            if directory.is_dir() and not os.access(directory, os.X_OK):
                raise InputError(f"{directory}: Permission denied")
            raise InputError(f"{directory}: holds no authority; `genroutd members init` makes one")
        lock = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield cls(directory)
        finally:
            os.close(lock)

    @property
    def members(self) -> list[Certificate]:
        """The newest certificate of each key, revoked or not."""
        return list({issued.key: issued for issued in self._issued.values()}.values())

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
        issued = {known: one for known, one in self._issued.items() if known != signed}
        # The record comes first: a certificate that is not in it could never be revoked.
        _write_members(self.directory, [*issued, signed])
        try:
            write_member_file(
                path, self.prefix, Membership(self.public, signed, self._shared_key, secret)
            )
        except (OSError, InputError):
            _write_members(self.directory, list(self._issued))
            raise
        self._issued = issued | {signed: certificate}

    def revoke(self, certificate: Certificate) -> None:
        if self.is_revoked(certificate):
            return
        if len(self.revocations) >= MAX_REVOKED:
            raise InputError(f"{self.directory}: has revoked {MAX_REVOKED:,}, which is the limit")
        self.revocations.append(self._authority.revoke(certificate.key))
        self._revoked.add(certificate.key)
        write_revocations(self.directory / REVOCATIONS, self.public, self.revocations)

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


def _write_members(directory: Path, signed: list[bytes]) -> None:
    comment = "Every certificate that this authority has signed. `genroutd members list` reads it."
    write(directory / MEMBERS, comment, {"certificates": signed}, replace=True)
