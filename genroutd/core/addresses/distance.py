"""Lineage's evaluation function: the distance along chromosomes, for many addresses at once."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from genroutd.core.addresses import chromosome
from genroutd.core.base.settings import HOP

Floats = NDArray[np.float64]
Chromosomes = tuple[bytes | None, ...]

# Neither byte is in the code, so padding never matches and every comparison finds an end.
_ROW_PAD, _TARGET_PAD = b"\xff", b"\xfe"
_STEPS = np.frombuffer(chromosome.STEPS, np.uint8).astype(np.float64)
_REPEATS = np.where(np.arange(256) >= chromosome.REPEAT, _STEPS, 0)


class _Target(NamedTuple):
    """A destination's chromosomes, a row each, and for each byte of them:"""

    indices: NDArray[np.intp]
    packed: NDArray[np.uint8]
    before: Floats  # the cost of the steps before it;
    cost: Floats  # the cost that it adds.


@functools.lru_cache(maxsize=64)
def _target(chromosomes: Chromosomes) -> _Target:
    present = {index: packed for index, packed in enumerate(chromosomes) if packed is not None}
    packed = _matrix(list(present.values()), _TARGET_PAD)
    cost = _STEPS[packed] * HOP
    for row, one in enumerate(present.values()):
        if chromosome.has_own_costs(one):
            cost[row, : len(one)] = chromosome.byte_costs(one)
    return _Target(np.array(list(present), np.intp), packed, cost.cumsum(axis=1) - cost, cost)


def _matrix(rows: Sequence[bytes], pad: bytes) -> NDArray[np.uint8]:
    width = 1 + max(map(len, rows), default=0)
    joined = b"".join([row.ljust(width, pad) for row in rows])
    return np.frombuffer(joined, np.uint8).reshape(len(rows), width)


class DistanceTable:
    def __init__(self, addresses: Sequence[Chromosomes]) -> None:
        cells = [packed for column in zip(*addresses, strict=True) for packed in column]
        shape = (len(addresses[0]), len(addresses))
        self._packed = _matrix([packed or b"" for packed in cells], _ROW_PAD).reshape(*shape, -1)
        depths = [np.inf if packed is None else chromosome.depth(packed) for packed in cells]
        self._depths = np.array(depths, np.float64).reshape(shape)
        self._columns = np.arange(len(addresses))

    def along_each(self, destination: Chromosomes) -> tuple[NDArray[np.intp], Floats, Floats]:
        """For the chromosomes that `destination` has: their indices, and as arrays of
        (chromosome, address) the distances and the differences in depth."""
        target = _target(destination)
        width = min(self._packed.shape[2], target.packed.shape[1])
        ours = self._packed[target.indices, :, :width]
        fork = (ours != target.packed[:, None, :width]).argmax(axis=2)
        rows = np.arange(len(ours))[:, None]
        # Where both fork inside a run, the shorter run is still shared.
        their_run = _REPEATS[target.packed[rows, fork]]
        shared_run = np.minimum(_REPEATS[ours[rows, self._columns, fork]], their_run)
        common = target.before[rows, fork]
        common += target.cost[rows, fork] * shared_run / np.maximum(their_run, 1)
        depths, their_depths = self._depths[target.indices], target.before[:, -1:]
        return target.indices, depths + their_depths - 2 * common, np.abs(depths - their_depths)

    def distances(self, destination: Chromosomes) -> tuple[Floats, Floats]:
        """Return each address's least distance, and its sum of depth differences for ties."""
        _, distances, differences = self.along_each(destination)
        return distances.min(axis=0, initial=np.inf), differences.sum(axis=0)
