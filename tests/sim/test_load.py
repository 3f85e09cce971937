"""The simulator's traffic: its files, its baselines and its reports."""

import json

import networkx as nx
import pytest

from genroutd.cli.main import main
from genroutd.errors import InputError
from genroutd.sim import Demand, LinkSpec, Traffic, load_demands, simulate
from genroutd.topology import load
from tests.view.test_replay import document_of

SLOW = LinkSpec(rate_bps=1e6, queue=50)
ARMS = load("two-arms")


def figures(graph, *demands, **options):
    return simulate(graph, pairs=0, link=SLOW, traffic=Traffic(demands, 5), **options).traffic


def test_the_baselines_and_the_optimum_are_what_the_links_allow():
    found = figures(ARMS, Demand("west", "east", 3e6))
    one_arm = 1e6 * 1000 / found["packet_bytes"] / 3e6
    assert found["delivered_optimum"] == pytest.approx(2 * one_arm, rel=1e-3)
    assert found["delivered_shortest"] == pytest.approx(one_arm, rel=0.1)
    assert found["delivered_ecmp"] == pytest.approx(2 * one_arm, rel=0.1)
    assert found["reordered_shortest"] == 0 < found["reordered_ecmp"]


@pytest.mark.parametrize("offered", [1.2e6, 3e6], ids=["filling", "full"])
def test_a_deep_queue_adds_nothing_to_what_a_link_carries_and_hides_nothing(offered):
    traffic = Traffic([Demand("0", "1", offered)], 5)
    found = simulate(load("line:2"), pairs=0, link=LinkSpec(rate_bps=1e6), traffic=traffic).traffic
    for key in "delivered", "delivered_shortest":
        assert found[key] == pytest.approx(found["delivered_optimum"], rel=0.1)


def test_a_relay_halves_what_radios_in_range_carry():
    graph = nx.path_graph("sat")
    apart, shared = (figures(graph, Demand("s", "t", None), airtime=on) for on in (False, True))
    for key in "throughput_bps", "throughput_bps_shortest", "throughput_bps_optimum":
        assert 0.4 < shared[key] / apart[key] < 0.7


@pytest.mark.parametrize(
    "text",
    [
        "source,target,rate\nwest,east,1.5mbit\n",
        "west east 1500000",
        "source,target,rate,Remarks\nwest,east,1.5mbit,the uplink",
        "# a comment\nRate (Mbit/s);To;From\r\n1.5;east;west\r\n",
        '\ufeffsource\ttarget\trate\n"west"\teast\t1500 kbit/s\n\n',
    ],
)
def test_a_table_reads_as_people_save_it(tmp_path, text):
    (tmp_path / "flows").write_text(text)
    assert load_demands(tmp_path / "flows", ARMS) == [Demand("west", "east", 1.5e6)]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("west,east,1mbit\nwest,eest,1mbit", "line 2: the map has no node 'eest'"),
        ("west,west,1mbit", "line 1: 'west' is both"),
        ("west,east,1.5", "line 1: .* give a unit"),
        ("west,east", "line 1: expected source, target, rate"),
        ("source,target,rate,conections", "line 1: the column 'conections'"),
        ("", "there must be from 1"),
    ],
)
def test_a_bad_table_is_refused_by_line(tmp_path, text, complaint):
    (tmp_path / "flows").write_text(text)
    with pytest.raises(InputError, match=f"flows: {complaint}"):
        load_demands(tmp_path / "flows", ARMS)


def test_generated_traffic_follows_its_seed_and_goes_to_the_nearest_gateway():
    line = load("line:6")
    assert load_demands("random:5:1mbit", line, 1) == load_demands("random:5:1mbit", line, 1)
    assert load_demands("random:5:1mbit", line, 1) != load_demands("random:5:1mbit", line, 2)
    to_ends = {(d.source, d.target) for d in load_demands("to:0,5:elastic", line)}
    assert to_ends == {("1", "0"), ("2", "0"), ("3", "5"), ("4", "5")}


def test_an_elastic_flow_needs_a_limit():
    with pytest.raises(InputError, match="meets no limit"):
        simulate(ARMS, pairs=0, traffic=Traffic([Demand("west", "east", None)]))


def test_the_command_reports_shares_and_its_page_has_the_load(tmp_path, capsys):
    (tmp_path / "flows.csv").write_text("source,target,rate\nwest,east,1.4mbit\n")
    flags = f"--traffic {tmp_path}/flows.csv --rate 1mbit --queue 50 --seconds 3"
    assert main(f"sim two-arms {flags} --html {tmp_path}/page.html --json".split()) == 0
    traffic = json.loads(capsys.readouterr().out)["traffic"]
    assert traffic["delivered_optimum"] == 1
    assert min(traffic["delivered"], traffic["delivered_ecmp"]) > 0.95
    assert traffic["delivered_shortest"] < 0.7
    frames = document_of(tmp_path / "page.html")["history"]["frames"]
    assert max(len(frame["loads"]) for frame in frames) == 4
