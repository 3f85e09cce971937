"""The elected backbone, checked with networkx, and links inferred from addresses."""

import networkx as nx
import pytest

from genroutd.core.services.transit.grouping import linked_pairs
from genroutd.topology import load
from tests.core.services.steering import change, each_scheme, paths, transit
from tests.sim.networks import network_of


def members(network):
    nodes = network.nodes.items()
    return {name for name, node in nodes if node.router and node.router.backbone.member}


def check(network):
    graph = nx.Graph((a, b) for a in network.nodes for b in network.neighbours(a))
    backbone = members(network)
    assert nx.is_dominating_set(graph, backbone)
    assert nx.is_connected(graph.subgraph(backbone))
    return backbone


@pytest.mark.parametrize("shape", ["line:2", "triangle", "ring:7", "star:6", "grid:4x4", "demo"])
def test_the_backbone_dominates_and_is_connected(shape):
    network = network_of(shape, backbone="elect", chromosomes=1)
    assert len(check(network)) <= len(network.nodes) - (shape != "ring:7")


@pytest.mark.parametrize("seed", range(15))
def test_it_does_so_whatever_the_batteries_and_the_links(seed):
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(9, 4, 0.6, seed=seed), str)
    network = network_of(
        graph.edges, seed=seed, backbone="elect", chromosomes=1, battery_interval=1
    )
    for name in graph:
        network.node(name).router.power.set_level((int(name) * (seed + 3)) % 10 / 10)
    for a, b in list(graph.edges)[:: seed + 1]:
        with network.acting(a) as (router, now):
            router.set_interface_cost(b, 40, now)
    network.run_for(2)
    check(network)


@each_scheme
def test_transit_keeps_to_the_backbone_and_follows_a_death(scheme):
    network = network_of("geometric:16", scheme=scheme, backbone="transit", radio=True)
    for _ in range(2):
        backbone = check(network)
        assert {name for path in paths(network) for name in path[1:-1]} <= backbone
        graph = nx.Graph((a, b) for a in network.nodes for b in network.neighbours(a))
        network.kill(min(backbone - set(nx.articulation_points(graph)) or set(graph) - backbone))
        network.converge()


def test_full_batteries_and_good_links_are_preferred():
    network = network_of("triangle", backbone="elect", battery_interval=0.05)
    (first,) = members(network)
    network.node(first).router.power.set_level(0.4)
    network.run_for(1)
    (second,) = members(network)
    (third,) = set("abc") - {first, second}
    with network.acting(second) as (router, now):
        router.set_interface_cost(first, 40, now)
    network.converge()
    assert members(network) == {third}


def test_a_node_that_refuses_transit_or_stops_electing_is_no_member():
    network = network_of("grid:3x3", backbone="transit")
    assert "4" in members(network)
    change(network, "4", transit=False)
    assert "4" not in check(network)
    change(network, "4", transit=True, backbone="off")
    assert network.node("4").router.backbone.member is None
    assert transit(network, "4").tolls.amount == 0


@pytest.mark.parametrize(("scheme", "least"), [("lineage", 0.9), ("drift", 0.7)])
def test_links_between_neighbours_are_inferred(scheme, least):
    network, graph = network_of("geometric:25", scheme=scheme), load("geometric:25")
    right = inferred = 0
    for node in network.nodes.values():
        for a, b in linked_pairs(
            node.router.views.current, node.router.scheme, node.router.transit.tolls
        ):
            inferred += 1
            right += graph.has_edge(a.name, b.name)
    assert right / inferred >= least
    assert right / sum(nx.triangles(graph).values()) >= least
