"""What an authority signs: certificates and revocations. No router holds its secret."""

import hmac
from dataclasses import dataclass, field

from genroutd.core.members.certificate import (
    KEY_SIZE,
    SIGNATURE_SIZE,
    Certificate,
    decode_certificate,
)
from genroutd.core.members.noise import KeyPair
from genroutd.core.members.signing import Purpose, Signer, verify
from genroutd.wire import ForgedError

MAX_REVOKED = 4096


class MemberKeys:
    """A member's two key pairs, from its one secret."""

    def __init__(self, secret: bytes) -> None:
        self.handshake = KeyPair(hmac.digest(secret, b"genroutd handshake key", "sha256"))
        self.signer = Signer(hmac.digest(secret, b"genroutd signing key", "sha256"))
        self.public = self.handshake.public, self.signer.public


@dataclass(frozen=True)
class Membership:
    """All that makes a router a member."""

    authority: bytes  # Its public key.
    signed: bytes  # The certificate, with its signature.
    shared_key: bytes = field(repr=False)
    secret: bytes = field(repr=False)
    revocations: tuple[bytes, ...] = ()  # Those that there were when it was admitted.

    @property
    def certificate(self) -> Certificate:
        return decode_certificate(self.signed[:-SIGNATURE_SIZE])


class Authority:
    def __init__(self, secret: bytes) -> None:
        self._signer = Signer(secret)
        self.public = self._signer.public

    def certify(self, certificate: Certificate) -> bytes:
        body = certificate.encode()
        return body + self._signer.sign(Purpose.CERTIFICATE, body)

    def revoke(self, key: bytes) -> bytes:
        return key + self._signer.sign(Purpose.REVOCATION, key)


def read_certificate(authority: bytes, signed: bytes) -> Certificate:
    body, signature = signed[:-SIGNATURE_SIZE], signed[-SIGNATURE_SIZE:]
    if not verify(authority, Purpose.CERTIFICATE, body, signature):
        raise ForgedError("its certificate is not from this mesh's authority")
    return decode_certificate(body)


def read_revocation(authority: bytes, statement: bytes) -> bytes:
    """Return the key that it names."""
    key, signature = statement[:KEY_SIZE], statement[KEY_SIZE:]
    if not verify(authority, Purpose.REVOCATION, key, signature):
        raise ForgedError("a revocation that is not from this mesh's authority")
    return key
