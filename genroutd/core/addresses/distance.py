"""Lineage's evaluation function: the distance along chromosomes, for many addresses at once.

Two chromosomes of one tree share the steps down to where they fork. The distance between them is
the cost of the steps that each has after that. Only digits decide where they fork, so an address
still leads to its node when the cost of a link on its way has changed since.

Most nodes have few neighbours, and for those plain loops are several times quicker than numpy in a
process that has just woken. A hub, or a picture of the whole mesh, needs arrays.
"""

import functools
from array import array
from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from genroutd.core.addresses import chromosome
from genroutd.core.base.settings import HOP

Floats = NDArray[np.float64]
Integers = NDArray[np.int32]
Chromosomes = tuple[bytes | None, ...]

FEW = 12  # Addresses.
_PAIR = 2 * np.dtype(np.int32).itemsize
# As digits these are negative and unlike, so padding never matches and every comparison ends.
_ROW_PAD, _TARGET_PAD = array("i", (-1, 0)).tobytes(), array("i", (-2, 0)).tobytes()
_NO_CHANGE = bytes(_PAIR)


class _Unpacked(NamedTuple):
    runs: "array[int]"  # Pairs of integers: a digit, and the number of steps in a row that have it.
    changes: (
        "array[int]"  # Pairs: a number of steps, and how the cost of a step changes after them.
    )
    depth: float


_MISSING = _Unpacked(array("i"), array("i"), inf)


@functools.lru_cache(maxsize=1024)
def _unpack(packed: bytes) -> _Unpacked:
    runs, changes = array("i"), array("i")
    steps = depth = 0
    last_digit, last_cost = -1, HOP
    for digit, cost, count in chromosome.runs(packed):
        if digit == last_digit:
            runs[-1] += count
        else:
            runs.extend((digit, count))
        if cost != last_cost:
            changes.extend((steps, cost - last_cost))
        last_digit, last_cost = digit, cost
        steps += count
        depth += cost * count
    return _Unpacked(runs, changes, depth)


def _cost_of_first(steps: int, changes: "array[int]") -> int:
    cost = HOP * steps
    for at in range(0, len(changes), 2):
        if changes[at] >= steps:
            break
        cost += (steps - changes[at]) * changes[at + 1]
    return cost


def _distance(ours: _Unpacked, theirs: _Unpacked) -> float:
    a, b, shared = ours.runs, theirs.runs, 0
    for at in range(0, min(len(a), len(b)), 2):
        if a[at] != b[at]:
            break
        if a[at + 1] != b[at + 1]:  # Where they fork inside a run, the shorter is still shared.
            shared += min(a[at + 1], b[at + 1])
            break
        shared += a[at + 1]
    if ours.changes or theirs.changes:
        common = _cost_of_first(shared, ours.changes) + _cost_of_first(shared, theirs.changes)
        return ours.depth + theirs.depth - common
    return ours.depth + theirs.depth - 2 * HOP * shared


class FewDistances:
    def __init__(self, addresses: Sequence[Chromosomes]) -> None:
        self._columns = [
            [_MISSING if packed is None else _unpack(packed) for packed in column]
            for column in zip(*addresses, strict=True)
        ]

    def along_each(self, destination: Chromosomes) -> dict[int, list[float]]:
        """For each chromosome that `destination` has, return each address's distance along it."""
        return {
            index: [_distance(ours, theirs) for ours in self._columns[index]]
            for index, packed in enumerate(destination)
            if packed is not None and (theirs := _unpack(packed))
        }

    def distances(self, destination: Chromosomes) -> tuple[list[float], list[float]]:
        """Return each address's least distance, and its sum of depth differences for ties."""
        least, ties = [inf] * len(self._columns[0]), [0.0] * len(self._columns[0])
        for column, packed in zip(self._columns, destination, strict=True):
            if packed is not None:
                theirs = _unpack(packed)
                for row, ours in enumerate(column):
                    least[row] = min(least[row], _distance(ours, theirs))
                    ties[row] += abs(ours.depth - theirs.depth)
        return least, ties


