"""Appendix A claims that addresses can be assigned one by one, and never revised. Try every case.

Only equality of digits matters, so one position of all the addresses (a column) is a partition of
the nodes, and an assignment is a multiset of columns. Small sizes can then be listed in full.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

Column = tuple[int, ...]  # Each node's digit, numbered in order of first use.
Assignment = tuple[Column, ...]
Similarities = tuple[int, ...]  # For the pairs (0, 1), (0, 2), (1, 2), (0, 3) and so on.

SIZES = ((3, 2), (3, 3), (4, 2), (4, 3), (4, 4), (4, 5), (5, 2), (5, 3))  # Nodes and digits.


def _pairs(nodes: int) -> list[tuple[int, int]]:
    return [(a, b) for b in range(nodes) for a in range(b)]


def _assignments(nodes: int, length: int) -> Iterator[tuple[Assignment, Similarities]]:
    columns: list[Column] = [(0,)]
    for _ in range(nodes - 1):
        columns = [(*column, digit) for column in columns for digit in range(max(column) + 2)]
    equal = {column: [column[a] == column[b] for a, b in _pairs(nodes)] for column in columns}
    for assignment in itertools.combinations_with_replacement(columns, length):
        yield assignment, tuple(map(sum, zip(*(equal[c] for c in assignment), strict=True)))


def meets_condition(earlier: Sequence[int], wanted: Sequence[int], length: int) -> bool:
    """The paper's condition 2, in its strictest reading: each pair of earlier nodes counts once."""
    return sum(earlier) >= sum(wanted) - length


def check_size(nodes: int, length: int) -> tuple[dict[str, int], dict[str, Any] | None]:
    """Count the cases in which the last node is stuck though it meets the paper's condition.

    The base is as large as could help. Returns the counts and one dead end, if there is any.
    """
    starts: dict[Similarities, list[Assignment]] = defaultdict(list)
    for assignment, similarities in _assignments(nodes - 1, length):
        starts[similarities].append(assignment)
    finishes: dict[Similarities, dict[Assignment, Assignment]] = defaultdict(dict)
    for assignment, similarities in _assignments(nodes, length):
        finishes[similarities][tuple(sorted(column[:-1] for column in assignment))] = assignment

    counts = dict.fromkeys(("cases", "impossible", "need_backtracking"), 0)
    example = None
    for earlier, wanted in itertools.product(
        starts, itertools.product(range(length + 1), repeat=nodes - 1)
    ):
        if not meets_condition(earlier, wanted, length):
            continue
        counts["cases"] += 1
        solutions = finishes.get(earlier + wanted)
        if not solutions:
            counts["impossible"] += 1
        elif stuck := [start for start in starts[earlier] if start not in solutions]:
            counts["need_backtracking"] += 1
            example = example or {
                "similarities": [
                    {"source": a, "target": b, "similarity": similarity}
                    for (a, b), similarity in zip(_pairs(nodes), earlier + wanted, strict=True)
                ],
                "dead_end": _addresses(stuck[0]),
                "solution": _addresses(next(iter(solutions.values()))),
            }
    return {"nodes": nodes, "address_length": length, **counts}, example


def _addresses(assignment: Assignment) -> list[list[int]]:
    return [list(address) for address in zip(*assignment, strict=True)]


def check_claim() -> dict[str, Any]:
    results = [check_size(nodes, length) for nodes, length in SIZES]
    example = next((example for _, example in results if example), None)
    return {"holds": example is None, "rows": [row for row, _ in results], "example": example}
