"""What an authority signs for its members. No router holds its secret."""

import hmac
from dataclasses import dataclass, field

from genroutd.core.members.certificate import (
    CLAIMED,
    KEY_SIZE,
    SIGNATURE_SIZE,
    Certificate,
    decode_certificate,
)
from genroutd.core.members.noise import KeyPair
from genroutd.core.members.signing import Purpose, Signer, verify
from genroutd.wire import ForgedError
from genroutd.wire.control import pack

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
    hubs: tuple[str, ...] = ()  # That its invitation named.

    @property
    def certificate(self) -> Certificate:
        return decode_certificate(self.signed)


class Authority:
    def __init__(self, secret: bytes) -> None:
        self.signer = Signer(secret)
        self.public = self.signer.public

    def certify(self, certificate: Certificate) -> bytes:
        body = certificate.encode()
        return body + self.signer.sign(_purpose_of(certificate), body)

    def revoke(self, key: bytes) -> bytes:
        return key + self.signer.sign(Purpose.REVOCATION, key)


def invitation_signer(secret: bytes) -> Signer:
    return Signer(hmac.digest(secret, b"genroutd invitation key", "sha256"))


def claim(invitation: Certificate, invitation_secret: bytes, member_secret: bytes) -> bytes:
    """Return the certificate that an invitation's holder makes for its own keys."""
    key, signing_key = MemberKeys(member_secret).public
    own = invitation._replace(key=key, signing_key=signing_key)
    body = pack(CLAIMED, *own[:-1], invitation.authorised[1])
    return body + invitation_signer(invitation_secret).sign(Purpose.CLAIM, body)


def _purpose_of(certificate: Certificate) -> Purpose:
    return Purpose.INVITATION if certificate.join_by else Purpose.CERTIFICATE


def is_authorised(certificate: Certificate, authority: bytes) -> bool:
    return verify(authority, _purpose_of(certificate), *certificate.authorised)


def check_claim(certificate: Certificate) -> None:
    body, signature = certificate.signed[:-SIGNATURE_SIZE], certificate.signed[-SIGNATURE_SIZE:]
    is_claimed = certificate.key and certificate.join_by
    if is_claimed and not verify(certificate.invitation, Purpose.CLAIM, body, signature):
        raise ForgedError("its certificate is not from its invitation")


def read_certificate(authority: bytes, signed: bytes) -> Certificate:
    certificate = decode_certificate(signed)
    check_claim(certificate)
    if not is_authorised(certificate, authority):
        raise ForgedError("its certificate is not from this mesh's authority")
    return certificate


def read_revocation(authority: bytes, statement: bytes) -> bytes:
    """Return the key that it names."""
    key, signature = statement[:KEY_SIZE], statement[KEY_SIZE:]
    if not verify(authority, Purpose.REVOCATION, key, signature):
        raise ForgedError("a revocation that is not from this mesh's authority")
    return key
