"""An invitation as one line, and the membership that a node makes of it and keeps."""

import base64
import os
import secrets
import time
from pathlib import Path
from typing import NamedTuple

from genroutd.core.base.identity import digest
from genroutd.core.base.prefixes import Prefix, parse_prefix
from genroutd.core.base.settings import SettingError, Settings
from genroutd.core.members.authority import Membership, claim, invitation_signer, read_certificate
from genroutd.core.members.certificate import KEY_SIZE, SIGNATURE_SIZE, VERSION, Certificate
from genroutd.daemon.members.member_file import MemberFile, read_member_file, write_member_file
from genroutd.daemon.state import JOINED, State, other_address
from genroutd.errors import GenroutdError, InputError
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack, unpack

MARK = "genroutd1:"
SECRET_SIZE = 16
MAX_HUBS, MAX_LINE = 8, 8192
_CHECK_SIZE = 4
_KEYS = slice(0, 2)  # The fields of a certificate that an invitation leaves empty.
_OWN_KEY = Certificate._fields.index("invitation")


class Invitation(NamedTuple):
    secret: bytes
    authority: bytes
    shared_key: bytes
    prefix: str
    hubs: tuple[str, ...]
    certificate: Certificate

    def line(self) -> str:
        """It leaves out what the reader can work out, to be short."""
        terms = [*self.certificate[_KEYS.stop : _OWN_KEY], self.certificate.join_by]
        prefix = b"" if self.prefix == Settings().prefix else parse_prefix(self.prefix).address[:8]
        signature = self.certificate.signed[-SIGNATURE_SIZE:]
        body = pack(*self[:3], prefix, self.hubs, terms, signature)
        return MARK + base64.urlsafe_b64encode(body + digest(body, _CHECK_SIZE)).decode().strip("=")

    def accept(self) -> MemberFile:
        """Make the node's own secret. It is never sent anywhere."""
        if time.time() > self.certificate.join_by:
            end = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(self.certificate.join_by))
            raise InputError(f"the invitation ended on {end}; ask for a new one, or set the clock")
        secret = secrets.token_bytes(KEY_SIZE)
        signed = claim(self.certificate, self.secret, secret)
        membership = Membership(self.authority, signed, self.shared_key, secret, hubs=self.hubs)
        return MemberFile(self.prefix, membership.certificate, membership)


def read_line(text: str) -> Invitation:
    """A chat may have wrapped it, or put it in quotes. No message quotes it, for it is secret."""
    _, mark, encoded = "".join(text[:MAX_LINE].split()).strip("`'\"<>.").partition(MARK)
    if not mark:
        raise InputError(f"an invitation begins with {MARK}; `genroutd members invite` prints one")
    try:
        decoded = base64.urlsafe_b64decode(encoded + "==")
        body, check = decoded[:-_CHECK_SIZE], decoded[-_CHECK_SIZE:]
        if check != digest(body, _CHECK_SIZE):
            raise WireError("its check is wrong")
        types = bytes, bytes, bytes, bytes, tuple, tuple, bytes
        secret, authority, shared_key, packed, hubs, terms, signature = fields(
            unpack(body), types, 0
        )
        own_key = invitation_signer(secret).public
        signed = pack(VERSION, b"", b"", *terms[:-1], own_key, *terms[-1:]) + signature
        prefix = str(Prefix(packed.ljust(16, b"\0"), 64)) if packed else Settings().prefix
        hubs = fields(hubs, (str,) * len(hubs), 0)
        certificate = read_certificate(authority, signed)
        if certificate.key or not certificate.join_by or len(shared_key) != KEY_SIZE:
            raise WireError("not an invitation")
        prefix = Settings(prefix=prefix).prefix
    except (ValueError, WireError, SettingError):
        raise InputError("the invitation is cut short or changed; copy the whole line") from None
    return Invitation(secret, authority, shared_key, prefix, hubs, certificate)


def membership_in(state_dir: Path, line: str) -> MemberFile:
    """Return what the node has joined with, or else what it makes of `line`."""
    path = state_dir / JOINED
    if not line:
        return read_member_file(path)
    invitation, stored = read_line(line), read_member_file(path) if os.path.lexists(path) else None
    if stored and stored.certificate.handle == invitation.certificate.handle:
        return stored
    return invitation.accept()


def keep_membership(state: State, prefix: str, membership: Membership) -> None:
    """Store it before it is used. One that it replaces is kept under another name."""
    path = state.directory / JOINED
    before = read_member_file(path).certificate if os.path.lexists(path) else None
    if before and before.handle == membership.certificate.handle:
        if before.key != membership.certificate.key:
            raise GenroutdError(f"{path}: another process has just used the same invitation")
        return
    if (identity := state.read_identity()) not in (None, given := membership.certificate.node):
        if not before:
            raise other_address("the invitation", "invite", prefix, identity, state)
        state.write_identity(given)
    if before:
        path.rename(path.with_stem(f"member-{before.key[:4].hex()}"))
    write_member_file(path, prefix, membership)
