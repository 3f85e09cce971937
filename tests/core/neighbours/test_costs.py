from genroutd.core.base.settings import HOP
from genroutd.sim.links import LinkSpec
from tests.core.streams import path, stream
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
    assert costs(network, arm)["east"] in (25, 30)  # A full queue shows as delay, or as loss.
    assert costs(network, "east")[arm] == HOP


def test_a_clean_way_round_beats_a_lossy_link_until_that_heals():
    network = network_of("triangle")
    network.shape("a", "b", loss=0.3)
    journeys = stream(network, "a", "b", 30, interval=0.1)
    assert all(journey.path == ["a", "c", "b"] for journey in journeys[100:])
    network.shape("a", "b", loss=0)
    network.run_for(120)
    assert path(network, "a", "b") == ["a", "b"]


def test_loss_raises_the_cost_of_its_own_direction():
    network = network_of("line:2")
    network.shape("0", "1", one_way=True, loss=0.3)
    stream(network, "0", "1", 10, interval=0.1)
    assert (costs(network, "0"), costs(network, "1")) == ({"1": 3 * HOP}, {"0": HOP})


def test_a_cost_by_hand_moves_traffic_far_from_the_link():
    network = network_of("ring:6")
    way = path(network, "0", "3")
    with network.acting(way[2]) as (router, now):
        router.set_interface_cost("3", 5 * HOP, now)
    network.converge()
    network.run_for(0.1)
    assert way[2] not in path(network, "0", "3")


def test_a_flow_keeps_one_path_on_a_steady_network():
    network = network_of("grid:4x4")
    journeys = stream(network, "0", "15", 5, interval=0.05)
    assert len({tuple(journey.path) for journey in journeys}) == 1
