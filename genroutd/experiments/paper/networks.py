"""Random networks of a given size, width and density, since the paper publishes none."""

import itertools
import math
import random

import networkx as nx

from genroutd.topology import Map, normalise

DENSE_RANGE = 1.5  # Times the least range that connects the nodes, which is "sparse".
LONGEST_FIELD = 6.0  # Length over breadth.


def paper_network(nodes: int, density: str, width: float, seed: int) -> Map:
    """Return a network whose diameter is `width` rounded so that seeds average to it."""
    diameter = round(width * (seed + 1)) - round(width * seed)
    rng = random.Random(f"paper {nodes} {density} {width} {seed}")
    while True:
        graph = _wired(nodes, diameter, rng) if density == "wired" else _ad_hoc(nodes, density, rng)
        if nx.diameter(graph, usebounds=True) == diameter:
            return normalise(graph)


def _wired(nodes: int, diameter: int, rng: random.Random) -> "nx.Graph[int]":
    """Add links between random pairs to a random tree, until it is narrow enough."""
    graph: nx.Graph[int] = nx.from_prufer_sequence([rng.randrange(nodes) for _ in range(nodes - 2)])
    while nx.diameter(graph, usebounds=True) > diameter:
        graph.add_edge(*rng.sample(range(nodes), 2))
    return graph


def _ad_hoc(nodes: int, density: str, rng: random.Random) -> "nx.Graph[int]":
    length = rng.uniform(1, LONGEST_FIELD)
    points = [(rng.uniform(0, length), rng.random()) for _ in range(nodes)]
    pairs = itertools.combinations(range(nodes), 2)
    graph: nx.Graph[int] = nx.empty_graph(nodes)
    parts: nx.utils.UnionFind[int] = nx.utils.UnionFind()
    apart, reach = nodes - 1, math.inf
    for distance, a, b in sorted((math.dist(points[a], points[b]), a, b) for a, b in pairs):
        if distance > reach:
            break
        graph.add_edge(a, b)
        if parts[a] != parts[b]:
            parts.union(a, b)
            apart -= 1
            if not apart:
                reach = distance * (DENSE_RANGE if density == "dense" else 1)
    return graph
