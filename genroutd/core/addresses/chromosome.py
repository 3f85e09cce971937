"""A chromosome: the steps from its founder down to a node, packed in a byte code.

Each step has a digit and a cost. The code is canonical, so a common prefix of steps is a common
prefix of bytes, give or take one run; chromosomes are compared without being unpacked.

    0ddddddd  a step, with the low 7 bits of its digit
    10nnnnnn  the step before, n + 1 more times
    110ccccc  5 bits of the next step's cost, highest first; with none, the cost is HOP
    1110dddd  4 higher bits of the next step's digit, highest first
"""

import re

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


def has_own_costs(chromosome: bytes) -> bool:
    return _HAS_COST.search(chromosome) is not None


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


def byte_costs(chromosome: bytes) -> list[int]:
    """Return the cost that each byte adds."""
    costs = []
    coming, step = 0, HOP
    for byte in chromosome:
        if byte < REPEAT:
            step, coming = coming or HOP, 0
        elif COST <= byte < HIGH_DIGIT:
            coming = coming << 5 | byte - COST
        costs.append(step * STEPS[byte])
    return costs


def depth(chromosome: bytes) -> int:
    """Return the cost of the way from the founder."""
    if has_own_costs(chromosome):
        return sum(byte_costs(chromosome))
    return HOP * sum(chromosome.translate(STEPS))


def digits(chromosome: bytes) -> list[int]:
    found: list[int] = []
    high = 0
    for byte in chromosome:
        if byte < REPEAT:
            found.append(high << 7 | byte)
            high = 0
        elif byte < COST:
            found += found[-1:] * STEPS[byte]
        elif byte >= HIGH_DIGIT:
            high = high << 4 | byte - HIGH_DIGIT
    return found


def _prefix(value: int, mark: int, bits: int) -> bytes:
    shifts = range((value.bit_length() - 1) // bits * bits, -1, -bits)
    return bytes(mark | value >> shift & (1 << bits) - 1 for shift in shifts)
