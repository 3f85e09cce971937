import networkx as nx
import pytest

from genroutd.lab.check import Outcome, summarise
from genroutd.lab.convergence import unconverged
from genroutd.lab.pairs import choose_pairs


def graph_of(*links, lossy=()):
    graph = nx.Graph()
    for link in links:
        graph.add_edge(*link, lossy=link in lossy)
    return graph


def test_pairs_are_ordered_distinct_and_within_a_component():
    graph = graph_of("ab", "bc", "xy")
    graph.add_node("m")
    pairs = ["".join(pair) for pair in choose_pairs(graph, None, seed=1)]
    assert sorted(pairs) == ["ab", "ac", "ba", "bc", "ca", "cb", "xy", "yx"]
    assert len(set(choose_pairs(graph, 5, seed=1))) == 5
    assert choose_pairs(graph, 5, seed=1) == choose_pairs(graph, 5, seed=1)
    assert len(choose_pairs(graph, 100, seed=1)) == 8


def test_stretch_comes_from_the_hops_that_were_made():
    outcomes = [
        Outcome("a", "b", hops=2, greedy=False, looped=False),
        Outcome("a", "c", hops=1, greedy=True, looped=False),
        Outcome("b", "c", hops=3, greedy=True, looped=True),
        Outcome("c", "a", error="no answer"),
    ]
    report = summarise(graph_of("ab", "bc", "ca"), outcomes, "trace")
    assert (report.delivered, report.delivered_greedy, report.loops) == (0.75, 0.5, 1)
    assert (report.stretch, report.stretch_max) == (2, 3)
    assert report.failures == [{"source": "c", "target": "a", "error": "no answer"}]
    assert not report.passed


def test_a_loop_alone_fails_the_check():
    assert not summarise(graph_of("ab"), [Outcome("a", "b", None, 3, True, True)], "trace").passed


def test_an_overlay_that_hides_its_hops_has_no_stretch():
    assert summarise(graph_of("ab", "bc"), [Outcome("a", "c", hops=1)], "ping").stretch is None


def status(neighbours, tag="t", converged=True):
    return {"neighbours": neighbours, "epoch_tag": tag, "converged": converged, "epoch": 3}


@pytest.mark.parametrize(
    ("last", "reason"),
    [
        (None, "does not answer"),
        (status(0), "has 0 neighbours for 1 links"),
        (status(2), "has 2 neighbours for 1 links"),
        (status(1, converged=False), "is still in epoch 3"),
        (status(1, tag="other"), "is in another epoch than the rest"),
    ],
)
def test_each_reason_not_to_have_converged(last, reason):
    statuses = {"a": status(1), "b": status(2), "c": last}
    assert unconverged(graph_of("ab", "bc"), statuses) == {"c": reason}


def test_parts_have_their_own_epochs_and_a_lossy_link_may_be_given_up():
    graph = graph_of("ab", "bc", "ca", "xy", lossy=["ca"])
    statuses = {"a": status(1), "b": status(2), "c": status(1)}
    assert unconverged(graph, statuses | dict.fromkeys("xy", status(1, tag="other"))) == {}
