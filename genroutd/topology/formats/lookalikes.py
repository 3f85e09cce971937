"""Tables that would read as an edge list, but are something else."""

import re
from collections import Counter

from genroutd.errors import InputError

_FRACTION = re.compile(r"[-+]?\d*\.\d+(?:[eE][-+]?\d+)?")
_FEWEST_ROWS = 4  # Fewer show no pattern.


def refuse_lookalike(rows: list[list[str]]) -> None:
    """`rows` are all of one length, and have no header."""
    if reason := _reason(rows):
        raise InputError(
            f"the rows do not look like links: {reason}; "
            "if they are, add a header with source and target, or give --format edges"
        )


def chained(rows: list[list[str]], first: int = 0) -> set[str]:
    """Return the names that stand in both of two columns, as in all but the simplest networks."""
    return {row[first] for row in rows} & {row[first + 1] for row in rows}


def _reason(rows: list[list[str]]) -> str | None:
    count, width = len(rows), len(rows[0]) if rows else 0
    if count == width > 2 and all(re.fullmatch(r"0(\.0*)?", rows[i][i]) for i in range(count)):
        return "they form a square matrix"
    if 2 * sum(row[0].endswith((":", "=")) and "::" not in row[0] for row in rows) > count:
        return "they are keys and values"
    if not chained(rows):
        if 2 * sum(any(map(_FRACTION.fullmatch, row[:2])) for row in rows) > count:
            return "they hold measurements or positions"
        if width > 2 and 2 * len(chained(rows, 1)) > max(4, len({row[2] for row in rows})):
            return "the nodes seem to be in the second and third columns"
    uses = Counter(name for row in rows for name in row[:2])
    if count >= _FEWEST_ROWS and 2 * sum(uses[r[0]] == uses[r[1]] == 1 for r in rows) > count:
        return "most of them share no node with another"
    return None
