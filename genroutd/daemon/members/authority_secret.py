"""The file with the authority's secret, which a passphrase may lock; and the recovery key's."""

import hashlib
import secrets
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from genroutd.core.members.authority import Authority
from genroutd.core.members.certificate import KEY_SIZE, PIN_SIZE
from genroutd.core.members.noise import NONCE_SIZE
from genroutd.core.members.register import Trust
from genroutd.daemon.members.documents import Document, Value, write
from genroutd.daemon.members.member_file import read_prefix
from genroutd.errors import InputError

MAX_ROTATIONS = 512
_KEYS = "prefix", "authority", "era", "recovery", "former", "secret", "locked_secret", "shared_key"
_NEWEST = 2  # The version of one with a passphrase, a recovery key or former keys.
_SALT_SIZE = 16


class AuthoritySecret(NamedTuple):
    prefix: str
    trust: Trust
    shared_key: bytes
    secret: bytes = b""
    locked: bytes = b""  # In its place: a salt, and the secret under a key from the passphrase.
    former: tuple[bytes, ...] = ()  # The authority's earlier public keys.

    def holding(self, secret: bytes, passphrase: str) -> "AuthoritySecret":
        if not passphrase:
            return self._replace(secret=secret, locked=b"")
        salt = secrets.token_bytes(_SALT_SIZE)
        sealed = _cipher(passphrase, salt).encrypt(bytes(NONCE_SIZE), secret, self.trust.authority)
        return self._replace(secret=b"", locked=salt + sealed)

    def unlock(self, passphrase: Callable[[], str]) -> bytes:
        if not self.locked:
            return self.secret
        cipher = _cipher(passphrase(), self.locked[:_SALT_SIZE])
        try:
            return cipher.decrypt(bytes(NONCE_SIZE), self.locked[_SALT_SIZE:], self.trust.authority)
        except InvalidTag:
            raise InputError("the passphrase is wrong, or the locked secret is damaged") from None

    def write(self, path: Path, *, replace: bool = False) -> None:
        optional: dict[str, Value] = {
            "era": self.trust.era,
            "recovery": self.trust.pin,
            "former": list(self.former),
            "locked_secret": self.locked,
        }
        added = {key: value for key, value in optional.items() if value}
        values: dict[str, Value] = {"prefix": self.prefix, "authority": self.trust.authority}
        values |= added
        values |= {"secret": self.secret} if self.secret else {}
        values["shared_key"] = self.shared_key
        comment = "The authority of a private genroutd mesh. Keep it secret, and off the routers."
        write(path, comment, values, replace=replace, version=_NEWEST if added else 1)


def _cipher(passphrase: str, salt: bytes) -> AESGCM:
    """Each salt gives a key that is used once, so the nonce is fixed."""
    text = unicodedata.normalize("NFC", passphrase).encode(errors="surrogateescape")
    return AESGCM(hashlib.scrypt(text, salt=salt, n=2**17, r=8, p=1, maxmem=2**28, dklen=KEY_SIZE))


def read_authority_secret(path: Path) -> AuthoritySecret:
    document = Document(path, "an authority's secret", _KEYS, newest=_NEWEST)
    trust = Trust(
        document.hex("authority", KEY_SIZE),
        document.number("era") if "era" in document else 0,
        document.hex("recovery", PIN_SIZE) if "recovery" in document else b"",
    )
    locked = document.hex("locked_secret") if "locked_secret" in document else b""
    secret = b"" if locked else document.hex("secret", KEY_SIZE)
    if secret and Authority(secret).public != trust.authority:
        raise document.mistake("secret", "is damaged, or is not this authority's")
    former = tuple(document.hex_list("former", MAX_ROTATIONS)) if "former" in document else ()
    shared_key = document.hex("shared_key", KEY_SIZE)
    return AuthoritySecret(read_prefix(document), trust, shared_key, secret, locked, former)


def recovery_key(path: Path, *, create: bool = False) -> Authority:
    """A command that was killed may have made it already."""
    if create and not path.exists():
        comment = "The recovery key of a private genroutd mesh. Keep it apart from the authority."
        write(path, comment, {"recovery_secret": secrets.token_bytes(KEY_SIZE)})
    document = Document(path, "a recovery key", ["recovery_secret"])
    return Authority(document.hex("recovery_secret", KEY_SIZE))
