import pytest

from genroutd.sim.links import LinkSpec
from genroutd.topology import load
from genroutd.wire.packet import RECOVERING
from tests.core.streams import both_schemes, freeze, path, status, stream
from tests.sim.networks import all_pairs, network_of

FAULTS = {
    "carrier": (lambda network, a, b: network.cut(a, b), 0.05),
    "silence": (lambda network, a, b: network.cut(a, b, carrier=False), 0.3),
    "one way": (lambda network, a, b: network.cut(a, b, one_way=True), 0.3),
    "killed": (lambda network, _, b: network.kill(b), 0.5),  # Each of its neighbours must notice.
    "stopped": (lambda network, _, b: network.stop(b), 0.05),
}


@both_schemes
@pytest.mark.parametrize("fault", FAULTS)
def test_packets_go_round_a_failure_and_then_addresses_are_repaired(scheme, fault):
    network = network_of("grid:4x4", scheme=scheme)
    journeys = stream(network, "0", "15", 0.5)
    fail, longest_delay = FAULTS[fault]
    fail(network, *journeys[30].path[2:4])
    journeys += stream(network, "0", "15", 2.5)
    network.converge()
    network.run_for(0.1)
    assert all(len(journey.deliveries) == 1 for journey in journeys)
    assert max(journey.delay_s for journey in journeys) < longest_delay
    assert not journeys[-1].flags & RECOVERING


def test_recovery_backs_out_of_a_blind_alley_with_addresses_frozen():
    network = network_of("ring:12", scheme="drift", hold_down=0.01)
    freeze(network)
    way = path(network, "0", "4")
    network.cut(*way[2:4])
    (journey,) = network.deliver([("0", "4")])
    assert journey.delivered and journey.flags & RECOVERING
    assert status(network, "0")["epoch"] == 1


def test_losing_a_founder():
    network = network_of("grid:3x3", chromosomes=1)
    (founder,) = (n for n in network.nodes if status(network, n)["address"]["chromosomes"] == [[]])
    network.kill(founder, carrier=True)
    assert network.converge() < 0.5
    assert all(j.delivered and not j.flags for j in network.deliver(all_pairs(network)))


def test_a_one_way_link_is_no_neighbour_at_either_end():
    network = network_of("triangle")
    network.cut("a", "b", one_way=True)
    network.run_for(40)
    assert [status(network, name)["neighbours"] for name in "abc"] == [1, 1, 2]
    assert "one way" in status(network, "a")["refused"][0]["reason"]
    assert path(network, "b", "a") == ["b", "c", "a"]


@both_schemes
def test_a_flapping_link_is_damped_and_later_trusted_again(scheme):
    network = network_of("grid:3x3", scheme=scheme)
    before = status(network, "5")["counters"].get("readdressed", 0)
    for _ in range(30):
        network.cut("4", "5")
        network.run_for(0.5)
        network.heal("4", "5")
        network.run_for(0.5)
    assert status(network, "0")["counters"].get("epochs", 0) <= 7
    assert status(network, "5")["counters"].get("readdressed", 0) - before <= 14
    assert any(row["damped"] for row in network.nodes["4"].router.neighbours())
    if scheme == "lineage":  # Drift's similarity takes no notice of a link's cost.
        assert len(path(network, "4", "5")) == 4
    network.run_for(90)
    assert not any(row["damped"] for row in network.nodes["4"].router.neighbours())
    assert path(network, "4", "5") == ["4", "5"]


def test_a_flapping_link_that_is_the_only_way_still_carries_traffic():
    network = network_of("line:4")
    for _ in range(8):
        network.cut("1", "2")
        network.run_for(0.5)
        network.heal("1", "2")
        network.run_for(0.5)
        assert path(network, "0", "3") == list("0123")


def test_an_idle_link_carries_little_but_hellos():
    network = network_of("line:2")
    network.run_for(30)
    before = network.counters["control_bytes"]
    network.run_for(120)
    assert (network.counters["control_bytes"] - before) / 120 / 2 < 5


def test_a_grid_with_a_fifth_of_all_datagrams_lost_stays_up():
    network = network_of("grid:4x4", link=LinkSpec(loss=0.2))
    assert network.now < 10
    stream(network, "0", "15", 30, interval=0.1)
    assert network.router_counters()["links_lost"] == 0
    assert (
        sum(status(network, n)["neighbours"] for n in network.nodes) == 2 * load("grid:4x4").size()
    )


def test_links_that_repeat_packets_do_not_multiply_one_on_a_long_detour():
    network = network_of("ring:24", scheme="drift")
    freeze(network)
    path(network, "0", "1")
    network.cut("0", "1")
    for number in range(1, 24):
        network.shape(str(number), str((number + 1) % 24), duplication=0.5)
    (journey,) = network.deliver([("0", "1")])
    network.run_for(1)
    assert len(journey.deliveries) == 1
    assert len(journey.visits) <= 1 + 2 * 23


def test_a_parked_packet_is_dropped_when_the_search_for_its_destination_fails():
    network = network_of("line:4")
    network.deliver([("0", "3")])
    network.kill("3", carrier=True)
    network.send("0", "3")
    counters = network.router_counters
    assert network.run_until(lambda: counters()["packets_parked"], 1)
    assert not counters()["dropped_no_way"]
    assert network.run_until(lambda: counters()["lookups_failed"], 5)
    network.run_for(0.1)
    assert counters()["dropped_no_way"] == counters()["packets_parked"]
