"""Appendix B: how long a gene lives, and how alike genes make two neighbours.

Each figure comes three ways: the paper's formula, the exact mean, and a measurement of the genes
that routers run.
"""

import math
import statistics
from collections.abc import Sequence
from random import Random
from typing import Any

from genroutd.core.addresses.drift import genes
from genroutd.core.base.settings import Settings

LENGTHS = (1, 2, 3, 4, 5, 7, 10, 16, 32)
EXCHANGES = (1, 2, 5, 10, 20, 50)
LIVES = (1, 2, 3, 5, 10)


def paper_lifetime(gene_length: int) -> float:
    """Equation 4. Its logarithm tends to 0 as the length tends to 1."""
    if gene_length == 1:
        return 1.0
    return gene_length + math.log(1 / gene_length, 1 - 1 / gene_length)


def exact_lifetime(gene_length: int) -> float:
    """Each paste clears a random mask bit, which is the coupon collector's problem."""
    return gene_length * sum(1 / active for active in range(1, gene_length + 1))


def measure_lifetime(gene_length: int, rng: Random) -> int:
    gene, pastes = genes.new_gene(bytearray(gene_length), gene_length, rng), 0
    while gene.mask:
        gene, pastes = genes.age(gene, rng), pastes + 1
    return pastes


def paper_similarity(settings: Settings, exchanges: float) -> float:
    """The paper's recurrence, summed: an exchange scales what differs by (1 - 1/AL)^(GL - 1)."""
    kept = (1 - 1 / settings.address_length) ** (settings.gene_length - 1)
    return _similarity(settings, kept**exchanges)


def exact_similarity(settings: Settings, exchanges: int) -> float:
    return _similarity(settings, (1 - settings.gene_length / settings.address_length) ** exchanges)


def kept_by_life(address_length: int, gene_length: int) -> float:
    """Return the mean share of differing digits that outlast one gene's whole reciprocation."""
    kept = 1.0
    for active in range(1, gene_length + 1):
        # The gene is pasted a geometric number of times with this many digits active.
        ages, missed = active / gene_length, 1 - active / address_length
        kept *= ages * missed / (1 - (1 - ages) * missed)
    return kept


def _similarity(settings: Settings, kept: float) -> float:
    """Return the similarity of two random addresses with `kept` of their difference left."""
    return settings.address_length * (1 - (1 - 1 / settings.base) * kept)


def measure_similarity(
    settings: Settings, counts: Sequence[int], rng: Random, *, whole_lives: bool
) -> list[int]:
    """Return two neighbours' similarity after each of `counts` genes, pasted once or for life."""
    sender, receiver = (
        bytearray(rng.choices(range(settings.base), k=settings.address_length)) for _ in range(2)
    )
    similarities = []
    for count in range(1, max(counts) + 1):
        gene = genes.new_gene(sender, settings.gene_length, rng)
        while gene.mask:
            genes.paste(gene, receiver)
            sender, receiver = receiver, sender
            if not whole_lives:
                break
            gene = genes.reciprocate(genes.age(gene, rng), sender, rng)
        if count in counts:
            similarities.append(sum(a == b for a, b in zip(sender, receiver, strict=True)))
    return similarities


def _row(paper: float, exact: float, samples: Sequence[int]) -> dict[str, float]:
    return {
        "paper": round(paper, 3),
        "exact": round(exact, 3),
        "measured": round(statistics.fmean(samples), 3),
        "standard_error": round(statistics.stdev(samples) / math.sqrt(len(samples)), 3),
    }


def lifetime_table(gene_length: int, trials: int, seed: int) -> list[dict[str, Any]]:
    rng = Random(seed)
    rows = []
    for length in sorted({*LENGTHS, gene_length}):
        samples = [measure_lifetime(length, rng) for _ in range(trials)]
        figures = _row(paper_lifetime(length), exact_lifetime(length), samples)
        rows.append({"gene_length": length, **figures})
    return rows


def similarity_tables(
    settings: Settings, trials: int, seed: int
) -> dict[str, list[dict[str, Any]]]:
    rng = Random(seed)
    once = [measure_similarity(settings, EXCHANGES, rng, whole_lives=False) for _ in range(trials)]
    lives = [measure_similarity(settings, LIVES, rng, whole_lives=True) for _ in range(trials)]
    tables: dict[str, list[dict[str, Any]]] = {"exchanges": [], "lives": []}
    for count, samples in zip(EXCHANGES, zip(*once, strict=True), strict=True):
        figures = _row(
            paper_similarity(settings, count), exact_similarity(settings, count), samples
        )
        tables["exchanges"].append({"exchanges": count, **figures})
    kept = kept_by_life(settings.address_length, settings.gene_length)
    for count, samples in zip(LIVES, zip(*lives, strict=True), strict=True):
        paper = paper_similarity(settings, count * paper_lifetime(settings.gene_length))
        figures = _row(paper, _similarity(settings, kept**count), samples)
        tables["lives"].append({"genes": count, **figures})
    return tables
