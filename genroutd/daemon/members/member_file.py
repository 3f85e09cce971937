"""A member's file, and the key file of one that has made its own key."""

import dataclasses
import secrets
from pathlib import Path
from typing import NamedTuple

from genroutd.core.base.settings import SettingError, Settings
from genroutd.core.members.authority import MemberKeys, Membership, read_certificate
from genroutd.core.members.certificate import KEY_SIZE, Certificate
from genroutd.daemon.members.documents import Document, Value, write
from genroutd.daemon.members.revocation_list import revocations_in
from genroutd.errors import InputError
from genroutd.wire import WireError

_KEYS = "prefix", "authority", "certificate", "shared_key", "secret", "revocations", "peers"
# Versions. A file that needs neither stays at 1, which release 0.2 reads too.
_WITH_REVOCATIONS, _BY_INVITATION = 2, 3
MAX_BYTES = 4 << 20


class MemberFile(NamedTuple):
    prefix: str
    certificate: Certificate
    membership: Membership  # With no secret, if the member made its own.


def read_prefix(document: Document) -> str:
    try:
        return Settings(prefix=document.text("prefix")).prefix
    except SettingError:
        raise document.mistake("prefix", "must be a unicast IPv6 /64") from None


def read_member_file(path: Path) -> MemberFile:
    document = Document(
        path,
        "a member file, which `genroutd members add` writes",
        _KEYS,
        MAX_BYTES,
        _BY_INVITATION,
    )
    authority, signed = document.hex("authority", KEY_SIZE), document.hex("certificate")
    try:
        certificate = read_certificate(authority, signed)
    except WireError:
        raise document.mistake("certificate", "is damaged, or is not this authority's") from None
    secret = document.hex("secret", KEY_SIZE) if "secret" in document else b""
    if secret and not _is_of(certificate, secret):
        raise document.mistake("secret", "is damaged, or is not this certificate's")
    revoked = tuple(revocations_in(document, authority)) if "revocations" in document else ()
    hubs = tuple(document.texts("peers")) if "peers" in document else ()
    shared_key = document.hex("shared_key", KEY_SIZE)
    membership = Membership(authority, signed, shared_key, secret, revoked, hubs)
    return MemberFile(read_prefix(document), certificate, membership)


def with_secret(file: MemberFile, path: Path, key_path: Path | None) -> Membership:
    known = file.membership
    if known.secret:
        return known
    if key_path is None:
        raise InputError(f"{path}: holds no secret; name the node's own key with member_key_file")
    secret = read_secret(key_path)
    if not _is_of(file.certificate, secret):
        raise InputError(f"{path}: is for another key than that in {key_path}")
    return dataclasses.replace(known, secret=secret)


def write_member_file(path: Path, prefix: str, membership: Membership) -> None:
    values: dict[str, Value] = {
        "prefix": prefix,
        "authority": membership.authority,
        "certificate": membership.signed,
    }
    values |= {"secret": membership.secret} if membership.secret else {}
    values |= {"revocations": [*membership.revocations]} if membership.revocations else {}
    values |= {"peers": [*membership.hubs]} if membership.hubs else {}
    values["shared_key"] = membership.shared_key  # Last, so that a file cut short is seen to be.
    comment = "A member of a private genroutd mesh. Keep it secret, and on one node."
    version = _WITH_REVOCATIONS if membership.revocations else 1
    write(
        path, comment, values, version=_BY_INVITATION if membership.certificate.join_by else version
    )


def read_secret(path: Path) -> bytes:
    """A member file serves too, so that a renewed certificate can go with its old key."""
    what = "a member's key file, which `genroutd members key` writes"
    document = Document(path, what, _KEYS, MAX_BYTES, _BY_INVITATION)
    if "authority" in document and "certificate" not in document:
        raise InputError(f"{path}: is an authority's secret, which no node may have")
    return document.hex("secret", KEY_SIZE)


def create_secret(path: Path) -> None:
    secret = secrets.token_bytes(KEY_SIZE)
    write(
        path, "The key of a member of a private genroutd mesh. Keep it secret.", {"secret": secret}
    )


def _is_of(certificate: Certificate, secret: bytes) -> bool:
    return MemberKeys(secret).public == (certificate.key, certificate.signing_key)
