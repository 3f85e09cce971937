"""A chromosome: the steps from its founder down to a node, packed in a byte code.

Each step has a digit and a cost. The code is canonical, so a common prefix of steps is a common
prefix of bytes, give or take one run.

    0ddddddd  a step, with the low 7 bits of its digit
    10nnnnnn  the step before, n + 1 more times
    110ccccc  5 bits of the next step's cost, highest first; with none, the cost is HOP
    1110dddd  4 higher bits of the next step's digit, highest first
"""

import re
from collections.abc import Iterator

from genroutd.core.base.settings import HOP

REPEAT, COST, HIGH_DIGIT = 0x80, 0xC0, 0xE0
LONGEST_REPEAT = 0xBF
MAX_BYTES = 1500

# The number of steps that each byte adds.
STEPS = bytes([1] * 128 + list(range(1, 65)) + [0] * 64)

_VALID = re.compile(rb"(?:[\xc0-\xdf]{0,4}[\xe0-\xef]{0,2}[\x00-\x7f][\x00-\xbf]*+)*+")
_HAS_COST = re.compile(rb"[\xc0-\xdf]")
_REPEATS = bytes(range(REPEAT, COST))


def is_valid(chromosome: bytes) -> bool:
    return len(chromosome) <= MAX_BYTES and _VALID.fullmatch(chromosome) is not None


def extend(chromosome: bytes, digit: int, cost: int) -> bytes:
    """Return a child's chromosome."""
    step = bytes([digit & 0x7F])
    if digit > 0x7F:
        step = _prefix(digit >> 7, HIGH_DIGIT, 4) + step
    if cost != HOP:
        step = _prefix(cost, COST, 5) + step
    head = chromosome.rstrip(_REPEATS)
    before = len(head) - len(step)
    if not head.endswith(step) or (before and head[before - 1] >= COST):
        return chromosome + step
    if REPEAT <= chromosome[-1] < LONGEST_REPEAT:
        return chromosome[:-1] + bytes([chromosome[-1] + 1])
    return chromosome + bytes([REPEAT])


def is_within(chromosome: bytes, ancestor: bytes) -> bool:
    """Tell whether `chromosome` begins with all the steps of `ancestor`."""
    if chromosome.startswith(ancestor):
        return True
    last = len(ancestor) - 1  # It may end in a run that `chromosome` makes longer.
    return (
        len(chromosome) > last
        and REPEAT <= ancestor[last] < chromosome[last] < COST
        and chromosome.startswith(ancestor[:last])
    )


def runs(chromosome: bytes) -> Iterator[tuple[int, int, int]]:
    """Yield a digit, a cost and a number of steps, for each byte that adds steps."""
    digit, cost, high, coming = 0, HOP, 0, 0
    for byte in chromosome:
        if byte < REPEAT:
            digit, cost, high, coming = high << 7 | byte, coming or HOP, 0, 0
            yield digit, cost, 1
        elif byte < COST:
            yield digit, cost, STEPS[byte]
        elif byte < HIGH_DIGIT:
            coming = coming << 5 | byte - COST
        else:
            high = high << 4 | byte - HIGH_DIGIT


def steps(chromosome: bytes) -> list[tuple[int, int]]:
    """Return the digit and the cost of each step."""
    return [(digit, cost) for digit, cost, count in runs(chromosome) for _ in range(count)]


def depth(chromosome: bytes) -> int:
    """Return the cost of the way from the founder."""
    if _HAS_COST.search(chromosome):
        return sum(cost * count for _, cost, count in runs(chromosome))
    return HOP * sum(chromosome.translate(STEPS))


def digits(chromosome: bytes) -> list[int]:
    return [digit for digit, _ in steps(chromosome)]


def _prefix(value: int, mark: int, bits: int) -> bytes:
    shifts = range((value.bit_length() - 1) // bits * bits, -1, -bits)
    return bytes(mark | value >> shift & (1 << bits) - 1 for shift in shifts)
