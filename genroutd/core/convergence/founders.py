"""Choosing each chromosome's founder: the node that ranks best for it."""

import struct
from collections.abc import Sequence

from genroutd.core.base.identity import digest
from genroutd.core.base.node import Node

PERMANENT, EAGER, ORDINARY, RELUCTANT = 0, 1, 2, 255  # Standings; those between are valid too.
_RANK = struct.Struct("!B3sQI")  # Standing, hash, identity, boot. The least is the best.
RANK_SIZE = _RANK.size


def ranks(node: Node, standings: Sequence[int], *, reluctant: bool) -> bytes:
    """Return this node's rank for each chromosome.

    A founder's chromosome is empty in every epoch, which is how an address is made permanent.
    """
    found = []
    for index, chosen in enumerate(standings):
        standing = RELUCTANT if reluctant else chosen
        if node.settings.permanent and index == node.id % len(standings):
            standing = PERMANENT
        mixed = digest(bytes([index]) + node.id.to_bytes(8), 3)
        found.append(_RANK.pack(standing, mixed, node.id, node.boot))
    return b"".join(found)


def split(packed: bytes) -> list[bytes]:
    return [packed[at : at + RANK_SIZE] for at in range(0, len(packed), RANK_SIZE)]


def best(ours: bytes, theirs: bytes) -> bytes:
    return b"".join(map(min, split(ours), split(theirs)))


def identity_of(rank: bytes) -> tuple[int, int]:
    _, _, node_id, boot = _RANK.unpack(rank)
    return node_id, boot


def permanent(packed: bytes) -> dict[int, int]:
    """Return the index of the chromosome that each permanent node founded."""
    ranked = enumerate(split(packed))
    return {identity_of(rank)[0]: index for index, rank in ranked if rank[0] == PERMANENT}
