"""Encryption after a handshake, of datagrams that may be lost, repeated or reordered.

Each bears its counter, which is its nonce. The keys are never stored, and belong to this one
object, whose counter only rises. So no crash and no copy of a disk can use a nonce twice.
"""

from collections.abc import Iterable, Sequence
from itertools import repeat

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from genroutd.core.members.noise import KEY_SIZE, NONCE_SIZE, Keys
from genroutd.wire import ForgedError, ReplayedError
from genroutd.wire.packet import COUNTER_SIZE

WINDOW = 8192  # A datagram that so many have overtaken is taken for a repeat.
GENERATION_BITS = 24  # A key serves 2 to this power datagrams, far within AES-GCM's limit.
LEAST_RUN = 8  # Fewer datagrams are done sooner one by one.
_PAD = bytes(NONCE_SIZE - COUNTER_SIZE)
_WINDOW_MASK = (1 << WINDOW) - 1

Buffer = bytes | bytearray | memoryview


def _next_key(key: AESGCM) -> AESGCM:
    """Noise's Rekey()."""
    return AESGCM(key.encrypt(_PAD + b"\xff" * COUNTER_SIZE, bytes(KEY_SIZE), None)[:KEY_SIZE])


def _ends_a_generation(first: int, count: int) -> bool:
    return first >> GENERATION_BITS != first + count >> GENERATION_BITS


def _numbers(first: int, count: int, size: int) -> list[bytes]:
    """Return `count` counters in a row, each of `size` bytes."""
    rows = np.zeros((count, size), np.uint8)
    rows[:, -COUNTER_SIZE:].view(">u8")[:, 0] = np.arange(first, first + count, dtype=np.uint64)
    numbers: list[bytes] = rows.view(f"V{size}")[:, 0].tolist()
    return numbers


class ReplayWindow:
    __slots__ = ("_missing", "next")

    def __init__(self) -> None:
        self.next = 0  # One more than the highest counter that has come.
        self._missing = 0  # Bit i is set if counter `next` - 1 - i has not.

    def accept(self, counter: int, count: int = 1) -> bool:
        """Take `count` counters in a row, if all are new. Only a single one may be late."""
        gap = counter - self.next
        if gap >= 0:
            if gap or self._missing:
                gap = min(gap, WINDOW)
                self._missing = (self._missing << gap | (1 << gap) - 1) << count & _WINDOW_MASK
            self.next = counter + count
            return True
        if count > 1 or not self._missing >> (-gap - 1) & 1:
            return False
        self._missing ^= 1 << (-gap - 1)
        return True


class Cipher:
    __slots__ = ("_receiving", "_sending", "_window", "sent")

    def __init__(self, keys: Keys) -> None:
        self.sent = 0
        self._sending = AESGCM(keys.sending)
        self._receiving = {0: AESGCM(keys.receiving)}  # By generation.
        self._window = ReplayWindow()

    @property
    def expected(self) -> int:
        """Neither this counter nor a later one has come."""
        return self._window.next

    def seal(self, plain: Buffer, context: bytes) -> bytes:
        """Return the counter and the ciphertext. `context` is authenticated, and not sent."""
        counter = self.sent.to_bytes(COUNTER_SIZE)
        sealed = self._sending.encrypt(_PAD + counter, plain, context)
        self.sent += 1
        if self.sent >> GENERATION_BITS << GENERATION_BITS == self.sent:
            self._sending = _next_key(self._sending)
        return counter + sealed

    def seal_run(self, plains: Sequence[Buffer], context: bytes) -> Iterable[Iterable[bytes]]:
        """Do as `seal` does for each, with no Python between them. Return columns to be joined."""
        first, count = self.sent, len(plains)
        if count < LEAST_RUN or _ends_a_generation(first, count):
            return ([self.seal(plain, context) for plain in plains],)
        self.sent += count
        nonces = _numbers(first, count, NONCE_SIZE)
        sealed = map(self._sending.encrypt, nonces, plains, repeat(context))
        return _numbers(first, count, COUNTER_SIZE), sealed

    def unseal_run(
        self, first: int, ciphertexts: Sequence[Buffer], context: bytes
    ) -> list[bytes] | None:
        """Take datagrams whose counters rise from `first`, if all are true and new.

        Else take none, so that `unseal` can judge each.
        """
        count, key = len(ciphertexts), self._receiving.get(first >> GENERATION_BITS)
        if key is None or _ends_a_generation(first, count):
            return None
        nonces = _numbers(first, count, NONCE_SIZE)
        try:
            plains = list(map(key.decrypt, nonces, ciphertexts, repeat(context)))
        except InvalidTag:
            return None
        return plains if self._window.accept(first, count) else None

    def unseal(self, sealed: Buffer, context: bytes) -> bytes:
        counter = int.from_bytes(sealed[:COUNTER_SIZE])
        generation = counter >> GENERATION_BITS
        key = self._receiving.get(generation) or self._derive(generation)
        try:
            plain = key.decrypt(counter.to_bytes(NONCE_SIZE), sealed[COUNTER_SIZE:], context)
        except InvalidTag:
            raise ForgedError("it does not decrypt") from None
        if not self._window.accept(counter):
            raise ReplayedError("it has come before")
        return plain

    def _derive(self, generation: int) -> AESGCM:
        """Only the next after one that has been used, or a forgery could push that out."""
        present = max(self._window.next - 1, 0) >> GENERATION_BITS
        if generation != present + 1:
            raise ForgedError("a counter out of reach")
        self._receiving.pop(present - 2, None)
        key = self._receiving[generation] = _next_key(self._receiving[present])
        return key
