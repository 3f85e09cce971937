import networkx as nx
import pytest

from genroutd.lab.check import Outcome, summarise
from genroutd.lab.convergence import unconverged, wait
from genroutd.lab.traffic.pairs import choose_pairs
from genroutd.lab.waiting import no_progress


def graph_of(*links, **losses):
    graph = nx.Graph()
    for link in links:
        graph.add_edge(*link, loss=losses.get(link, 0))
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


def test_parts_have_their_own_epochs_and_only_a_hopeless_link_may_be_given_up():
    links = "ab", "bc", "ca", "xy"
    statuses = {"a": status(1), "b": status(2), "c": status(1)}
    statuses |= dict.fromkeys("xy", status(1, tag="other"))
    assert unconverged(graph_of(*links, ca=0.6), statuses) == {}
    assert set(unconverged(graph_of(*links, ca=0.5), statuses)) == {"a", "c"}


def test_a_node_behind_a_hopeless_link_is_not_waited_for():
    statuses = {"a": status(1), "b": status(1), "c": status(0, tag="other", converged=False)}
    assert unconverged(graph_of("ab", "bc", bc=0.9), statuses) == {}


def test_a_hopeless_link_does_not_stand_in_for_a_sound_one():
    statuses = {"a": status(1), "b": status(1) | {"unheard": ["a"]}, "c": status(1)}
    assert unconverged(graph_of("ab", "bc", bc=0.9), statuses) == {"b": "has no link to 'a'"}


async def test_one_clean_poll_is_not_enough():
    answers = [True, False, True, True]

    class Flapping:
        router = None

        def graph(self):
            return nx.empty_graph(["a"])

        async def ask(self, name, command):
            return status(0, converged=answers.pop(0) if answers else True)

    await wait(Flapping(), 5, no_progress)
    assert not answers


@pytest.mark.parametrize(
    ("method", "arrived", "best", "passed"),
    [("trace", 78, 0.8, True), ("trace", 55, 0.8, False), ("ping", 55, 0.64, True)],
)
def test_a_lossy_map_is_judged_by_its_usable_pairs(method, arrived, best, passed):
    outcomes = [Outcome("a", "b", hops=1)] * arrived + [Outcome("a", "b", "lost")] * (100 - arrived)
    outcomes += [Outcome("b", "c", "lost")] * 100
    report = summarise(graph_of("ab", "bc", ab=0.2, bc=0.5), outcomes, method)
    assert (report.usable_pairs, report.usable_delivered) == (100, arrived / 100)
    assert report.usable_best_delivered == pytest.approx(best)
    assert report.best_delivered < best and report.passed is passed
