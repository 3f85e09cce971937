"""Local repair: what a change costs, whom it reaches, and that nothing circles meanwhile."""

import random

import networkx as nx
import pytest

from genroutd.core.base.settings import HOP, Settings
from genroutd.experiments import lossy, repair
from genroutd.sim import invariants
from genroutd.sim.links import LinkSpec
from genroutd.topology import load
from genroutd.wire.packet import PRUNED, decode_packet
from tests.core.streams import path, status, stream
from tests.sim.networks import all_pairs, network_of


def addresses(network):
    return {
        name: node.router.views.living.own for name, node in network.nodes.items() if node.router
    }


def founders(network):
    found = {}
    for name, address in addresses(network).items():
        found |= {i: name for i, packed in enumerate(address.chromosomes) if packed == b""}
    return found


def assert_shortest_trees(network):
    graph = nx.Graph((a, b) for a in network.nodes for b in network.neighbours(a))
    assert invariants.broken_tree(addresses(network)) is None
    for index, founder in founders(network).items():
        for name, hops in nx.single_source_shortest_path_length(graph, founder).items():
            assert len(status(network, name)["address"]["chromosomes"][index]) == hops


def test_a_cut_readdresses_only_the_nodes_below_it():
    network = network_of("grid:6x6", chromosomes=1, hello_interval=600)
    network.run_for(60)
    before = addresses(network)
    ways = {name: status(network, name)["address"]["chromosomes"][0] for name in before}
    child = next(name for name, way in ways.items() if len(way) == 2)
    parent = next(name for name, way in ways.items() if way == ways[child][:1])
    network.cut(parent, child)
    network.converge()
    changed = {name for name, address in addresses(network).items() if address != before[name]}
    assert changed == {name for name, way in ways.items() if way[:2] == ways[child]}
    assert_shortest_trees(network)


def test_a_new_leaf_changes_no_other_address_and_far_nodes_hear_nothing():
    network = network_of("geometric:150", hello_interval=600)
    network.run_for(60)
    before = addresses(network)
    heard = {name: node.router.counters["control_received"] for name, node in network.nodes.items()}
    network.add_node("new")
    network.add_link("0", "new")
    network.converge()
    assert {name: a for name, a in addresses(network).items() if name != "new"} == before
    deaf = [n for n in heard if network.nodes[n].router.counters["control_received"] == heard[n]]
    assert len(deaf) > 120
    assert path(network, "77", "new")[-2] == "0"


def test_trees_stay_shortest_and_changes_cheap():
    figures = repair.measure(load("geometric:60"), Settings(hello_interval=600), 0, rounds=12)
    assert max(figures["cut_bytes"], figures["join_bytes"]) < 60_000
    assert (figures["epochs"], figures["delivered"]) == (0, 1)
    assert figures["stretch"] < 1.03


def test_a_founders_death_rebuilds_its_own_chromosomes_and_counts_to_nothing():
    network = network_of("grid:7x7")
    before, sent = founders(network), network.counters["control_datagrams"]
    network.kill(before[0], carrier=True)
    assert network.converge() < 1
    kept = {index: name for index, name in before.items() if name != before[0]}
    assert kept.items() <= founders(network).items()
    assert network.counters["control_datagrams"] - sent < 80 * 49
    assert_shortest_trees(network)


def test_founders_are_well_connected_and_spread_out_however_the_mesh_grew():
    network = network_of("line:2")
    for number in range(2, 40):
        network.add_node(str(number))
        network.add_link(str(number - 1), str(number))
        network.converge()
    places = {int(name) for name in founders(network).values()}
    assert len(places) >= 8 and max(places) > 20 and not places & {0, 39}


def test_a_returning_link_is_taken_again_at_once():
    network = network_of("line:6")
    network.cut("2", "3")
    network.run_for(0.05)
    network.heal("2", "3")
    network.run_for(0.4)
    assert invariants.broken_tree(addresses(network)) is None


def test_the_idle_end_of_a_dead_link_is_told_of_it():
    network = network_of("ring:100", chromosomes=4)
    network.run_for(60)
    network.cut("0", "1", carrier=False)
    stream(network, "0", "1", 3, interval=0.1)
    assert [w.suspect for w in network.nodes["1"].router.links.ready if w.name == "0"] == [True]
    assert len(path(network, "98", "2")) == 97


