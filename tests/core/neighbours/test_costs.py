import math
from collections import Counter

import pytest

from genroutd.core.base.settings import HOP
from genroutd.sim.links import LinkSpec
from tests.core.streams import path, status, stream
from tests.sim.networks import network_of

SLOW = LinkSpec(rate_bps=1e6, queue=20)


def costs(network, name):
    return {n["name"]: n["cost"] for n in network.nodes[name].router.neighbours()}


def test_a_flow_leaves_a_congested_arm_and_stays_away():
    network = network_of("two-arms", link=SLOW)
    for a, b in [("west", "north"), ("west", "south"), ("north", "east"), ("south", "east")]:
        network.shape(a, b, rate_bps=1e6, queue=20)
    arm = path(network, "west", "east")[1]
    network.every(0.0095, lambda: bool(network.send(arm, "east", 1200)) and network.now < 40)
    journeys = stream(network, "west", "east", 40, interval=0.1)
    assert all(journey.delivered and arm not in journey.path for journey in journeys[100:])
    assert costs(network, arm)["east"] == costs(network, arm)["west"]  # Load is in no address.


def test_a_clean_way_round_beats_a_lossy_link_until_that_heals():
    network = network_of("triangle")
    network.shape("a", "b", loss=0.3)
    journeys = stream(network, "a", "b", 30, interval=0.1)
    assert all(journey.path == ["a", "c", "b"] for journey in journeys[100:])
    network.shape("a", "b", loss=0)
    network.run_for(120)
    assert path(network, "a", "b") == ["a", "b"]


@pytest.mark.parametrize(("there", "back"), [(0.1, 0), (0, 0.3), (0.2, 0.2), (0.6, 0.3)])
def test_cost_follows_the_loss_of_both_directions(there, back):
    network = network_of("line:2")
    network.shape("0", "1", one_way=True, loss=there)
    network.shape("1", "0", one_way=True, loss=back)
    stream(network, "0", "1", 30, interval=0.02)
    expected = HOP - 600 * math.log((1 - there) * (1 - back))
    assert costs(network, "0")["1"] == costs(network, "1")["0"] == pytest.approx(expected, rel=0.35)


def test_two_mildly_lossy_links_beat_one_bad_link_and_lose_to_one_mild():
    for direct, way in (0.4, ["a", "c", "b"]), (0.1, ["a", "b"]):
        links = [("a", "b", {"loss": direct}), ("a", "c", {"loss": 0.1}), ("c", "b", {"loss": 0.1})]
        journeys = stream(network_of(links), "a", "b", 2, interval=0.1)
        assert {tuple(j.path) for j in journeys if j.delivered} == {tuple(way)}


@pytest.mark.parametrize("seed", range(3))
def test_steady_loss_neither_readdresses_nodes_nor_swings_a_flow(seed):
    network = network_of("grid:3x3", seed=seed, link=LinkSpec(loss=0.15))
    stream(network, "0", "8", 2, interval=0.05)
    before = [status(network, name)["address"] for name in network.nodes]
    journeys = stream(network, "0", "8", 120, interval=0.05)
    assert [status(network, name)["address"] for name in network.nodes] == before
    ways = Counter(tuple(journey.path) for journey in journeys if journey.delivered)
    assert max(ways.values()) > 0.995 * ways.total()  # A link may be suspect for a moment.


def test_a_bad_link_is_used_where_it_is_the_only_way():
    network = network_of([("a", "b"), ("b", "c", {"loss": 0.7}), ("c", "d")])
    network.run_for(60)
    journeys = stream(network, "a", "d", 60, interval=0.1)
    assert sum(journey.delivered for journey in journeys) > 0.25 * len(journeys)
    assert network.router_counters()["links_lost"] == 0


def test_a_cost_by_hand_moves_traffic_far_from_the_link():
    network = network_of("ring:6")
    way = path(network, "0", "3")
    with network.acting(way[2]) as (router, now):
        router.set_interface_cost("3", 5 * HOP, now)
    network.converge()
    path(network, "0", "3")  # Its address shows the old cost, so it is told the new.
    network.run_for(0.1)
    assert way[2] not in path(network, "0", "3")


def test_a_flow_keeps_one_path_on_a_steady_network():
    network = network_of("grid:4x4")
    journeys = stream(network, "0", "15", 5, interval=0.05)
    assert len({tuple(journey.path) for journey in journeys}) == 1
