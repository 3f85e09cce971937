"""A host that is short of CPU must not pass for a bad link, nor be given more work for it."""

from genroutd.core.base.settings import HOP
from genroutd.core.forwarding.recovery import MAX_TRAIL
from tests.core.streams import freeze, path, status, stream
from tests.sim.networks import network_of


def fall_behind(network, name, backlog):
    """Make a node read its control datagrams ever later, until they wait `backlog` seconds."""
    router, began = network.nodes[name].router, network.now
    receive = router.receive_control

    def read_later(interface, sender, datagram, _now):
        waited = min(backlog, 2 * (network.now - began))

        def read():
            with network.acting(name) as (_, now):
                receive(interface, sender, datagram, now, waited)

        network.at(network.now + waited, read)

    router.receive_control = read_later


def count(network, counter):
    return network.router_counters()[counter]


def test_a_slow_host_is_not_a_congested_link():
    network = network_of("line:3")
    stream(network, "0", "2", 3)
    epochs = count(network, "epochs")
    fall_behind(network, "1", 0.03)
    stream(network, "0", "2", 10)
    (neighbour,) = network.nodes["0"].router.neighbours()
    assert neighbour["rtt_ms"] > 30
    assert neighbour["cost"] == HOP
    assert count(network, "epochs") == epochs


def test_a_slow_host_does_not_blame_a_neighbour_whose_answer_it_has_not_read():
    network = network_of("line:3")
    fall_behind(network, "1", 0.4)
    stream(network, "0", "1", 2)
    stream(network, "1", "2", 2)
    assert "links_suspected" not in status(network, "1")["counters"]


def test_a_neighbour_that_answers_late_but_still_talks_keeps_its_link():
    network = network_of("line:3")
    path(network, "1", "2")
    network.run_for(1)
    fall_behind(network, "1", 2)
    network.every(0.05, lambda: bool(network.send("0", "1")))
    network.run_for(3)
    network.every(0.05, lambda: bool(network.send("1", "2")))
    journeys = stream(network, "2", "1", 5)
    assert status(network, "2")["counters"]["links_suspected"] == 1
    assert status(network, "2")["counters"].get("links_lost", 0) == 0
    assert all(journey.delivered for journey in journeys)


def test_recovery_is_not_used_up_on_the_leaves_of_a_hub():
    leaves = [("hub", f"leaf{number}") for number in range(2 * MAX_TRAIL)]
    ring = [("hub", "a"), ("a", "end"), ("hub", "x"), ("x", "y"), ("y", "z"), ("z", "end")]
    network = network_of(leaves + ring, scheme="drift")
    freeze(network)
    assert path(network, "hub", "end") == ["hub", "a", "end"]
    network.cut("hub", "a")
    assert path(network, "hub", "end") == ["hub", "x", "y", "z", "end"]


def test_a_busy_node_uses_the_addresses_that_pass_it_and_an_idle_one_asks():
    for backlog, lookups in (0, 1), (0.03, 0):
        network = network_of("line:7")
        network.run_for(3)
        fall_behind(network, "3", backlog)
        stream(network, "2", "3", 1)
        assert network.deliver([("0", "6")])[0].delivered
        assert network.deliver([("3", "6")])[0].delivered
        assert status(network, "3")["counters"].get("lookups", 0) == lookups


def test_a_busy_node_holds_a_packet_for_as_long_as_answers_may_be_queued():
    network = network_of("line:4")
    network.run_for(3)
    fall_behind(network, "0", 4)
    network.every(0.1, lambda: bool(network.send("1", "0")))
    network.run_for(2)
    (journey,) = network.deliver([("0", "3")], timeout=15)
    assert journey.delivered
    assert journey.delay_s > 3
