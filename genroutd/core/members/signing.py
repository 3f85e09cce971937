"""Ed25519 signatures. Each begins with its purpose, so that none can serve for another."""

from enum import Enum

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey


class Purpose(Enum):
    CERTIFICATE = b"genroutd certificate\0"
    REVOCATION = b"genroutd revocation\0"
    INVITATION = b"genroutd invitation\0"
    CLAIM = b"genroutd claim\0"
    WITNESS = b"genroutd witness\0"
    SUCCESSION = b"genroutd succession\0"
    RECOVERY = b"genroutd recovery\0"
    CHARTER = b"genroutd charter\0"
    KEPT = b"genroutd kept\0"
    KNOCK = b"genroutd knock\0"
    MULTICAST = b"genroutd multicast\0"


class Signer:
    def __init__(self, secret: bytes) -> None:
        self._private = Ed25519PrivateKey.from_private_bytes(secret)
        self.public = self._private.public_key().public_bytes_raw()

    def sign(self, purpose: Purpose, content: bytes) -> bytes:
        return self._private.sign(purpose.value + content)


def verify(public: bytes, purpose: Purpose, content: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(public).verify(signature, purpose.value + content)
    except (InvalidSignature, ValueError):
        return False
    return True
