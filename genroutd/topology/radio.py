"""Which nodes hear each other, given their positions and a range."""

import bisect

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


def range_for_links(points: Points, links: int) -> float:
    """Return the least range, to the millimetre, that puts `links` pairs in range."""
    if links > len(points) * (len(points) - 1) // 2:
        raise InputError(f"{len(points)} nodes cannot have {links} links")
    high = 1
    while len(pairs_in_range(points, high / 1000)) < links:
        high *= 2
    millimetres = bisect.bisect_left(
        range(high + 1), links, 1, key=lambda reach: len(pairs_in_range(points, reach / 1000))
    )
    return millimetres / 1000
