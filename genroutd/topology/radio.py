"""Which nodes hear each other, given their positions and a range."""

import numpy as np
from numpy.typing import NDArray

from genroutd.errors import InputError
from genroutd.topology.builder import MAX_LINKS

Points = NDArray[np.float64]  # One row of x and y for each node.


def pairs_in_range(points: Points, range_m: float) -> list[tuple[int, int]]:
    """Return the sorted pairs (i, j), i < j, of points that are at most `range_m` apart."""
    # In order along the longer side, a point's neighbours are among the next few.
    along = points[:, int(np.ptp(points, axis=0).argmax())]
    order = np.argsort(along, kind="stable")
    along, ordered = along[order], points[order]
    pairs: list[tuple[int, int]] = []
    for step in range(1, len(points)):
        if (along[step:] - along[:-step]).min() > range_m:
            break
        near = np.flatnonzero(np.hypot(*(ordered[step:] - ordered[:-step]).T) <= range_m)
        a, b = order[near], order[near + step]
        pairs += zip(np.minimum(a, b).tolist(), np.maximum(a, b).tolist(), strict=True)
        if len(pairs) > MAX_LINKS:
            raise InputError(f"more than the limit of {MAX_LINKS:,} links are in range")
    return sorted(pairs)
