"""Maps made from a few numbers: `line:10`, `grid:7x7`, `geometric:250`."""

import math
import random
import re
from collections.abc import Callable, Iterable, Sequence

import networkx as nx
import numpy as np

from genroutd.errors import InputError
from genroutd.topology.builder import MAX_LINKS, Map
from genroutd.topology.radio import pairs_in_range

MAX_GENERATED = 250_000
SPACING_M = 100.0
DEFAULT_DEGREE = 9.0

USAGE = {
    "line": "line:NODES",
    "ring": "ring:NODES",
    "star": "star:NODES",
    "grid": "grid:COLUMNSxROWS",
    "geometric": "geometric:NODES[:DEGREE]",
}


def _placed(points: Iterable[Sequence[float]], links: Iterable[tuple[int, int]]) -> Map:
    graph: Map = nx.Graph()
    for index, (x, y) in enumerate(points):
        graph.add_node(str(index), x=round(x, 2), y=round(y, 2))
    graph.add_edges_from((str(a), str(b)) for a, b in links if a != b)
    return graph


def _circle(count: int, radius: float) -> list[tuple[float, float]]:
    angles = (math.tau * index / count for index in range(count))
    return [(radius * math.cos(angle), radius * math.sin(angle)) for angle in angles]


def line(nodes: int) -> Map:
    return grid(nodes, 1)


def ring(nodes: int) -> Map:
    radius = SPACING_M / (2 * math.sin(math.pi / max(nodes, 2)))
    return _placed(_circle(nodes, radius), ((i, (i + 1) % nodes) for i in range(nodes)))


def star(nodes: int) -> Map:
    """Node 0 is the hub, and counts as one of the nodes."""
    return _placed([(0.0, 0.0), *_circle(nodes - 1, SPACING_M)], ((0, i) for i in range(1, nodes)))


def grid(columns: int, rows: int) -> Map:
    nodes = range(columns * rows)
    links = [(i, i + 1) for i in nodes if (i + 1) % columns]
    links += [(i, i + columns) for i in nodes[:-columns]]
    return _placed(((i % columns * SPACING_M, i // columns * SPACING_M) for i in nodes), links)


def geometric(nodes: int, degree: float = DEFAULT_DEGREE, seed: int = 0) -> Map:
    """Scatter nodes in a square that gives each about `degree` others within radio range.

    Nodes that land outside the largest component are thrown again, so the map is connected and
    every link is still one that the range explains.
    """
    rng = random.Random(seed)
    side = SPACING_M * math.sqrt(nodes * math.pi / degree)
    points = np.zeros((nodes, 2))
    astray = list(range(nodes))
    for _ in range(1000):
        for index in astray:
            points[index] = round(rng.uniform(0, side), 2), round(rng.uniform(0, side), 2)
        links = pairs_in_range(points, SPACING_M)
        graph: nx.Graph[int] = nx.empty_graph(nodes)
        graph.add_edges_from(links)
        astray = sorted(set(graph) - max(nx.connected_components(graph), key=len))
        if not astray:
            placed = _placed(points.tolist(), links)
            placed.graph["range_m"] = SPACING_M
            return placed
    raise InputError(f"found no connected map of {nodes} nodes at degree {degree:g}; raise it")


def is_generator(spec: str) -> bool:
    return spec.partition(":")[0].strip().lower() in USAGE


def generate(spec: str, seed: int) -> Map:
    kind, _, size = (part.strip().lower() for part in spec.partition(":"))
    count = "([0-9]{1,18})"
    patterns = {"grid": f"{count} ?[x\u00d7] ?{count}", "geometric": count + r"(?::(\d+\.?\d*))?"}
    match = re.fullmatch(patterns.get(kind, count), size)
    if not match:
        raise InputError(f"{spec}: expected {USAGE[kind]}")
    nodes = int(match[1]) * (int(match[2]) if kind == "grid" else 1)
    if not 1 <= nodes <= MAX_GENERATED:
        raise InputError(f"{spec}: a generated map has from 1 to {MAX_GENERATED:,} nodes")
    if kind == "grid":
        graph = grid(int(match[1]), int(match[2]))
    elif kind == "geometric":
        degree = float(match[2] or DEFAULT_DEGREE)
        if not 3 <= degree <= 2 * MAX_LINKS / nodes:
            raise InputError(
                f"{spec}: the degree must be 3 or more, and give at most {MAX_LINKS:,} links"
            )
        graph = geometric(nodes, degree, seed)
    else:
        simple: dict[str, Callable[[int], Map]] = {"line": line, "ring": ring, "star": star}
        graph = simple[kind](nodes)
    graph.graph.update(name=f"{kind}:{size}", repairs=[])
    return graph
