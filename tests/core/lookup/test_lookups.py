"""Look-ups over exact summaries: their cost, and trees that are lossy, broken or outdated."""

import random

import networkx as nx
import pytest

from genroutd.core.base.outputs import SendData
from genroutd.core.base.patterns import node_pattern
from genroutd.core.base.settings import Settings
from genroutd.core.lookup.address_cache import PARTIAL_FOR
from genroutd.core.lookup.holdings import MARKS_AN_ITEM
from genroutd.core.lookup.trails import KEPT_FOR
from genroutd.experiments import lookups
from genroutd.sim.links import LinkSpec
from genroutd.sim.state import state_bytes
from genroutd.sim.traffic import labelled_packet
from genroutd.topology import load
from tests.core.streams import path
from tests.sim.networks import network_of


def ask(network, source, target):
    answers = []
    with network.acting(source) as (router, now):
        router.advance(now)
        router.directory.ask(node_pattern(network.nodes[target].node_id), answered=answers.append)
    return answers


def test_a_look_up_crosses_little_more_than_the_path_however_many_marks_there_are():
    figures = lookups.measure(load(f"geometric:{MARKS_AN_ITEM + 30}:6"), Settings(chromosomes=2), 0)
    assert figures["answered"] == 1
    assert figures["hops_over_path"] < 2


@pytest.mark.parametrize("carrier", [True, False])
def test_one_look_up_gets_past_a_cut_at_any_place_on_its_way(carrier):
    for a, b in load("grid:3x3").edges:
        network = network_of("grid:3x3")
        network.run_for(30)
        network.cut(a, b, carrier=carrier)
        (journey,) = network.deliver([("0", "8")])
        assert journey.delay_s < 1


def test_look_ups_survive_a_lossy_tree_at_the_first_attempt():
    network, rng = network_of("grid:4x4", link=LinkSpec(loss=0.25)), random.Random(0)
    asked = [ask(network, *rng.sample(list(network.nodes), 2)) for _ in range(40)]
    network.run_for(3)
    assert all(len(answers) == 1 for answers in asked)


def test_a_look_up_for_nobody_costs_no_more_than_the_depth_of_the_guides():
    network = network_of("grid:8x8")
    network.run_for(5)
    with network.acting("0") as (router, now):
        router.advance(now)
        router.directory.ask(node_pattern(12345))
    network.run_for(1)
    assert network.router_counters()["lookups_passed"] <= 2 * nx.diameter(load("grid:8x8"))


def test_a_moved_subtree_is_never_missing_and_leaves_no_marks_behind():
    network = network_of("ring:9")
    network.cut("0", "1")
    network.run_for(0.2)
    assert len(path(network, "0", "1")) == 9
    network.run_for(3)
    wanted = node_pattern(network.nodes["4"].node_id)
    for node in network.nodes.values():
        for tree in node.router.directory._trees:
            assert all(link in tree.guide.children for link in tree.toward(wanted))


def test_a_node_in_the_middle_forgets_the_look_ups_that_passed_it():
    network = network_of("line:5")
    middle = network.nodes["2"].router
    before = state_bytes(middle)
    for _ in range(500):
        ask(network, "0", "4")
        network.run_for(0.02)
    assert state_bytes(middle) > before + 10_000
    network.run_for(2 * KEPT_FOR + 1)
    assert state_bytes(middle) < before + 2000


def test_a_node_that_joins_a_standing_mesh_reaches_its_far_side_at_once():
    network = network_of("grid:5x5")
    network.run_for(5)
    network.add_node("new")
    network.add_link("new", "24")
    network.run_until(network.nodes["new"].router.neighbours)
    (journey,) = network.deliver([("new", "0")])
    assert journey.delay_s < 0.09


def test_a_look_up_from_either_guides_founder_takes_a_shortest_path():
    network, graph = network_of("grid:5x5"), load("grid:5x5")
    network.run_for(5)
    routers = {name: node.router for name, node in network.nodes.items()}
    founders = [n for n, r in routers.items() if not all(g.parent for g in r.directory.guides)]
    assert len(founders) == 2
    for founder in founders:
        for target, hops in nx.shortest_path_length(graph, founder).items():
            before = network.router_counters()["lookups_passed"]
            if hops:
                ask(network, founder, target)
                network.run_for(0.1)
            assert network.router_counters()["lookups_passed"] - before == hops


def test_a_prepared_holder_has_scored_the_way_back_before_the_packet_comes(monkeypatch):
    network = network_of("line:4")
    network.run_for(30)
    ask(network, "0", "3")
    network.run_for(0.1)
    with network.acting("3") as (router, _):
        router.prepare()
        monkeypatch.delattr(type(router.views.current.table), "score")
        router.send_packet(labelled_packet(router.ip, network.nodes["0"].ip, 64, 0), network.now)
        assert [type(output) for output in router.take_outputs()] == [SendData]


def test_an_address_from_mostly_other_founders_is_looked_up_again_when_used():
    network = network_of("grid:5x5")
    network.run_for(5)
    source, target = network.nodes["0"].router, network.nodes["18"]
    view = target.router.views.living
    founders = view.own.founders[:4] + bytes(mark ^ 1 for mark in view.own.founders[4:])
    with network.acting("0") as (_, now):
        source.advance(now)
        source.address_cache.learn(target.node_id, view.tag, view.own._replace(founders=founders))
    network.run_for(PARTIAL_FOR + 1)
    assert source.address_cache.route(target.node_id).address != view.own
    path(network, "0", "18")
    network.run_for(PARTIAL_FOR + 1)
    assert source.address_cache.route(target.node_id).address == view.own
    asked = network.router_counters()["lookups_passed"]
    assert len(path(network, "0", "18")) == 7
    assert network.router_counters()["lookups_passed"] == asked
