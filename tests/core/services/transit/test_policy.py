"""A node's say in what it carries."""

import itertools

import networkx as nx
import pytest

from genroutd.core.base.settings import HOP, SettingError, Settings
from genroutd.wire import WireError
from genroutd.wire.items import Item
from genroutd.wire.packet import RECOVERING
from tests.core.services.steering import change, each_scheme, paths, through, transit
from tests.sim.networks import all_pairs, network_of

ACROSS = [("west", "east"), ("east", "west")]


def pair_rule(cost):
    return [f"west east {cost}"]


@each_scheme
def test_a_node_that_refuses_transit_still_sends_and_receives(scheme):
    network = network_of("grid:3x3", scheme=scheme)
    assert through(network, "4")
    change(network, "4", transit=False)
    assert through(network, "4") == 0
    assert not any(journey.flags & RECOVERING for journey in network.deliver(all_pairs(network)))
    change(network, "4", transit=True)
    assert through(network, "4")


def test_a_refusal_holds_where_there_is_no_other_way():
    network = network_of("line:3", node_settings={"1": Settings(transit=False)})
    across, near = network.deliver([("0", "2"), ("0", "1")], timeout=1)
    assert near.delivered
    assert not across.delivered


@each_scheme
def test_a_node_with_a_toll_may_lose_its_last_link_under_traffic(scheme):
    network = network_of("line:3", scheme=scheme)
    change(network, "0", transit_cost=20)
    assert network.deliver([("0", "2")])[0].delivered
    network.send("0", "2")
    network.cut("0", "1")
    network.heal("0", "1")
    network.converge()
    assert network.deliver([("0", "2")])[0].delivered


@each_scheme
def test_a_cost_repels_from_the_founder_of_every_tree(scheme):
    def founded(network):
        return network.nodes["north"].router.views.current.own.chromosomes.count(b"")

    networks = (network_of("two-arms", scheme=scheme, chromosomes=2, seed=n) for n in range(500))
    network = next(one for one in networks if founded(one) == 2)
    change(network, "north", transit_cost=20)
    assert founded(network) == 0
    assert through(network, "north", ACROSS) == 0


@each_scheme
@pytest.mark.parametrize(("key", "form"), [("transit_cost", int), ("pair_transit", pair_rule)])
def test_a_cost_repels_or_attracts(scheme, key, form):
    def share(cost):
        crossing = 0
        for seed, arm in itertools.product(range(3), ("north", "south")):
            network = network_of("two-arms", scheme=scheme, seed=seed)
            change(network, arm, **{key: form(cost)})
            crossing += through(network, arm, ACROSS)
        return crossing / 12

    assert share(5) == 0
    # In drift, an arm that happens to be no more similar than the sender cannot be taken.
    assert share(-5) >= (1 if scheme == "lineage" else 0.75)


@each_scheme
def test_a_node_that_produces_and_applies_no_genes_loses_its_transit(scheme):
    network = network_of("grid:3x3", scheme=scheme)
    before = through(network, "4")
    change(network, "4", genes_produced=0, genes_applied=0)
    assert through(network, "4") < before / 2


def test_in_drift_the_levers_count_genes():
    def counters(**levers):
        settings = {"1": Settings(scheme="drift", **levers)}
        return (
            network_of("line:3", scheme="drift", node_settings=settings).nodes["1"].router.counters
        )

    usual = counters()
    assert counters(genes_produced=4)["genes_sent"] > 1.5 * usual["genes_sent"]
    assert 0 < counters(genes_applied=0.3)["genes_applied"] < usual["genes_applied"] / 2
    assert counters(genes_applied=0)["genes_applied"] == 0


@pytest.mark.parametrize(("share", "founded"), [(0, 16), (0.5, 8)])
def test_in_lineage_a_node_founds_the_chromosomes_whose_genes_it_does_not_apply(share, founded):
    network = network_of("grid:4x4")
    change(network, "5", genes_applied=share)
    own = network.nodes["5"].router.views.current.own
    assert founded <= own.chromosomes.count(b"") <= founded + 2
    assert paths(network)


@each_scheme
@pytest.mark.parametrize("seed", range(3))
def test_draining_under_traffic_loses_nothing_and_empties_the_node(scheme, seed):
    network = network_of("ring:7", scheme=scheme, seed=seed)
    pairs, journeys = [("0", "2"), ("2", "0"), ("6", "2"), ("1", "4")], []
    paths(network, pairs)
    network.every(0.02, lambda: journeys.extend(network.send(*pair) for pair in pairs))
    policy = transit(network, "1").policy
    policy.drain()
    assert not policy.in_effect
    assert network.run_until(lambda: policy.in_effect)
    network.run_for(0.3)
    assert policy.dependants() == []
    assert all(journey.delivered for journey in journeys[:-8])
    assert not any("1" in journey.path[1:-1] for journey in journeys[-16:-8])


