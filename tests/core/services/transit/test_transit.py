"""All the services that steer transit, at once and under change."""

import random

import networkx as nx
import pytest

from genroutd.sim.invariants import circling, duplicate
from tests.core.services.steering import change, each_scheme, paths, transit
from tests.sim.networks import all_pairs, network_of


def meddle(network, rng):
    """Change one node's policy, in any way that may not cut the mesh."""
    name = rng.choice(list(network.nodes))
    x, y = (rng.choice(network.neighbours(name)) for _ in range(2))
    key, value = rng.choice(
        [
            ("transit_cost", rng.choice([-9, -3, 7, 500])),
            ("pair_transit", [f"{x} {y} {rng.choice([-9, 15, 500])}"]),
            ("genes_produced", rng.choice([0, 0.5, 3])),
            ("genes_applied", rng.choice([0, 0.5])),
            ("power_cost", [f"{x} 40"]),
            ("backbone", rng.choice(["off", "transit"])),
        ]
    )
    change(network, name, converge=False, **{key: value})
    network.node(name).router.power.set_level(rng.random())
    transit(network, name).policy.drain(rng.random() < 0.2)


def check_meddling(scheme, seed):
    rng = random.Random(seed)
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(10, 4, 0.5, seed=seed), str)
    network = network_of(graph.edges, scheme=scheme, seed=seed, pricing=True, battery_interval=1)
    pairs, journeys = all_pairs(network), []
    for _ in range(25):
        meddle(network, rng)
        journeys += [network.send(*pair) for pair in rng.sample(pairs, 6)]
        network.run_for(rng.choice([0.005, 0.05, 0.3]))
    network.run_for(1.5)
    network.converge()
    assert all(journey.delivered for journey in journeys)
    assert not [breach for j in journeys if (breach := circling(j) or duplicate(j))]
    assert paths(network)
    network.run_for(5)
    ledgers = [network.node(name).router.pricing.totals for name in network.nodes]
    assert sum(ledger.paid for ledger in ledgers) == sum(ledger.earned for ledger in ledgers)


@each_scheme
@pytest.mark.parametrize("seed", range(2))
def test_no_mix_of_policies_loses_a_packet_makes_a_loop_or_upsets_the_ledgers(scheme, seed):
    check_meddling(scheme, seed)


def test_a_flapping_link_with_a_toll_is_still_damped():
    network = network_of("grid:3x3", backbone="transit", transit_cost=3, genes_produced=0.5)

    def flap(times):
        before = network.nodes["8"].router.counters["epochs"]
        for _ in range(times):
            network.cut("0", "1")
            network.run_for(0.5)
            network.heal("0", "1")
            network.run_for(0.5)
        return network.nodes["8"].router.counters["epochs"] - before

    flap(4)
    assert flap(8) <= 1
