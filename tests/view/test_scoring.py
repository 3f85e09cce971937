"""Scores, dead ends and colours, against what the simulated routers really do."""

import networkx as nx
import numpy as np
import pytest

from genroutd.core.base.settings import Settings
from genroutd.sim.build import build_network
from genroutd.topology import load
from genroutd.view.colours import address_colours, paint
from genroutd.view.layout import lay_out
from genroutd.view.sampling import sample_network
from genroutd.view.scoring import Scorer, dead_ends
from genroutd.wire.packet import GUIDED
from tests.sim.networks import network_of

# Machado, Oliveira and Fernandes (2009): protanopia and deuteranopia, on linear RGB.
COLOUR_BLINDNESS = [
    [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
]


def rgb(colours):
    return np.array([list(bytes.fromhex(colour[1:])) for colour in colours]) / 255


def roughness(network, sample):
    """How much neighbours differ in colour, over how much any two nodes do."""
    at = lay_out([None] * len(sample.nodes), sample.graph.edges)
    colours = rgb(address_colours(sample, Scorer(network.settings).distances(sample), at))
    apart = np.linalg.norm(colours[:, None] - colours, axis=2)
    return np.mean([apart[edge] for edge in sample.graph.edges]) / apart.mean()


@pytest.mark.parametrize("scheme", ["lineage", "drift"])
def test_noise_turns_into_a_gradient(scheme):
    network = build_network(load("grid:6x6"), Settings(scheme=scheme))
    assert roughness(network, sample_network(network, drafts=True)) > 0.8
    network.converge()
    assert roughness(network, sample_network(network)) < 0.5


def test_a_dead_end_is_where_a_packet_takes_to_the_guide():
    network = network_of("ring:14", scheme="drift")
    sample = sample_network(network)
    stuck = dead_ends(Scorer(network.settings).distances(sample), sample)
    pairs = [(a, b) for a in network.nodes for b in network.nodes if a != b]
    for journey in network.deliver(pairs):
        guided_at_once = bool(journey.way()[1].flags & GUIDED)
        source, target = sample.places[journey.source], sample.places[journey.target]
        assert guided_at_once == (source in stuck[target])
    assert any(stuck)


def test_chromosomes_of_two_meshes_are_not_compared():
    network = network_of([("a", "b"), ("b", "c"), ("x", "y")])
    network.kill("c")
    scorer = Scorer(network.settings)
    assert scorer.scores(scorer.distances(sample_network(network)))[0] == [0, 1, None, None, None]


@pytest.mark.parametrize("deficiency", COLOUR_BLINDNESS)
def test_far_colours_stay_apart_for_the_colour_blind(deficiency):
    points = np.array([(x, y) for x in (0, 0.5, 1) for y in (0, 0.5, 1)])
    seen = np.clip(rgb(paint(points)) ** 2.2 @ np.transpose(deficiency), 0, 1) ** (1 / 2.2)
    apart = np.linalg.norm(seen[:, None] - seen, axis=2)
    assert apart[~np.eye(len(points), dtype=bool)].min() > 0.15


@pytest.mark.parametrize(
    "graph",
    [nx.empty_graph(1), nx.empty_graph(4), nx.path_graph(2), nx.star_graph(9), nx.cycle_graph(30)],
)
@pytest.mark.parametrize("share_placed", [0, 0.7])
def test_each_node_gets_a_place_of_its_own(graph, share_placed):
    given = [(n * 3.0, 1.0) if n < share_placed * len(graph) else None for n in graph]
    at = lay_out(given, graph.edges)
    assert np.isfinite(at).all()
    assert len({tuple(point) for point in at.round(2)}) == len(graph)
    assert all(tuple(at[node]) == place for node, place in enumerate(given) if place)


@pytest.mark.parametrize("spec", ["line:9", "star:20", "geometric:40"])
def test_all_distances_at_once_are_those_that_routers_work_out(spec):
    graph = load(spec)
    for number, (*_, link) in enumerate(graph.edges(data=True)):
        link["rate"] = (1e6, 5e6, 1e9)[number % 3]
    network = build_network(graph)
    network.converge()
    sample, scorer = sample_network(network), Scorer(network.settings)
    table = scorer.table(addresses := [node.address for node in sample.nodes])
    theirs = [table.score(address, guided=False).distance for address in addresses]
    assert scorer.distances(sample).tolist() == theirs
