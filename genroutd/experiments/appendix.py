"""The parts of the paper's appendices that need the addresses of a converged network."""

from random import Random
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from genroutd.analysis import flow
from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.sim.build import build_network
from genroutd.sim.parallel import run_all
from genroutd.topology import Map

MAX_NODES = 1000  # A distance graph is complete: this many nodes have half a million links.


def evaluations(graph: Map, settings: Settings, seed: int) -> NDArray[np.float64]:
    """Converge, and return the evaluation of each node (row) against each destination (column).

    That is a distance in link cost for lineage, and a similarity or another score for drift.
    """
    if len(graph) > MAX_NODES:
        raise InputError(f"a distance graph has at most {MAX_NODES:,} nodes, not {len(graph):,}")
    network = build_network(graph, settings, seed=seed)
    network.converge()
    routers = [router for name in graph if (router := network.nodes[name].router)]
    scheme = routers[0].scheme
    addresses = [view.own if (view := r.views.current) else scheme.unknown for r in routers]
    table = scheme.table(addresses)
    distances = np.array([table.score(address, guided=False).distance for address in addresses]).T
    return 0 - distances if settings.scheme == "drift" else distances


def distance_graph(graph: Map, settings: Settings, seed: int) -> Map:
    """Return section 2's graph: a link for each pair in a component, with its evaluation."""
    values = evaluations(graph, settings, seed)
    key = "similarity" if settings.evaluation == "similarity" else "score"
    key = key if settings.scheme == "drift" else "distance"
    symmetric = np.array_equal(values, values.T)
    complete: Map = nx.Graph()
    complete.add_nodes_from(graph.nodes(data=True))
    names = list(graph)
    for row, a in enumerate(names):
        hops = nx.single_source_shortest_path_length(graph, a)
        for column, b in enumerate(names[row + 1 :], row + 1):
            if b in hops:
                link = {"hops": hops[b], key: float(values[row, column])}
                if not symmetric:
                    link[f"reverse_{key}"] = float(values[column, row])
                complete.add_edge(a, b, **link)
    return complete


def flow_estimate(graph: Map, settings: Settings, seeds: range, pairs: int) -> dict[str, Any]:
    """Set the flow estimate beside drift's similarity, averaged over `seeds`."""
    settings = settings.updated({"scheme": "drift", "evaluation": "similarity"})
    if not graph.number_of_edges():
        raise InputError("the map has no links")
    runs = run_all(evaluations, [(graph, settings, seed) for seed in seeds])
    similarity = np.mean(runs, axis=0)
    index = {name: number for number, name in enumerate(graph)}
    connected = [
        (a, b, hops)
        for a, distances in nx.all_pairs_shortest_path_length(graph)
        for b, hops in distances.items()
        if index[a] < index[b]
    ]
    samples = [
        flow.Sample(hops, flow.flow_weight(graph, a, b), float(similarity[index[a], index[b]]))
        for a, b, hops in Random(seeds[0]).sample(connected, min(pairs, len(connected)))
    ]
    chance = settings.address_length / settings.base
    return flow.compare(samples, chance, flow.mean_degree(graph))
