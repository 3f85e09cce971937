from ipaddress import IPv6Address

import networkx as nx
import pytest

from genroutd.core.base.patterns import node_pattern
from genroutd.core.lookup.summary import mark_of, summarise
from genroutd.core.lookup.trails import MAX_TRAILS
from genroutd.sim.links import LinkSpec
from genroutd.topology import load
from tests.core.streams import both_schemes, path, status
from tests.sim.networks import all_pairs, network_of


@pytest.mark.parametrize("shape", ["line:7", "star:7", "ring:9", "grid:4x4", "geometric:16"])
def test_lineage_delivers_every_pair_greedily_and_near_the_shortest_way(shape):
    network, hops = network_of(shape), dict(nx.all_pairs_shortest_path_length(load(shape)))
    journeys = network.deliver(all_pairs(network))
    assert all(j.delivered and not j.flags and len(set(j.path)) == len(j.path) for j in journeys)
    shortest = sum(hops[j.source][j.target] for j in journeys)
    assert sum(len(j.path) - 1 for j in journeys) <= 1.02 * shortest


@pytest.mark.parametrize("evaluation", ["similarity", "runs", "rarity", "containment"])
def test_drift_delivers_every_pair(evaluation):
    network = network_of("grid:3x3", scheme="drift", evaluation=evaluation)
    assert all(journey.delivered for journey in network.deliver(all_pairs(network)))


@both_schemes
def test_lost_repeated_and_reordered_datagrams_do_not_stop_convergence(scheme):
    bad = LinkSpec(loss=0.2, duplication=0.2, jitter_s=0.01)
    network = network_of("grid:3x3", link=bad, scheme=scheme)
    for a, b in load("grid:3x3").edges:
        network.shape(a, b, loss=0)
    network.converge()
    journeys = network.deliver(all_pairs(network))
    network.run_for(1)
    assert all(len(journey.deliveries) == 1 for journey in journeys)


def test_first_packets_wait_for_the_look_up_and_keep_their_order():
    network = network_of("line:5")
    journeys = network.deliver([("0", "4")] * 50)
    times = [journey.deliveries[0].time for journey in journeys]
    assert times == sorted(times)
    assert status(network, "0")["counters"]["lookups"] == 1


@pytest.mark.parametrize("nobody", ["fd67:656e:726f:7574::1", "2001:db8::1"])
def test_an_address_that_nobody_has_is_unreachable(nobody):
    (journey,) = network_of("line:3").deliver([("0", IPv6Address(nobody))])
    assert journey.unreachable


@both_schemes
def test_a_trace_names_each_node_with_a_score_that_improves(scheme):
    network = network_of("line:4", scheme=scheme)
    with network.acting("0") as (router, now):
        token = router.trace(network.nodes["3"].ip, now)
    assert network.run_until(lambda: network.nodes["0"].traces)
    (traced,) = network.nodes["0"].traces
    assert (traced.token, traced.error) == (token, None)
    assert [hop.ip for hop in traced.hops] == [str(network.nodes[name].ip) for name in "0123"]
    scores = [hop.score for hop in traced.hops]
    assert scores == ([3, 2, 1, 0] if scheme == "lineage" else sorted({*scores[:3], 100}))


def test_parallel_neighbours_on_one_interface():
    network = network_of("grid:3x3", radio=True)
    assert status(network, "4")["neighbours"] == 4
    assert len(path(network, "0", "8")) == 5


@pytest.mark.parametrize("count", [1, 100, 1000])
def test_a_summary_holds_all_below_it_in_bounded_room(count):
    patterns = [node_pattern(number) for number in range(count)]
    halves = [summarise(map(mark_of, patterns[start::2]), []) for start in (0, 1)]
    summary = summarise([], halves)
    assert all(map(summary.holds, patterns))
    assert len(summary.packed) <= 1024
    strangers = [node_pattern(10**6 + number) for number in range(1000)]
    assert sum(map(summary.holds, strangers)) <= 50


def test_a_scan_of_the_prefix_leaves_bounded_state():
    network = network_of("line:2")
    for number in range(1, 3000):
        network.send("0", network.nodes["0"].ip + number)
    network.run_for(20)
    counters = status(network, "0")["counters"]
    assert counters["dropped_lookup_queue_full"] + counters["dropped_unreachable"] == 2999
    assert len(network.nodes["0"].router.directory._trails._ways) <= MAX_TRAILS
    assert path(network, "0", "1") == ["0", "1"]
