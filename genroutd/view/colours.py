"""Colours that are alike for addresses that are alike.

The distances between addresses are laid flat by a diffusion map, and the plane is painted from blue
to orange one way and from dark to light the other: the two contrasts that colour-blind readers
keep. The map's positions only turn the plane, so that one frame's colours follow on from the last.
"""

import hashlib

import numpy as np

from genroutd.core.addresses.distance import Floats
from genroutd.view.sample import Sample

# In Oklab: lightness, green to red, blue to yellow. The rows are dark and light.
_CORNERS = np.array(
    [
        [[0.47, 0.035, -0.235], [0.56, 0.185, 0.095]],
        [[0.84, -0.115, -0.075], [0.92, -0.035, 0.185]],
    ]
)
_OKLAB_TO_CONES = np.array(
    [[1, 0.39634, 0.21580], [1, -0.10556, -0.06385], [1, -0.08948, -1.29149]]
)
_CONES_TO_RGB = np.array(
    [[4.07674, -3.30771, 0.23097], [-1.26844, 2.60976, -0.34132], [-0.00420, -0.70342, 1.70761]]
)
_FAINT_TO_CLEAR = (0.1, 0.35)
_BACKGROUND_AFFINITY = 1e-3  # Joins what has nothing in common, so that the map is defined.


def address_colours(sample: Sample, distances: Floats, positions: Floats) -> list[str | None]:
    """Return `#rrggbb` for each node, or None for one that is stopped or does not answer."""
    apart = (distances + distances.T) / 2
    np.fill_diagonal(apart, np.inf)
    noise = [list(hashlib.sha256(ascii(n.name).encode()).digest()[:2]) for n in sample.nodes]
    points = np.array(noise) / 255
    related = np.flatnonzero(np.isfinite(apart).any(axis=1))
    if len(related) > 2:
        apart = apart[np.ix_(related, related)]
        flat = _evened(_turned(_diffusion_map(_affinity(apart)), positions[related]))
        # The map would show the faintest likeness in full. An address like no other keeps noise.
        weight = np.interp(_likeness(apart, distances.diagonal()[related]), _FAINT_TO_CLEAR, (0, 1))
        points[related] += weight[:, None] * (flat - points[related])
    painted = zip(sample.nodes, paint(points), strict=True)
    return [colour if node.answers else None for node, colour in painted]


def paint(points: Floats) -> list[str]:
    """Return the colours of points in the unit square."""
    across, up = (np.stack([1 - axis, axis], axis=1) for axis in points.T)
    oklab = np.einsum("ni,nj,ijc->nc", up, across, _CORNERS)
    linear = np.clip((oklab @ _OKLAB_TO_CONES.T) ** 3 @ _CONES_TO_RGB.T, 0, 1)
    rgb = np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
    return ["#" + bytes(row).hex() for row in np.round(rgb * 255).astype(np.uint8)]


def _likeness(apart: Floats, from_itself: Floats) -> Floats:
    """Return how near each address is to another: 0 as the farthest pair, 1 as to itself."""
    farthest = apart[np.isfinite(apart)].max()
    return np.asarray((farthest - apart.min(axis=1)) / np.maximum(farthest - from_itself, 1e-9))


def _affinity(apart: Floats) -> Floats:
    """Return 1 for the nearest pair, falling to 0 for the farthest."""
    known = apart[np.isfinite(apart)]
    nearest, farthest = known.min(), known.max() + 1e-9
    return np.asarray(np.clip((farthest - apart) / (farthest - nearest), 0, 1) ** 2)


def _diffusion_map(affinity: Floats) -> Floats:
    weights = affinity + _BACKGROUND_AFFINITY * affinity.mean()
    scale = weights.sum(axis=1) ** -0.5
    _, vectors = np.linalg.eigh(weights * scale * scale[:, None])
    return np.asarray(vectors[:, -3:-1] * scale[:, None])  # The last vector is constant.


def _turned(points: Floats, model: Floats) -> Floats:
    """Rotate or mirror `points` to lie as `model` does, as far as that can."""
    left, _, right = np.linalg.svd((points - points.mean(axis=0)).T @ (model - model.mean(axis=0)))
    return np.asarray(points @ left @ right)


def _evened(points: Floats) -> Floats:
    """Spread each axis by rank, so that the whole palette is used. Equals stay equal."""
    axes = np.round(points.T / (np.abs(points).max() or 1), 9)
    ranks = [
        np.searchsorted(order, axis) + np.searchsorted(order, axis, side="right")
        for axis, order in zip(axes, np.sort(axes), strict=True)
    ]
    return np.asarray(np.stack(ranks, axis=1) / (2 * len(points)))
