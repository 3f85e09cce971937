"""Choosing the pairs of nodes to send packets between."""

import bisect
import itertools
import random

import networkx as nx


def choose_pairs(graph: "nx.Graph[str]", most: int | None, seed: int) -> list[tuple[str, str]]:
    """Return all the ordered pairs within components, or a sample, in a random order."""
    components = sorted(sorted(component) for component in nx.connected_components(graph))
    starts = [0, *itertools.accumulate(len(c) * (len(c) - 1) for c in components)]
    count = starts[-1] if most is None else min(most, starts[-1])
    pairs = []
    for number in random.Random(seed).sample(range(starts[-1]), count):
        place = bisect.bisect_right(starts, number) - 1
        names = components[place]
        source, target = divmod(number - starts[place], len(names) - 1)
        pairs.append((names[source], names[target + (target >= source)]))
    return pairs
