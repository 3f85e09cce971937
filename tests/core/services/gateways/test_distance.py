from math import inf

import networkx as nx
import pytest

from genroutd.core.services.gateways.distance import FRESH_FOR
from genroutd.experiments.distance import estimates
from genroutd.topology import load
from tests.core.services.packets import mesh_of
from tests.sim.networks import network_of


@pytest.mark.parametrize(("scheme", "error"), [("lineage", 0.02), ("drift", 0.25)])
def test_an_estimate_is_near_the_truth_and_never_under_it(scheme, error):
    network, graph = network_of("grid:4x4", scheme=scheme), load("grid:4x4")
    names, excess, total = list(graph), 0, 0
    for source in names[::2]:
        hops = nx.single_source_shortest_path_length(graph, source)
        for name, estimate in zip(names, estimates(network, source, names), strict=True):
            assert estimate >= hops[name]
            excess, total = excess + estimate - hops[name], total + hops[name]
    assert excess <= error * total


def test_link_costs_count():
    network = network_of("line:4")
    with network.acting("1") as (router, now):
        router.set_interface_cost("2", 35, now)
    network.converge()
    assert estimates(network, "0", ["1", "3"]) == [1, 5.5]


def test_refusing_transit_takes_no_node_farther_away():
    network = mesh_of("line:4", {"0": {"transit": False}, "3": {"transit": False}})
    assert estimates(network, "0", ["1", "2", "3"]) == [1, 2, 3]


def test_a_node_that_has_gone_is_infinitely_far():
    network = network_of("line:4")
    assert estimates(network, "0", ["3"]) == [3]
    network.kill("3", carrier=True)
    network.converge()
    network.run_for(FRESH_FOR)
    assert estimates(network, "0", ["3", "2"]) == [inf, 2]
