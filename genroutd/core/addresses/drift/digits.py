"""Drift's digits, packed into 64-bit words so that similarity is XOR, fold and popcount."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint64]
_WORD = np.dtype("<u8")


class Packing:
    """No digit straddles two words; the first digit is in a word's lowest bits."""

    def __init__(self, length: int, base: int) -> None:
        self.length = length
        self._bits = (base - 1).bit_length()
        per_word = 64 // self._bits
        self._shifts = np.arange(per_word, dtype=np.uint64) * np.uint64(self._bits)
        self._lowest_bits = (np.uint64(1) << self._shifts).sum()
        self._words = -(-length // per_word)
        self.size = 8 * self._words

    def pack(self, digits: Sequence[int]) -> bytes:
        padded = np.zeros((self._words, len(self._shifts)), np.uint64)
        padded.flat[: self.length] = list(digits)
        return bytes((padded << self._shifts).sum(axis=1).astype(_WORD).tobytes())

    def words(self, addresses: Sequence[bytes]) -> Words:
        return np.frombuffer(b"".join(addresses), _WORD).reshape(len(addresses), self._words)

    def unpack(self, words: Words) -> NDArray[np.uint8]:
        """Return a row of digits for each row of words."""
        digits = words[:, :, None] >> self._shifts & np.uint64((1 << self._bits) - 1)
        return digits.reshape(len(words), -1)[:, : self.length].astype(np.uint8)

    def similarity(self, words: Words, destination: Words) -> NDArray[np.float64]:
        """Count the digits that each row shares with `destination`."""
        difference = words ^ destination
        folded = difference.copy()
        for shift in range(1, self._bits):
            folded |= difference >> np.uint64(shift)
        differing = np.bitwise_count(folded & self._lowest_bits).sum(axis=1, dtype=np.float64)
        return np.asarray(self.length - differing, np.float64)
