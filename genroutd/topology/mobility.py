"""Models of movement. Each gives every node a track, which is then sampled."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from genroutd.errors import InputError
from genroutd.topology.radio import Points

MAX_POSITIONS = 2_000_000
MAX_SAMPLES = 100_000

Point = tuple[float, float]
Track = list[
    tuple[float, float, float]
]  # Time, x and y; a node goes straight from one to the next.


@dataclass(frozen=True)
class Area:
    """A rectangle with a corner at the origin."""

    width_m: float
    height_m: float

    def random_point(self, rng: random.Random) -> Point:
        return rng.uniform(0, self.width_m), rng.uniform(0, self.height_m)

    def holds(self, point: Point) -> bool:
        return 0 <= point[0] <= self.width_m and 0 <= point[1] <= self.height_m

    def reflect(self, point: Point) -> Point:
        """Bounce off the sides, which keeps evenly spread nodes evenly spread."""
        return (
            abs(math.remainder(point[0], 2 * self.width_m)),
            abs(math.remainder(point[1], 2 * self.height_m)),
        )


def sample_times(duration_s: float, interval_s: float, nodes: int) -> list[float]:
    """Return the times after 0 at which links are worked out anew."""
    count = math.floor(duration_s / interval_s + 1e-9)
    if count > MAX_SAMPLES or count * nodes > MAX_POSITIONS:
        raise InputError(
            f"{count:,} samples of {nodes:,} nodes pass the limits of {MAX_SAMPLES:,} samples and "
            f"{MAX_POSITIONS:,} positions; raise interval_s or lower duration_s"
        )
    return [round(index * interval_s, 9) for index in range(1, count + 1)]


def steps(
    start: Point, area: Area, times: Sequence[float], step_m: float, rng: random.Random
) -> Track:
    """Move `step_m` in a random direction at each of `times`."""
    track = [(0.0, *start)]
    for time in times:
        _, x, y = track[-1]
        angle = rng.uniform(0, math.tau)
        ahead = x + step_m * math.cos(angle), y + step_m * math.sin(angle)
        track.append((time, *area.reflect(ahead)))
    return track


def waypoints(
    start: Point,
    area: Area,
    duration_s: float,
    speeds: tuple[float, float],
    pause_s: float,
    rng: random.Random,
    limit: int,
) -> Track:
    """Go to a random point at a random speed, pause, and go again."""
    track = [(0.0, *start)]
    while track[-1][0] < duration_s:
        if len(track) > limit:
            raise InputError(f"more than the limit of {MAX_POSITIONS:,} waypoints; lower the speed")
        time, x, y = track[-1]
        target = area.random_point(rng)
        arrival = time + math.dist((x, y), target) / rng.uniform(*speeds)
        track += [(arrival, *target), (arrival + pause_s, *target)]
    return track


def sample(tracks: Sequence[Track], times: Sequence[float]) -> Iterator[tuple[float, Points]]:
    """Yield each time with the positions of all the tracks."""
    positions = np.empty((len(times), len(tracks), 2))
    for index, track in enumerate(tracks):
        when, x, y = np.array(track).T
        positions[:, index, 0] = np.interp(times, when, x)
        positions[:, index, 1] = np.interp(times, when, y)
    return zip(times, positions, strict=True)
