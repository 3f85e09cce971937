"""A small first packet rides with the look-up, where that gets round nothing."""

import pytest

from genroutd.core.lookup import directory
from genroutd.sim.links import LinkSpec
from genroutd.sim.network import Observer
from genroutd.wire.lookups import Lookup
from tests.sim.networks import network_of

HOP_S = 0.01


def line(**settings):
    network = network_of("line:5", link=LinkSpec(delay_s=HOP_S))
    network.configure("2", **settings)
    network.run_for(5)
    return network


def crossings(network, **options):
    journey = network.send("0", "4", **{"urgent": True} | options)
    network.run_for(1)
    assert len(journey.deliveries) == 1
    assert network.router_counters()["packets_sent"] == 1
    return round(journey.delay_s / (4 * HOP_S))


def test_it_crosses_the_mesh_once_and_a_copy_prepares_the_way():
    network = line()
    assert crossings(network) == 1
    assert network.node("2").router.flows.transit


def test_a_reply_that_comes_at_once_rides_with_the_answer():
    network, replies = line(), []

    class Host(Observer):
        def received(self, node, size):
            if node.name == "4" and node.router.counters["packets_delivered"] and not replies:
                replies.append(network.send("4", "0", urgent=True))

    network.observers.append(Host())
    network.send("0", "4", urgent=True)
    network.run_for(1)
    (delivery,) = replies[0].deliveries
    assert (delivery.header, replies[0].delay_s) == (b"", pytest.approx(4 * HOP_S))


@pytest.mark.parametrize("options", [{"size": 300}, {"urgent": False}], ids=["large", "marked LE"])
def test_other_packets_wait_for_the_answer(options):
    assert crossings(line(), **options) == 3


@pytest.mark.parametrize(
    "policy", [{"pricing": True}, {"transit_cost": 5}, {"pair_transit": ["1 3 20"]}], ids=str
)
def test_a_node_with_a_policy_leaves_it_behind(policy):
    assert crossings(line(**policy)) == 3


def test_it_gets_round_no_refusal():
    network = line(transit=False)
    journey = network.send("0", "4", urgent=True)
    network.run_for(20)
    assert not journey.delivered


def test_a_node_that_does_not_know_the_field_costs_only_time(monkeypatch):
    decode = directory.decode_lookup
    monkeypatch.setattr(
        directory, "decode_lookup", lambda item: decode(item[: len(Lookup._fields)])
    )
    assert crossings(line()) == 3


def test_it_arrives_once_though_the_answer_is_lost():
    network = line()
    journey = network.send("0", "4", urgent=True)
    network.run_until(lambda: journey.delivered)
    network.cut("1", "0", one_way=True)
    network.run_for(4 * HOP_S)
    network.heal("1", "0")
    network.run_for(2)
    assert len(journey.deliveries) == 1
    assert network.router_counters()["dropped_duplicate"] == 1