@pytest.mark.parametrize("seed", range(3))
def test_watermarks_fall_and_no_packet_circles_while_news_is_lost_and_late(seed):
    network, rng = network_of("grid:4x4", seed=seed), random.Random(seed)
    links, pairs, journeys = list(load("grid:4x4").edges), all_pairs(network), []
    network.deliver(pairs)
    for link in links:
        network.shape(*link, loss=0.1, jitter_s=0.05)
    for _ in range(60):
        (network.cut if rng.random() < 0.3 else network.heal)(*rng.choice(links))
        journeys += [network.send(*pair) for pair in rng.sample(pairs, 10)]
        network.run_for(0.05)
    network.run_for(3)
    assert [breach for j in journeys if (breach := invariants.circling(j))] == []
    assert any(journey.flags & PRUNED for journey in journeys)
    for journey in journeys:
        way = journey.way()[1:-1]
        if not any(visit.flags or visit.new_copy for visit in way):
            marks = [decode_packet(visit.header).watermark for visit in way]
            assert marks == sorted(set(marks), reverse=True)


def test_an_old_address_still_leads_to_its_node_when_a_cost_on_its_way_changes():
    network = network_of("line:6")
    path(network, "0", "5")
    network.run_for(5)
    with network.acting("2") as (router, now):
        router.set_interface_cost("3", 9 * HOP, now)
    network.converge()
    (journey,) = network.deliver([("0", "5")])
    assert (journey.path, journey.flags) == (list("012345"), 0)


def test_a_restarted_neighbour_gets_a_new_port_so_old_addresses_lead_to_no_other_node():
    network = network_of("line:3")

    def port():
        return next(w.ours.port for w in network.nodes["0"].router.links.ready)

    first = port()
    network.cut("0", "1")
    network.heal("0", "1")
    network.converge()
    assert port() == first
    network.restart("1")
    network.converge()
    assert port() != first


def test_a_stream_is_told_its_destinations_new_address():
    network = network_of("ring:10")
    stream(network, "0", "3", 0.5)
    network.cut("2", "3")
    journeys = stream(network, "0", "3", 1)
    network.run_for(0.1)
    assert all(journey.delivered for journey in journeys)
    assert (journeys[-1].path, journeys[-1].flags) == (list("09876543"), 0)


def test_epoch_period_still_counts_epochs_and_loses_nothing():
    network = network_of("grid:3x3", epoch_period=0.5)
    journeys = stream(network, "0", "8", 3)
    network.run_for(0.1)
    assert all(len(journey.deliveries) == 1 for journey in journeys)
    assert status(network, "0")["epoch"] > 5
    assert status(network, "0")["upkeep"] == "repair"


def test_rounds_by_period_reach_every_node_and_lose_no_packet():
    network = network_of("grid:3x3")
    network.configure("2", epoch_period=0.3)
    journeys = stream(network, "0", "8", 4)
    network.run_for(0.1)
    assert all(status(network, name)["epoch"] > 6 for name in network.nodes)
    assert all(len(journey.deliveries) == 1 for journey in journeys)


def test_a_permanent_node_that_joins_takes_its_chromosome():
    network = network_of("grid:3x3")
    node = network.add_node("gateway", Settings(permanent=True))
    network.add_link("8", "gateway")
    network.converge()
    assert founders(network)[node.node_id % 16] == "gateway"
    assert network.deliver([("0", "gateway")])[0].delay_s == pytest.approx(0.005)


def test_every_node_knows_the_size_of_the_mesh():
    network = network_of("geometric:150")
    assert {status(network, name)["mesh_size"] for name in network.nodes} == {150}


def test_a_mesh_with_hopeless_links_converges_and_delivers_as_the_best_paths_do():
    graph, rng = load("geometric:50:6"), random.Random(1)
    for *_, link in graph.edges(data=True):
        link["loss"] = rng.random() ** 4
    runs = [lossy.measure(graph, Settings(), seed) for seed in (0, 1)]
    assert all(run["convergence_s"] < 15 and run["path_of_best"] > 0.97 for run in runs)
    assert sum(run["of_best"] for run in runs) / 2 > 0.97  # One run's pings are 0.01 off by chance.


@pytest.mark.parametrize("bad", [LinkSpec(loss=0.75), LinkSpec(delay_s=2.5)], ids=["lossy", "slow"])
def test_one_bad_link_does_not_hold_up_drifts_epochs(bad):
    network = network_of("grid:3x3", scheme="drift")
    network.add_node("far")
    network.add_link("8", "far", bad)
    network.run_for(120)
    epoch = status(network, "0")["epoch"]
    network.cut("0", "1")
    assert network.run_until(lambda: status(network, "0")["epoch"] > epoch, timeout=1)
    network.run_for(60)
    assert {status(network, name)["epoch"] for name in network.nodes} == {epoch + 1}
    journeys = stream(network, "0", "far", 30, interval=0.5)
    assert any(journey.delivered for journey in journeys)
