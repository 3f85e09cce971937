"""Small converged networks for tests."""

import itertools

import networkx as nx

from genroutd.core.base.settings import Settings
from genroutd.sim.build import DEFAULT_LINK, build_network
from genroutd.topology import load


def network_of(shape, *, seed=0, radio=False, link=DEFAULT_LINK, node_settings=None, **settings):
    """Return a converged network, from a generator such as "grid:4x4" or a list of links."""
    graph = load(shape, seed=seed) if isinstance(shape, str) else nx.Graph(shape)
    network = build_network(
        graph, Settings(**settings), seed=seed, radio=radio, link=link, node_settings=node_settings
    )
    network.converge()
    return network


def all_pairs(network):
    return [pair for part in network.components() for pair in itertools.permutations(part, 2)]
