"""Where to draw each node: at its coordinates, or else by its distance in hops from the others."""

from collections.abc import Iterable, Sequence

import networkx as nx
import numpy as np

from genroutd.core.addresses.distance import Floats
from genroutd.view.sample import Position

_ROUNDS = 60
_GOLDEN_ANGLE = 2.39996  # Spreads any number of points evenly around a centre.


def lay_out(given: Sequence[Position | None], links: Iterable[tuple[int, int]]) -> Floats:
    """Return a row of x and y for each node. networkx's layouts need SciPy for maps this large."""
    if all(given):
        return np.array(given, np.float64)
    graph: nx.Graph[int] = nx.Graph()
    graph.add_nodes_from(range(len(given)))
    graph.add_edges_from(links)
    known = {node: np.array(at, np.float64) for node, at in enumerate(given) if at}
    return _beside_neighbours(graph, known) if len(known) > len(given) / 2 else _by_hops(graph)


def _beside_neighbours(graph: "nx.Graph[int]", placed: dict[int, Floats]) -> Floats:
    points = np.array(list(placed.values()))
    centre = np.median(points, axis=0)
    gap = (np.median(np.linalg.norm(points - centre, axis=1)) or 1) / np.sqrt(len(graph))
    nearest_first = [node for layer in nx.bfs_layers(graph, list(placed)) for node in layer]
    for node in [*nearest_first, *graph]:
        if node not in placed:
            around = [placed[other] for other in graph[node] if other in placed] or [centre]
            placed[node] = np.mean(around, axis=0) + gap * _direction(node)
    return np.array([placed[node] for node in graph])


def _by_hops(graph: "nx.Graph[int]") -> Floats:
    """Classical scaling, and then stress majorisation."""
    hops = np.zeros((len(graph),) * 2) - 1
    for node, lengths in nx.all_pairs_shortest_path_length(graph):
        hops[node, list(lengths)] = list(lengths.values())
    hops[hops < 0] = hops.max() * 0.7 + 2
    centred = hops**2 - (hops**2).mean(axis=0)
    values, vectors = np.linalg.eigh((centred - centred.mean(axis=1, keepdims=True)) / -2)
    points = 0.05 * np.array([_direction(node) for node in graph])  # Parts the twins.
    points[:, : len(graph)] += (vectors * np.sqrt(np.abs(values)))[:, :-3:-1]
    weights = (hops > 0) / np.maximum(hops, 1) ** 2
    total = weights.sum(axis=1, keepdims=True) + 1e-9
    for _ in range(_ROUNDS):
        apart = np.hypot(*(axis[:, None] - axis for axis in points.T)) + 1e-9
        push = weights * hops / apart
        goal = (weights - push) @ points + push.sum(axis=1, keepdims=True) * points
        points += 0.8 * (goal / total - points)
    return points


def _direction(node: int) -> Floats:
    return np.array([np.cos(node * _GOLDEN_ANGLE), np.sin(node * _GOLDEN_ANGLE)])
