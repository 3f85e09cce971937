"""A first guess at drift's settings for a map, from the formulas of Appendix B."""

import math

from genroutd.analysis.exchange import kept_by_life
from genroutd.core.base.settings import Settings

# Twelve 64-bit words: the longest address that leaves a packet room for a guide chromosome.
ADDRESS_BITS = 768
MAX_GENE_COUNT = 1000


def longest_address(base: int) -> int:
    return ADDRESS_BITS // 64 * (64 // (base - 1).bit_length())


def gene_count(settings: Settings, width: int) -> float:
    """Return the genes for each neighbour that let similarity be seen `width` hops away.

    Similarity above chance falls by about one factor a hop. At the far side it should still be
    twice the standard deviation of chance, which gives the share that neighbours must have in
    common, and the recurrence gives the genes that make it.
    """
    noise = math.sqrt(1 / (settings.address_length * (settings.base - 1)))
    share = min(2 * noise, 0.9) ** (1 / max(width, 1))
    kept = kept_by_life(settings.address_length, settings.gene_length)
    lives = math.log(1 - share) / math.log(kept) if kept > 0 else 1
    return min(max(round(lives / 2, 1), 0.5), MAX_GENE_COUNT)  # Both ends of a link send genes.
