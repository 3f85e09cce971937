import itertools
import json
import os
import random
import subprocess
import sys

import networkx as nx
import pytest

from genroutd.cli.main import main
from genroutd.sim import LinkSpec, PacketRecord, Settings, simulate
from genroutd.sim.report import packet_figures
from genroutd.sim.state import state_bytes
from genroutd.sim.survey import draw_pairs
from genroutd.topology import load
from tests.sim.networks import network_of


def test_pairs_are_distinct_and_stay_within_a_component():
    components = [["a", "b", "c"], ["lone"], ["x", "y"]]
    every = [pair for part in components for pair in itertools.permutations(part, 2)]
    assert sorted(draw_pairs(components, 100, random.Random(0))) == every
    assert len(set(draw_pairs(components, 5, random.Random(0)))) == 5


def test_stretch_is_total_over_total_of_the_delivered():
    def packet(hops, shortest, delivered=True, greedy=True):
        return PacketRecord(
            source="a", target="b", delivered=delivered, path=("n",) * (hops + 1), greedy=greedy,
            sent_s=0, shortest_hops=shortest, delay_ms=hops, shortest_delay_ms=1, header_bytes=hops,
        )  # fmt: skip

    figures = packet_figures([packet(3, 1, greedy=False), packet(9, 9), packet(7, 1, False)])
    assert (figures["stretch"], figures["stretch_worst"], figures["delay_stretch"]) == (1.2, 3, 6)
    assert (figures["delivered"], figures["delivered_greedy"]) == (0.666667, 0.333333)
    assert (figures["header_bytes"], figures["header_worst_bytes"]) == (6, 9)


def test_any_networkx_graph_will_do():
    graph = nx.disjoint_union(nx.MultiDiGraph(nx.petersen_graph()), nx.MultiDiGraph([(0, 1)]))
    report = simulate(graph, seed=3)
    assert (report.nodes, report.links, report.pairs, report.delivered) == (12, 16, 92, 1)
    assert report.link_control_bytes == pytest.approx(report.control_bytes / 16)
    assert json.loads(json.dumps(report.as_dict()))["stretch"] == report.stretch


@pytest.mark.parametrize("nodes", [1, 3])
def test_with_no_pairs_there_are_no_shares(nodes):
    report = simulate(nx.empty_graph(nodes))
    assert (report.pairs, report.delivered, report.stretch) == (0, None, None)


def test_a_links_own_delay_counts_before_the_default():
    graph = nx.path_graph(3)
    graph.edges[0, 1]["delay_ms"] = 7
    report = simulate(graph, link=LinkSpec(delay_s=0.002))
    delays = {(p.source, p.target): p.delay_ms for p in report.packets}
    assert (delays["0", "1"], delays["2", "1"], delays["0", "2"]) == (7, 2, 9)


def test_drift_needs_its_guide_on_a_long_line():
    report = simulate(nx.path_graph(15), Settings(scheme="drift"))
    assert report.delivered == 1
    assert 0.1 < report.delivered_greedy < 0.9


def test_state_counts_whatever_a_router_holds():
    router = network_of("line:2").nodes["0"].router
    before = state_bytes(router)
    router.counters["x" * 5] = [bytes(1000), 1.5]
    assert 1008 <= state_bytes(router) - before <= 1013


def test_paths_are_real_walks_on_the_map(tmp_path, capsys):
    paths = tmp_path / "paths.jsonl"
    assert main(["sim", "grid:4x4", "--pairs", "60", "--paths", str(paths), "--json"]) == 0
    report, graph = json.loads(capsys.readouterr().out), load("grid:4x4")
    packets = [json.loads(line) for line in paths.read_text().splitlines()]
    assert len(packets) == report["pairs"] == 60
    for packet in packets:
        assert packet["delivered"] and nx.is_path(graph, packet["path"])
        assert [packet["source"], packet["target"]] == [packet["path"][0], packet["path"][-1]]
    shortest = sum(nx.shortest_path_length(graph, p["source"], p["target"]) for p in packets)
    assert report["stretch"] == pytest.approx(sum(len(p["path"]) - 1 for p in packets) / shortest)


@pytest.mark.parametrize("scheme", ["lineage", "drift"])
def test_a_seed_gives_the_same_bytes_under_any_hash_seed(scheme, tmp_path):
    def output(seed, hash_seed):
        paths = tmp_path / "paths"
        command = f"sim geometric:8 --scheme {scheme} --seed {seed} --loss 5 --pairs 40 --json"
        printed = subprocess.check_output(
            [sys.executable, "-m", "genroutd", *command.split(), "--paths", paths],
            env={**os.environ, "PYTHONHASHSEED": hash_seed},
        )
        return printed + paths.read_bytes()

    assert output(1, "1") == output(1, "2") != output(2, "1")


def test_a_scenario_is_sampled_throughout(tmp_path, capsys):
    scenario, paths = tmp_path / "cut.toml", tmp_path / "paths"
    scenario.write_text(
        'version = 1\ntopology = "ring:5"\nduration_s = 4\n'
        '[[event]]\nat_s = 2\naction = "kill"\nnode = "1"\n'
    )
    command = ["sim", "--scenario", str(scenario), "--pairs", "200", "--paths", str(paths)]
    assert main([*command, "--json"]) == 0
    played = json.loads(capsys.readouterr().out)["scenario"]
    assert [(s["at_s"], s["pings"]) for s in played["timeline"]] == [(t, 50) for t in range(4)]
    assert played["answered"] > 0.95
    packets = [json.loads(line) for line in paths.read_text().splitlines()]
    assert {p["sent_s"] < 2 for p in packets if "1" in p["path"]} == {True}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("sim", "TOPOLOGY"),
        ("sim line:3 --rate fast", "rate"),
        ("sim line:3 --loss 101", "loss"),
        ("sim line:3 --queue 0", "queue"),
        ("sim line:3 --set gene_cuont=3", "gene_count"),
        ("sim line:3 --scheme drift --set evaluation=no.such:thing", "evaluation"),
        ("sim line:3 --paths no/such/file", "no such directory"),
        ("faults --shrink", "--replay"),
        ("faults --seeds 2 --scheme drift --set evaluation=nothing", "evaluation"),
    ],
)
def test_bad_usage_names_its_cause(words, cause, capsys):
    assert main(words.split()) == 2
    assert cause in capsys.readouterr().err
