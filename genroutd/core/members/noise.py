"""The handshake Noise_IX_25519_AESGCM_SHA256, by revision 34 of the Noise Protocol Framework.

    -> e, s
    <- e, ee, se, s, es

It takes one round trip, and neither end needs to know the other's key before. The first message
proves nothing, since anyone can make or repeat one. The responder knows that the initiator is
there only when something that it has encrypted arrives.
"""

import copy
import hashlib
import hmac
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from genroutd.wire import ForgedError
from genroutd.wire.packet import TAG_SIZE

NAME = b"Noise_IX_25519_AESGCM_SHA256"
KEY_SIZE = 32
NONCE_SIZE = 12


class KeyPair:
    def __init__(self, secret: bytes) -> None:
        self._private = X25519PrivateKey.from_private_bytes(secret)
        self.public = self._private.public_key().public_bytes_raw()

    def agree(self, theirs: bytes) -> bytes:
        try:
            return self._private.exchange(X25519PublicKey.from_public_bytes(theirs))
        except ValueError:
            raise ForgedError("not a public key") from None


class Heard(NamedTuple):
    """What the other end has sent."""

    static: bytes
    payload: bytes


class Keys(NamedTuple):
    sending: bytes
    receiving: bytes


class _Symmetric:
    def __init__(self, prologue: bytes) -> None:
        self._chain = self._hash = NAME.ljust(KEY_SIZE, b"\0")
        self._key, self._nonce = b"", 0
        self.mix_hash(prologue)

    def mix_hash(self, data: bytes) -> None:
        self._hash = hashlib.sha256(self._hash + data).digest()

    def mix_key(self, secret: bytes) -> None:
        self._chain, self._key = self.derive(secret)
        self._nonce = 0

    def derive(self, secret: bytes) -> tuple[bytes, bytes]:
        key = hmac.digest(self._chain, secret, "sha256")
        first = hmac.digest(key, b"\1", "sha256")
        return first, hmac.digest(key, first + b"\2", "sha256")

    def encrypt(self, plain: bytes) -> bytes:
        sealed = AESGCM(self._key).encrypt(self._next_nonce(), plain, self._hash)
        self.mix_hash(sealed)
        return sealed

    def decrypt(self, sealed: bytes) -> bytes:
        try:
            plain = AESGCM(self._key).decrypt(self._next_nonce(), sealed, self._hash)
        except InvalidTag:
            raise ForgedError("a handshake that does not decrypt") from None
        self.mix_hash(sealed)
        return plain

    def _next_nonce(self) -> bytes:
        self._nonce += 1
        return (self._nonce - 1).to_bytes(NONCE_SIZE)


def read_first(first: bytes) -> Heard:
    """It is in the clear, so a stranger can be refused before any costly work."""
    return Heard(first[KEY_SIZE : 2 * KEY_SIZE], first[2 * KEY_SIZE :])


def _after_first(prologue: bytes, first: bytes) -> _Symmetric:
    state = _Symmetric(prologue)
    for part in first[:KEY_SIZE], *read_first(first):
        state.mix_hash(part)
    return state


class Initiator:
    def __init__(self, prologue: bytes, static: KeyPair, ephemeral: KeyPair, payload: bytes):
        self._static, self._ephemeral = static, ephemeral
        self.first = ephemeral.public + static.public + payload
        self._state: _Symmetric | None = _after_first(prologue, self.first)

    def finish(self, second: bytes) -> tuple[Heard, Keys]:
        """A forged message changes nothing. A true one works once, or nonces would repeat."""
        state, payload_at = copy.copy(self._state), 2 * KEY_SIZE + TAG_SIZE
        if state is None:
            raise ForgedError("a handshake that has ended")
        theirs = second[:KEY_SIZE]
        state.mix_hash(theirs)
        state.mix_key(self._ephemeral.agree(theirs))
        state.mix_key(self._static.agree(theirs))
        static = state.decrypt(second[KEY_SIZE:payload_at])
        state.mix_key(self._ephemeral.agree(static))
        payload = state.decrypt(second[payload_at:])
        self._state = None
        return Heard(static, payload), Keys(*state.derive(b""))


def respond(
    prologue: bytes, static: KeyPair, ephemeral: KeyPair, first: bytes, payload: bytes
) -> tuple[bytes, Keys]:
    """Return the second message, and the keys."""
    state, theirs = _after_first(prologue, first), first[:KEY_SIZE]
    state.mix_hash(ephemeral.public)
    state.mix_key(ephemeral.agree(theirs))
    state.mix_key(ephemeral.agree(read_first(first).static))
    sealed_static = state.encrypt(static.public)
    state.mix_key(static.agree(theirs))
    second = ephemeral.public + sealed_static + state.encrypt(payload)
    return second, Keys(*reversed(state.derive(b"")))
