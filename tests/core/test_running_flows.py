"""Flows that were running before a repair, and forged packets that find no way."""

import random

import networkx as nx
import pytest

from genroutd.cli.main import main
from genroutd.core.base.settings import Settings
from genroutd.core.endpoint import outbox
from genroutd.core.endpoint.notices import Notices
from genroutd.core.endpoint.refresh import Refresh
from genroutd.core.lookup import address_cache
from genroutd.sim.faults import Trial
from genroutd.sim.links import LinkSpec
from genroutd.sim.network import Network
from genroutd.sim.schedules import Schedule, Step
from genroutd.sim.survival import LEAST_OF_BEST, RunningFlows
from genroutd.wire.packet import (
    ASTRAY,
    IP,
    MAX_HOPS,
    NO_WATERMARK,
    PRUNED,
    SEALED_IP,
    TRACE,
    WATERMARKED,
    Packet,
)
from tests.core.streams import stream
from tests.sim.networks import network_of

CUT = Step(0, "cut", ("w0", "e0"), {})


def two_towns():
    """Two rings with a good link and a fair one between them. Each node has a bad shortcut, on
    which a packet that searches for its way is soon lost."""
    graph = nx.Graph()
    for town in "we":
        nx.add_cycle(graph, [f"{town}{number}" for number in range(12)])
        graph.add_edges_from(((f"{town}{n}", f"{town}{n + 6}") for n in range(6)), loss=0.5)
    graph.add_edge("w0", "e0")
    graph.add_edge("w6", "e6", loss=0.05)
    return graph


@pytest.mark.parametrize(
    ("fault", "private"), [(CUT, False), (Step(0, "kill", ("e0",), {}), True)], ids=str
)
def test_running_flows_are_back_on_their_best_paths_within_seconds(fault, private):
    result = RunningFlows(two_towns(), Settings(), 1, private).suffer(fault)
    assert result.readdressed > 20
    assert result.dead == []
    assert result.of_best >= LEAST_OF_BEST


def test_a_sender_learns_a_new_address_though_none_of_its_packets_moves():
    network = network_of(two_towns())
    stream(network, "w3", "e3", 3, interval=1)
    CUT.apply(network)
    network.run_for(2)
    probe = network.send("w3", "e3")
    probe.spared = True
    network.run_for(1)
    assert probe.delivered
    assert not probe.flags & ASTRAY


@pytest.mark.parametrize("fault", [("cut", "hub", "far"), ("kill", "hub")], ids=str)
def test_an_idle_node_behind_a_silent_failure_learns_of_it(fault):
    """All its chromosomes lead through the hub, and the hub's other links use up any search."""
    graph = nx.Graph([("near", "hub"), ("hub", "far")])
    nx.add_path(graph, ["near", "x", "y", "z", "far"], loss=0.1)
    graph.add_edges_from(("near", f"dense{n}") for n in range(70))
    graph.add_edges_from((f"dense{n}", f"dense{n + 1}") for n in range(69))
    network = network_of(graph, seed=1)
    assert stream(network, "dense0", "far", 3, interval=1)[-1].path[-2] == "hub"
    getattr(network, fault[0])(*fault[1:], carrier=False)
    stream(network, "dense0", "far", 4, interval=1)
    probe = network.send("dense0", "far")
    probe.spared = True
    network.run_for(1)
    assert probe.path == ["dense0", "near", "x", "y", "z", "far"]
    assert not probe.flags & ASTRAY


def test_a_sender_to_a_node_that_has_died_is_soon_told_so():
    network = network_of("grid:4x4")
    assert all(journey.delivered for journey in stream(network, "0", "15", 3, interval=1))
    network.kill("15")
    journeys = stream(network, "0", "15", 30, interval=1)
    assert all(journey.unreachable for journey in journeys[15:25])


def test_the_fault_schedules_notice_a_flow_that_is_left_with_an_old_address(monkeypatch):
    links = tuple((str(n), str((n + 1) % 12)) for n in range(12))
    schedule = Schedule(2, links, LinkSpec(), False, False, (Step(1, "cut", ("0", "1"), {}),))
    assert Trial(schedule, Settings()).run().invariant is None
    for part, method in (Refresh, "report_dead_end"), (Notices, "on_arrival"):
        monkeypatch.setattr(part, method, lambda *_: None)
    for part in Refresh, Notices:
        monkeypatch.setattr(part, "on_settled", lambda *_: None)
    monkeypatch.setattr(outbox, "FRESH_IN_MOTION", address_cache.TRUSTED_FOR)
    monkeypatch.setattr(address_cache, "PARTIAL_FOR", address_cache.TRUSTED_FOR)
    assert Trial(schedule, Settings()).run().invariant == "flows_return"


def test_a_false_address_with_a_high_tag_does_not_outlast_the_true_one():
    network = network_of("grid:4x4")
    source, target, other = (network.nodes[name].router for name in ("0", "15", "3"))
    with network.acting("0"):
        false = target.views.living.tag + 1_000_000, other.views.living.own
        source.address_cache.learn(target.node.id, *false)
    assert not stream(network, "0", "15", 15, interval=1)[-1].flags & ASTRAY
    assert source.address_cache.address(target.node.id)[1] == target.views.living.own


def test_faults_runs_on_a_map(capsys):
    assert main(["faults", "--map", "ring:8", "--seeds", "1", "--jobs", "1"]) == 0
    assert "flows get 1.000 of the best paths" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("kind", "flags", "real_target"),
    [(IP, 0, False), (TRACE, 0, True), (IP, PRUNED, True), (SEALED_IP, 0, True)],
)
def test_forged_packets_cost_little_and_crowd_out_no_look_up(kind, flags, real_target):
    """They come over a link, from nodes that do not exist, and in the first case go to none."""
    network, rng, count = Network(private=kind == SEALED_IP), random.Random(1), 3000
    grid = nx.relabel_nodes(nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 5)), str)
    for name in grid:
        network.add_node(name)
    for a, b in grid.edges:
        network.add_link(a, b)
    network.converge()
    victim = network.nodes["12"].router
    route = victim.address_cache.route_to(victim.views.living, victim.views.living.own).packed
    before = network.counters.copy()
    for number in range(count):
        target = victim.node.id if real_target else rng.getrandbits(64)
        payload = bytes(4) if kind == TRACE else b"\x60" + rng.randbytes(59)
        ends = target, rng.getrandbits(64), number
        forged = Packet(
            kind, WATERMARKED | flags, MAX_HOPS, NO_WATERMARK, *ends, route, b"", payload
        )
        with network.acting("12") as (router, now):
            router.receive_data("11", network.nodes["11"].link_address, forged.encode(), now)
        network.run_for(0.001)
    journeys = network.deliver([("12", name) for name in grid if name != "12"], timeout=1)
    assert all(journey.delivered for journey in journeys)
    network.run_for(30)
    spent = network.counters - before
    assert (spent["control_bytes"] + spent["data_bytes"]) / count < 1000
