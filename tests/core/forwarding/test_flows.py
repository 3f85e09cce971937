"""A change forgets the cached decisions that it touches, and only those."""

import random

import pytest

from genroutd.core.forwarding.flows import LIFETIME, ends_of
from genroutd.wire.packet import decode_packet
from tests.sim.networks import all_pairs, network_of


def transit_of(network, name):
    names = {node.node_id: node.name for node in network.nodes.values()}
    flows = network.nodes[name].router.flows.transit
    return {"".join(names[end] for end in ends_of(key)) for key in flows}


def test_a_spokes_failure_leaves_the_hubs_other_flows_alone():
    network = network_of([("h", spoke) for spoke in "abcd"] + [("a", "x"), ("b", "y")])
    network.run_for(5)
    for _ in range(2):
        network.deliver([("x", "y"), ("x", "c")])
    assert transit_of(network, "h") == {"xy", "xc"}
    network.cut("h", "c", carrier=False)
    network.send("x", "c")
    hub = network.nodes["h"].router
    assert network.run_until(lambda: any(link.suspect for link in hub.links.ready))
    assert transit_of(network, "h") == {"xy"}


def test_a_decision_expires_in_a_mesh_where_nothing_changes():
    network = network_of("line:3")
    network.run_for(5)
    network.deliver([("0", "2")])
    assert transit_of(network, "1") == {"02"}
    network.run_for(LIFETIME + 1)
    assert transit_of(network, "1") == set()


@pytest.mark.parametrize("seed", range(3))
def test_every_decision_that_outlives_a_change_is_still_the_one_to_make(seed):
    network, rng = network_of("grid:4x4", seed=seed, carried=1), random.Random(seed)
    journeys = network.deliver(all_pairs(network))
    a = rng.choice(list(network.nodes))
    network.cut(a, rng.choice(network.neighbours(a)))
    network.converge()
    kept = 0
    for visit in (visit for journey in journeys for visit in journey.visits if visit.header):
        router, packet = network.nodes[visit.node].router, decode_packet(visit.header)
        if decision := router.flows.transit.get(visit.header[5:6] + visit.header[8:32]):
            kept += 1
            assert router.wiring.chooser.choose(packet) is decision.link
    assert kept > 20