@each_scheme
def test_a_drained_cut_vertex_knows_it_and_goes_on_forwarding(scheme):
    links = [("a", "b"), ("b", "c"), ("c", "a"), ("c", "d")]
    for name in "abcd":
        network = network_of(links, scheme=scheme)
        policy = transit(network, name).policy
        policy.drain()
        network.converge()
        assert bool(policy.dependants()) == (name == "c")
        assert paths(network)


@each_scheme
@pytest.mark.parametrize("arms", [("north", "south"), ("south", "north")])
def test_a_way_round_through_another_draining_node_does_not_count(scheme, arms):
    network = network_of("two-arms", scheme=scheme)
    for arm in arms:
        policy = transit(network, arm).policy
        policy.drain()
        network.converge()
        assert bool(policy.dependants()) == (arm == arms[1])


@each_scheme
@pytest.mark.parametrize("seed", range(2))
def test_a_refused_pair_is_never_joined_and_all_else_is_delivered(scheme, seed):
    network = network_of("grid:3x4", scheme=scheme, seed=seed)
    graph = nx.Graph((a, b) for a in network.nodes for b in network.neighbours(a))
    middle = max(graph, key=graph.degree)
    x, y = next((x, y) for x, y in nx.non_edges(graph) if {x, y} <= set(graph[middle]))
    change(network, middle, pair_transit=[f"{x} {y} refuse"])
    found = paths(network)
    turns = {turn for path in found for turn in zip(path, path[1:], path[2:], strict=False)}
    assert not turns & {(x, middle, y), (y, middle, x)}
    assert any(turn[1] == middle for turn in turns)
    if scheme == "lineage":
        assert all(len(set(path)) == len(path) for path in found)


@each_scheme
def test_a_refused_pair_goes_the_long_way_round(scheme):
    network = network_of("ring:9", scheme=scheme)
    change(network, "1", pair_transit=["0 2 refuse"])
    assert through(network, "1") == 0
    assert not any(journey.flags & RECOVERING for journey in network.deliver(all_pairs(network)))
    change(network, "1", pair_transit=[])
    assert through(network, "1")


def test_a_refused_pair_with_no_other_way_is_cut_off():
    network = network_of([("hub", leaf) for leaf in "abc"])
    change(network, "hub", pair_transit=["a b refuse"])
    journeys = network.deliver(all_pairs(network), timeout=5)
    assert {(j.source, j.target) for j in journeys if not j.delivered} == {("a", "b"), ("b", "a")}


def test_policy_that_is_off_costs_nothing():
    network = network_of("grid:3x3")
    biases = []
    for node in network.nodes.values():
        wiring = node.router.wiring
        wiring.bias = lambda *given, bias=wiring.bias: biases.append(bias(*given))
        assert all(link.ours.cost == HOP for link in node.router.links.ready)
    network.deliver(all_pairs(network))
    assert biases
    assert all(bias is None for bias in biases)


@pytest.mark.parametrize(
    "values",
    [
        {"pair_transit": ["a b"]},
        {"pair_transit": ["a b never"]},
        {"pair_transit": ["a 'b refuse"]},
        {"pair_transit": ["a b -10"]},
        {"pair_transit": ["a b 1"] * 65},
        {"power_cost": ["a -1"]},
        {"power_cost": ["a refuse"]},
    ],
)
def test_a_bad_rule_is_refused(values):
    with pytest.raises(SettingError, match=next(iter(values))):
        Settings().updated(values)


@pytest.mark.parametrize(
    "item",
    [
        (Item.TOLL,),
        (Item.TOLL, -10, 0, ()),
        (Item.TOLL, 0, 0, (1, 2)),
        (Item.TOLL, 0, 0, (-1,) * 16),
        (Item.TURN, 5),
        (Item.TURN, 5, 1.0),
        (Item.TURN, 5, 10, 10, 1, (b"", ())),
        (Item.NEIGHBOURHOOD, 1, b"odd"),
        (Item.BILL, b"short", 1),
        (Item.BILL, bytes(25), -1),
        (Item.RECEIPT, 1),
    ],
)
def test_a_malformed_item_is_refused(item):
    router = network_of("line:2", pricing=True).nodes["0"].router
    with pytest.raises(WireError):
        router.wiring.items[item[0]](router.links.ready[0], item)
