"""A node's identity: 64 bits, which are also the low half of its IPv6 address."""

import hashlib
from random import Random

_SUBNET_ANYCAST = range(0xFDFF_FFFF_FFFF_FF80, 0xFE00_0000_0000_0000)  # RFC 2526


def is_valid_id(node_id: int) -> bool:
    return 0 < node_id < 2**64 and node_id not in _SUBNET_ANYCAST


def new_id(rng: Random) -> int:
    while not is_valid_id(node_id := rng.getrandbits(64)):
        pass
    return node_id


def digest(text: bytes, size: int = 8) -> bytes:
    """The protocol's one hash, for ranks and patterns."""
    return hashlib.blake2b(text, digest_size=size).digest()
