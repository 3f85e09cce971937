import random

import networkx as nx
import pytest

from genroutd.topology.best_paths import BestPaths, round_trip_chance, sound_graph, weakly_linked


def graph_of(**losses):
    """A pair of losses is from each end in turn."""
    graph = nx.Graph()
    for ends, loss in losses.items():
        ways = {"loss_from": dict(zip(ends, loss, strict=True))} if type(loss) is tuple else {}
        graph.add_edge(*ends, **(ways or {"loss": loss}))
    return graph


@pytest.mark.parametrize(
    ("link", "chance"),
    [({}, 1), ({"loss": 0.5}, 0.25), ({"loss": 0.9, "loss_from": {"a": 0.5, "b": 0.2}}, 0.4)],
)
def test_a_round_trip_meets_the_loss_of_each_way(link, chance):
    assert round_trip_chance(link) == pytest.approx(chance)


def test_nodes_behind_hopeless_links_are_named_in_each_component():
    graph = graph_of(ab=0, bc=(0.8, 0), cd=0.6, de=0, ac=1, xy=0.9)
    graph.add_node("m")
    sound = sound_graph(graph)
    assert set(sound) == set(graph)
    assert sorted(map("".join, sound.edges)) == ["ab", "bc", "de"]
    assert weakly_linked(graph) == ["d", "e", "y"]


def test_a_ping_takes_one_path_and_a_packet_its_own():
    best = BestPaths(graph_of(ab=0.1, bc=0.1, ac=(0, 0.9), cd=(0, 1)))
    assert best.chance("a", "c") == best.chance("c", "a") == pytest.approx(0.9**4)
    assert (best.one_way("a", "c"), best.one_way("c", "a")) == pytest.approx((1, 0.81))
    assert (best.chance("a", "d"), best.one_way("a", "d"), best.one_way("d", "a")) == (0, 1, 0)


def test_only_usable_pairs_are_drawn():
    best = BestPaths(graph_of(ab=0.2, bc=0.2, cd=0.5, xy=(0.5, 0)))
    pairs = best.usable_pairs(200, random.Random(1))
    assert len(pairs) == 200 and pairs == best.usable_pairs(200, random.Random(1))
    assert set(map("".join, pairs)) == {"ab", "ba", "bc", "cb", "xy", "yx"}
    assert BestPaths(graph_of(ab=0.5)).usable_pairs(5, random.Random(1)) == []
