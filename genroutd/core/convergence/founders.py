"""Choosing each chromosome's founder: the node that ranks best for it."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from genroutd.core.base.identity import digest
from genroutd.core.base.node import Node

PERMANENT, EAGER, ORDINARY, RELUCTANT = 0, 1, 2, 255  # Standings; those between are valid too.
_RANK = struct.Struct("!B3sQI")  # The least is the best.
TICKET_BYTES = 3
RANK_SIZE = _RANK.size


class Rank(NamedTuple):
    standing: int
    ticket: int  # From a hash, so that each chromosome has another founder.
    node: int
    boot: int

    def pack(self) -> bytes:
        return _RANK.pack(self.standing, self.ticket.to_bytes(TICKET_BYTES), self.node, self.boot)


def unpack_rank(packed: bytes) -> Rank:
    standing, ticket, node_id, boot = _RANK.unpack(packed)
    return Rank(standing, int.from_bytes(ticket), node_id, boot)


def tickets(node_id: int, count: int) -> list[int]:
    names = (bytes([index]) + node_id.to_bytes(8) for index in range(count))
    return [int.from_bytes(digest(name, TICKET_BYTES)) for name in names]


def own_standings(node: Node, chosen: Sequence[int], *, reluctant: bool) -> list[int]:
    """A founder's chromosome is always empty, which is how an address is made permanent."""
    standings = [RELUCTANT] * len(chosen) if reluctant else list(chosen)
    if node.settings.permanent:
        standings[node.id % len(chosen)] = PERMANENT
    return standings


def ranks(node: Node, standings: Sequence[int]) -> bytes:
    """Return this node's rank for each chromosome of an epoch."""
    pairs = zip(standings, tickets(node.id, len(standings)), strict=True)
    return b"".join(Rank(standing, ticket, node.id, node.boot).pack() for standing, ticket in pairs)


def split(packed: bytes) -> list[bytes]:
    return [packed[at : at + RANK_SIZE] for at in range(0, len(packed), RANK_SIZE)]


def best(ours: bytes, theirs: bytes) -> bytes:
    return b"".join(map(min, split(ours), split(theirs)))


def identity_of(rank: bytes) -> tuple[int, int]:
    _, _, node_id, boot = _RANK.unpack(rank)
    return node_id, boot


def permanent(packed: bytes) -> dict[int, int]:
    """Return the index of the chromosome that each permanent node founded."""
    if PERMANENT not in packed[::RANK_SIZE]:
        return {}
    ranked = enumerate(split(packed))
    return {identity_of(rank)[0]: index for index, rank in ranked if rank[0] == PERMANENT}
