"""Appendix A: find addresses that have prescribed similarities."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from genroutd.errors import InputError

MAX_NODES = 300
DEFAULT_STEPS = 200_000
FORGETTING = 0.02  # How fast the weights of pairs that are right again fall back to 1.
FREE = -1  # A pair whose similarity is not prescribed.

Wanted = Mapping[tuple[str, str], int]
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Outcome:
    addresses: dict[str, list[int]] | None
    impossible: str | None = None  # Why there can be none, where that is proved.
    stuck_at: str | None = None  # The node for which the earlier addresses had to be revised.
    pairs_wrong: int = 0  # In the nearest miss.


def prescription(graph: "nx.Graph[str]", length: int, by_hops: Sequence[int] | None) -> Wanted:
    """Return the links' own `similarity`, or else one for each pair by the hops between them."""
    if len(graph) > MAX_NODES:
        raise InputError(f"addresses are assigned to at most {MAX_NODES} nodes, not {len(graph):,}")
    links = {(a, b): link.get("similarity") for a, b, link in graph.edges(data=True)}
    wanted = {pair: value for pair, value in links.items() if value is not None}
    if by_hops or not wanted:
        # Two digits a hop is the least that rings of odd length allow.
        by_hops = by_hops or [max(length - 2 * hops, 0) for hops in range(1, len(graph) + 1)]
        wanted = {
            (a, b): by_hops[min(hops, len(by_hops)) - 1]
            for a, distances in nx.all_pairs_shortest_path_length(graph)
            for b, hops in distances.items()
            if a < b
        }
    for (a, b), value in wanted.items():
        if value != int(value) or not 0 <= value <= length:
            raise InputError(
                f"{a!r} to {b!r}: a similarity is a whole number from 0 to address_length "
                f"({length}), not {value:g}"
            )
    return {pair: int(value) for pair, value in wanted.items()}


def wrong_pairs(addresses: Mapping[str, Sequence[int]], wanted: Wanted) -> list[tuple[str, str]]:
    """Verify an assignment by counting, with none of the search's own book-keeping."""
    return [
        (a, b)
        for (a, b), similarity in wanted.items()
        if sum(x == y for x, y in zip(addresses[a], addresses[b], strict=True)) != similarity
    ]


def assign(
    names: Sequence[str],
    wanted: Wanted,
    length: int,
    base: int,
    *,
    seed: int = 0,
    steps: int = DEFAULT_STEPS,
) -> Outcome:
    """Assign addresses one by one, as the paper does, and revise earlier ones only when stuck."""
    index = {name: number for number, name in enumerate(names)}
    targets = np.full((len(names), len(names)), FREE)
    for (a, b), similarity in wanted.items():
        targets[index[a], index[b]] = targets[index[b], index[a]] = similarity
    if reason := _why_impossible(names, targets, length, base):
        return Outcome(None, impossible=reason)

    search = _Search(targets, length, base, seed, steps)
    stuck_at = None
    for node, name in enumerate(names):
        search.admit(node)
        if not search.improve(5 * length, only=node):
            stuck_at = stuck_at or name
            search.improve(20 * length)
    search.improve(search.steps_left)
    addresses = dict(zip(names, search.digits.tolist(), strict=True))
    if wrong := wrong_pairs(addresses, wanted):
        return Outcome(None, stuck_at=stuck_at, pairs_wrong=min(len(wrong), search.fewest_wrong))
    return Outcome(addresses, stuck_at=stuck_at)


def _why_impossible(names: Sequence[str], targets: Integers, length: int, base: int) -> str | None:
    given = targets != FREE
    for middle, row in enumerate(targets):
        forced = row[:, None] + row - length
        for a, b in np.argwhere(
            given & given[middle] & given[middle, :, None] & (forced > targets)
        ):
            return (
                f"{names[a]!r} and {names[b]!r} share {row[a]} and {row[b]} of {length} digits "
                f"with {names[middle]!r}, so at least {forced[a, b]} with each other, "
                f"not {targets[a, b]}"
            )
    if given.sum() == len(names) * (len(names) - 1):
        each, spare = divmod(len(names), base)
        least = length * (base * math.comb(each, 2) + spare * each)
        total = sum(targets[pair] for pair in itertools.combinations(range(len(names)), 2))
        if total < least:
            return (
                f"in base {base}, the similarities of {len(names)} addresses of {length} digits "
                f"add up to at least {least}, not {total}"
            )
    return None


class _Search:
    """Change one digit at a time, to lessen the weighted squares of the similarities' errors.

    Where no change helps, the pairs that are wrong gain weight until one does (Morris's breakout
    method).
    """

    def __init__(self, targets: Integers, length: int, base: int, seed: int, steps: int) -> None:
        self._targets, self._base = targets, base
        self._rng = np.random.default_rng(abs(seed))
        self.digits = np.zeros((len(targets), length), np.int64)
        self.steps_left = steps
        self.fewest_wrong = targets.size
        self._errors = np.zeros(targets.shape, np.int64)
        self._weights = np.zeros(targets.shape)
        self._slots = (
            np.arange(length) * base
        )  # Of each position, in a table by position and digit.
        self._count = 0

    def admit(self, node: int) -> None:
        """Start from the address of the earlier node that this one should be most like."""
        wanted = self._targets[node, :node]
        if node:
            self.digits[node] = self.digits[wanted.argmax()]
        errors = (self.digits[:node] == self.digits[node]).sum(axis=1) - wanted
        self._errors[node, :node] = self._errors[:node, node] = errors * (wanted != FREE)
        self._weights[node, :node] = self._weights[:node, node] = wanted != FREE
        self._count = node + 1

    def improve(self, steps: int, only: int | None = None) -> bool:
        """Return whether every admitted pair is right within `steps`."""
        for _ in range(min(steps, self.steps_left)):
            wrong = np.count_nonzero(self._errors, axis=1)
            if self._count == len(wrong):
                self.fewest_wrong = min(self.fewest_wrong, int(wrong.sum()) // 2)
            nodes = wrong.nonzero()[0]
            if not len(nodes) or (only is not None and not wrong[only]):
                break
            self.steps_left -= 1
            self._step(int(nodes[self._rng.integers(len(nodes))]) if only is None else only)
        return not self._errors.any()

    def _step(self, node: int) -> None:
        digits = self.digits[: self._count]
        errors, weights = self._errors[node, : self._count], self._weights[node, : self._count]
        length = digits.shape[1]
        leaving = (weights * (1 - 2 * errors)) @ (digits == digits[node])
        joining = np.bincount(
            (digits + self._slots).ravel(),
            np.repeat(weights * (1 + 2 * errors), length),
            length * self._base,
        )
        change = joining + np.repeat(leaving, self._base)
        change[self._slots + digits[node]] = np.inf
        least = change.min()
        if least <= 0:
            best = np.flatnonzero(change <= least + 1e-9)
            position, digit = divmod(int(best[self._rng.integers(len(best))]), self._base)
            column = digits[:, position]
            errors += ((column == digit).astype(np.int64) - (column == column[node])) * (
                weights > 0
            )
            column[node] = digit
            self._errors[: self._count, node] = errors
        if least >= 0:
            weights += (errors != 0) + (1 - weights) * (weights > 0) * FORGETTING
            self._weights[: self._count, node] = weights
