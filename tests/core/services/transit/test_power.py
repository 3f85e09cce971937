"""Low batteries and costly links."""

import pytest

from genroutd.sim.energy import Batteries, Radio
from tests.core.services.steering import change, each_scheme, paths, through, transit
from tests.sim.networks import network_of

ACROSS = [("west", "east"), ("east", "west")]


def set_level(network, name, level):
    with network.acting(name) as (router, now):
        router.node.set_time(now)
        router.power.set_level(level)


@each_scheme
def test_traffic_takes_the_fuller_battery(scheme):
    network = network_of("two-arms", scheme=scheme, battery_interval=0.05)
    for low, high in (("north", "south"), ("south", "north")):
        set_level(network, low, 0.2)
        set_level(network, high, 0.7)
        network.run_for(0.1)
        network.converge()
        assert through(network, high, ACROSS) == 2


@each_scheme
def test_a_link_with_a_power_cost_is_avoided_both_ways(scheme):
    network = network_of("triangle", scheme=scheme)
    change(network, "a", power_cost=["b 30"])
    assert paths(network, [("a", "b"), ("b", "a")]) == [list("acb"), list("bca")]
    change(network, "a", power_cost=[])
    assert paths(network, [("a", "b")]) == [list("ab")]


def test_under_drift_a_low_battery_is_spared_both_ways_whoever_would_found_the_guides():
    for seed in range(60):
        network = network_of("two-arms", scheme="drift", seed=seed, battery_interval=0.05)
        set_level(network, "north", 0.55)
        network.run_for(0.1)
        network.converge()
        assert through(network, "south", ACROSS) == 2, seed


def test_a_level_that_wavers_at_a_step_causes_one_epoch():
    network = network_of("line:3", scheme="drift", battery_interval=0.05)
    counters = network.nodes["1"].router.counters
    before = counters["epochs"]
    for level in (0.86, 0.89) * 5:
        set_level(network, "1", level)
        network.run_for(1)
    assert counters["epochs"] == before + 1
    set_level(network, "1", None)
    network.run_for(1)
    assert transit(network, "1").tolls.amount == 0


def test_many_batteries_share_an_epoch():
    network = network_of("grid:3x3", scheme="drift", battery_interval=10)
    counters = network.nodes["0"].router.counters
    before = counters["epochs"]
    for name in network.nodes:
        set_level(network, name, 0.5)
        network.run_for(1)
    network.run_for(15)
    assert counters["epochs"] == before + 1
    assert {network.node(name).router.power.step for name in network.nodes} == {4}


def test_the_energy_model_charges_both_ends_and_kills_an_empty_node():
    network = network_of("line:3")
    radio = Radio(send_j_per_byte=2, receive_j_per_byte=1, burst=1000)
    batteries = Batteries(network, {"0": 1e9, "1": 5e6, "2": 1e9}, radio, reported=False)
    network.deliver([("0", "2")])
    used = batteries.used_j
    assert used["0"] / used["2"] == pytest.approx(2, rel=0.05)
    assert used["1"] / used["2"] == pytest.approx(3, rel=0.05)
    network.every(0.1, lambda: network.send("0", "2"))
    network.run_for(3)
    assert [name for _, name in batteries.deaths] == ["1"]
    assert network.components() == [["0"], ["2"]]
