"""Drift's genes, as section 3 of the paper has them."""

from collections.abc import Sequence
from random import Random
from typing import Any, NamedTuple

from genroutd.wire import WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item

MAX_LENGTH = 63


class Gene(NamedTuple):
    positions: tuple[int, ...]
    digits: bytes
    mask: int  # Bit i is set while digit i is active.

    def encode(self) -> bytes:
        return pack(Item.GENE, *self)


def decode_gene(item: tuple[Any, ...], address_length: int, base: int) -> Gene:
    gene = Gene(*fields(item, (tuple, bytes, int)))
    length = len(gene.positions)
    if not (
        0 < length == len(gene.digits) <= MAX_LENGTH
        and 0 < gene.mask < 1 << length
        and max(gene.digits) < base
        and all(type(at) is int and 0 <= at < address_length for at in gene.positions)
    ):
        raise WireError("not a gene")
    return gene


def copy_gene(address: bytearray, positions: Sequence[int]) -> Gene:
    """Make a wholly active gene from the address's digits at `positions`."""
    digits = bytes([address[at] for at in positions])
    return Gene(tuple(positions), digits, (1 << len(positions)) - 1)


def new_gene(address: bytearray, length: int, rng: Random) -> Gene:
    return copy_gene(address, rng.sample(range(len(address)), length))


def paste(gene: Gene, address: bytearray) -> None:
    mask = gene.mask
    for position, digit in zip(gene.positions, gene.digits, strict=True):
        if mask & 1:
            address[position] = digit
        mask >>= 1


def age(gene: Gene, rng: Random) -> Gene:
    """Clear one mask bit, which may be clear already. A gene with none left is dead."""
    mask = gene.mask & ~(1 << rng.randrange(len(gene.positions)))
    return Gene(gene.positions, gene.digits, mask)


def reciprocate(gene: Gene, address: bytearray, rng: Random) -> Gene:
    """Alter a gene by the receiver's address, to be sent back. It keeps its length and mask.

    It takes new positions: at the old ones it would hold only what it has just pasted.
    """
    positions, digits, _ = new_gene(address, len(gene.positions), rng)
    return Gene(positions, digits, gene.mask)