def _pairs(cells: Sequence[bytes], pad: bytes, spare: int, shape: tuple[int, int]) -> Integers:
    width = max(map(len, cells), default=0) // _PAIR + spare
    joined = b"".join([cell + pad * (width - len(cell) // _PAIR) for cell in cells])
    return np.frombuffer(joined, np.int32).reshape(*shape, width, 2)


class _Block(NamedTuple):
    """Unpacked chromosomes, in arrays whose first two axes are chromosome and address."""

    runs: Integers
    changes: Integers
    depths: Floats

    @classmethod
    def of(cls, cells: Sequence[bytes | None], shape: tuple[int, int], pad: bytes) -> "_Block":
        unpacked = [_MISSING if cell is None else _unpack(cell) for cell in cells]
        return cls(
            _pairs([one.runs.tobytes() for one in unpacked], pad, 1, shape),
            _pairs([one.changes.tobytes() for one in unpacked], _NO_CHANGE, 0, shape),
            np.array([one.depth for one in unpacked], np.float64).reshape(shape),
        )


class _Target(NamedTuple):
    indices: NDArray[np.intp]  # Of the chromosomes that the destination has.
    block: _Block
    steps_before: NDArray[np.int64]  # Each of its runs.


@functools.lru_cache(maxsize=64)
def _target(chromosomes: Chromosomes) -> _Target:
    indices = [index for index, packed in enumerate(chromosomes) if packed is not None]
    block = _Block.of([chromosomes[index] for index in indices], (len(indices), 1), _TARGET_PAD)
    counts = block.runs[:, 0, :, 1]
    return _Target(np.array(indices, np.intp), block, counts.cumsum(axis=1) - counts)


def _extra_cost(changes: Integers, steps: NDArray[np.int64]) -> Floats:
    """Return what each chromosome's first `steps` cost above `HOP` each."""
    since = np.maximum(steps[..., None] - changes[..., 0], 0)
    extra: Floats = (since * changes[..., 1]).sum(axis=2)
    return extra


class ManyDistances:
    """The same in arrays."""

    def __init__(self, addresses: Sequence[Chromosomes]) -> None:
        cells = [packed for column in zip(*addresses, strict=True) for packed in column]
        self._block = _Block.of(cells, (len(addresses[0]), len(addresses)), _ROW_PAD)
        self._columns = np.arange(len(addresses))

    def _along_each(self, destination: Chromosomes) -> tuple[NDArray[np.intp], Floats, Floats]:
        """For the chromosomes that `destination` has: their indices, and as arrays of
        (chromosome, address) the distances and the differences in depth."""
        indices, theirs, steps_before = _target(destination)
        ours = self._block
        width = min(ours.runs.shape[2], theirs.runs.shape[2])
        runs = ours.runs[indices, :, :width]
        fork = (runs.view(np.int64) != theirs.runs[:, :, :width].view(np.int64))[..., 0].argmax(2)
        rows = np.arange(len(indices))[:, None]
        our_run, their_run = runs[rows, self._columns, fork], theirs.runs[rows, 0, fork]
        # Where both fork inside a run, the shorter run is still shared.
        in_run = np.minimum(our_run[..., 1], their_run[..., 1])
        shared = steps_before[rows, fork] + in_run * (our_run[..., 0] == their_run[..., 0])
        depths = ours.depths[indices]
        distances = depths + theirs.depths - 2 * HOP * shared
        if ours.changes.size:
            distances -= _extra_cost(ours.changes[indices], shared)
        if theirs.changes.size:
            distances -= _extra_cost(theirs.changes, shared)
        return indices, distances, np.abs(depths - theirs.depths)

    def along_each(self, destination: Chromosomes) -> dict[int, list[float]]:
        indices, distances, _ = self._along_each(destination)
        return dict(zip(indices.tolist(), distances.tolist(), strict=True))

    def distances(self, destination: Chromosomes) -> tuple[list[float], list[float]]:
        _, distances, differences = self._along_each(destination)
        return distances.min(axis=0, initial=inf).tolist(), differences.sum(axis=0).tolist()
