"""Every service, while one link after another is cut and addresses never come to rest."""

import itertools
import random
from ipaddress import IPv6Address

from genroutd.experiments.distance import estimates
from genroutd.topology import load
from tests.core.services.packets import mesh_of, packet, reaches, taken
from tests.core.services.steering import transit
from tests.core.streams import stream

SHAPE = "grid:4x4"
PERIOD = 0.3
GROUP = "ff05::1234"


def churning(nodes=None, spared=(), **settings):
    """Return a mesh in which one link is down at any time, and another each `PERIOD`."""
    network, rng = mesh_of(SHAPE, nodes or {}, **settings), random.Random(0)
    links = [link for link in load(SHAPE).edges if not set(link) & set(spared)]
    rng.shuffle(links)
    turns = itertools.pairwise(itertools.cycle(links))

    def change():
        mended, cut = next(turns)
        network.heal(*mended)
        network.at(network.now + PERIOD / 3, lambda: network.cut(*cut))

    network.every(PERIOD, change)
    return network


def assert_it_was_repair(network):
    counters = network.router_counters()
    assert counters["readdressed"] > 300 and counters["epochs"] == 0


def crossing(network, name, seconds=6):
    """Return the share of a stream between far corners that goes through a node."""
    journeys = stream(network, "0", "15", seconds, interval=0.05)
    network.run_for(0.5)
    assert all(journey.delivered for journey in journeys)
    assert_it_was_repair(network)
    return sum(name in journey.path for journey in journeys) / len(journeys)


def test_multicast_reaches_its_members_once():
    network = churning()
    for name in "3", "12", "15":
        with network.acting(name) as (router, now):
            router.multicast.listen([IPv6Address(GROUP)], now)
    network.run_for(0.2)
    arrivals = [reaches(network, "0", packet(GROUP, port), within=0.07) for port in range(100)]
    assert all(len(set(nodes)) == len(nodes) for nodes in arrivals)
    assert sum(map(len, arrivals)) >= 0.95 * 300
    assert_it_was_repair(network)


def test_gateways_stay_announced_and_anycast_finds_a_holder():
    holder = {"announce": ["10.1.0.0/16"], "anycast": ["2001:db8::53"]}
    network = churning({"5": holder, "15": holder})
    for port in range(20):
        assert taken(network, "0") == {"10.1.0.0/16", "2001:db8::53/128"}
        address = ("10.1.2.3", "2001:db8::53")[port % 2]
        assert reaches(network, "0", packet(address, port), within=0.5) == ["5"]
    assert_it_was_repair(network)


def test_distances_keep_their_order():
    network = churning()
    for _ in range(20):
        near, far = estimates(network, "5", ["6", "15"])
        assert near <= far < float("inf")
        network.run_for(0.33)
    assert_it_was_repair(network)


def test_a_node_that_refuses_transit_carries_none():
    assert crossing(churning({"5": {"transit": False}}), "5") == 0


def test_a_drained_node_and_an_empty_battery_are_spared():
    network = churning(battery_interval=0.05)
    transit(network, "5").policy.drain()
    network.node("10").router.power.set_level(0.01)
    network.run_for(1)
    assert max(crossing(network, "5"), crossing(network, "10")) < 0.1


def test_the_books_balance():
    network = churning(pricing=True, settle_interval=0.1)
    crossing(network, "5")
    network.run_for(3)
    totals = [network.node(name).router.pricing.totals for name in network.nodes]
    paid, earned, unsettled, written_off = map(sum, zip(*totals, strict=True))
    assert unsettled == 0 and 0.9 * earned < paid <= earned <= paid + written_off


def test_the_backbone_goes_on_carrying_every_packet():
    network = churning(backbone="transit")
    assert crossing(network, "0") == 1
    assert any(network.node(name).router.backbone.member for name in network.nodes)


def test_a_roaming_node_is_reached_and_carries_nothing():
    network = churning({"5": {"roaming": True}})
    assert crossing(network, "5") == 0
    journeys = stream(network, "15", "5", 3, interval=0.05)
    network.run_for(0.5)
    assert all(journey.delivered for journey in journeys)


def test_a_permanent_node_is_reached_with_no_look_up():
    network = churning({"15": {"permanent": True}})
    crossing(network, "5")
    for name in "1", "4", "6":
        journey = network.send(name, "15")
        network.run_for(1e-5)
        assert journey.transmissions == 1
