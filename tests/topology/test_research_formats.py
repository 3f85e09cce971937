"""Formats that are only read, and files that must not be read as something else."""

import json
import math
import re

import pytest

from genroutd.errors import InputError
from genroutd.topology import load
from tests.topology.research_maps import SAME_MAP
from tests.topology.test_formats import links, repairs

INTRA = "Ulm,+DE1 Linz,+AT2 4\nLinz,+AT2 Ulm,+DE1 4\nLinz,+AT2 Novi+Sad,+RS3 7\n"
INET = "3 2\n0\t30\t40\n1\t0\t0\n2\t9\t9\n0\t1\t50\n1\t2\t12\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", SAME_MAP)
def test_each_is_known_by_its_content(read, name, encoding):
    graph = read(SAME_MAP[name].replace("\n", "\r\n").encode(encoding), ".txt")
    assert (sorted(graph), links(graph)) == (["1", "2", "3"], ["1-2", "2-3"])


@pytest.mark.parametrize("name", ["brite", "containerlab"])
def test_rates_and_delays_are_kept(read, name):
    assert read(SAME_MAP[name]).edges["1", "2"] == {"rate": 1e7, "delay_ms": 1.5}


@pytest.mark.parametrize("name", ["olsr", "batadv-vis", "batadv-vis-lines", "ffmap"])
def test_each_way_keeps_its_own_quality(read, name):
    assert read(SAME_MAP[name]).edges["1", "2"] == {"quality": {"1": 0.5, "2": 0.8}}


def test_generated_planes_are_in_kilometres(read):
    assert read(SAME_MAP["brite"]).nodes["1"] == {"x": 3000, "y": 4000}
    graph = read(INET)
    assert (links(graph), graph.nodes["0"]) == (["0-1", "1-2"], {"x": 30_000, "y": 40_000})


def test_rocketfuel_latencies_are_delays_and_its_weights_are_not(tmp_path):
    def delays(name, **reading):
        (tmp_path / name).write_text(INTRA)
        graph = load(tmp_path / name, **reading)
        assert links(graph) == ["Linz,+AT2-Novi+Sad,+RS3", "Linz,+AT2-Ulm,+DE1"]
        return [delay for *_, delay in graph.edges(data="delay_ms")], len(repairs(graph))

    assert delays("latencies.intra") == ([4, 7], 0)
    assert delays("weights.intra") == ([None, None], 1)
    assert delays("isp.csv") == ([4, 7], 1)
    assert delays("isp.intra", format="rocketfuel-weights") == ([None, None], 1)


def test_routers_of_other_isps_are_nodes_too(read):
    graph = read("-7   =192.0.2.7 r1\n1 @Ulm,+DE  \t(0) &1 -> {-7} =192.0.2.1 r0\n")
    assert (links(graph), graph.nodes["1"]) == (["-7-1"], {"label": "Ulm, DE"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SAME_MAP["brite"].rpartition("1\t2\t3")[0], "1 fewer edges"),
        (INET + "2\t0\t9\n", "promises 3 nodes and 2 links, but 6 rows"),
        (SAME_MAP["cch"] + "4 5\n", "line 4: not a router"),
        (INTRA + "Ulm,+DE1 Linz,+AT2\n", "line 4: expected two routers"),
        (SAME_MAP["containerlab"].replace("    3:", "    2:"), "line 5: a key is given twice"),
        (SAME_MAP["containerlab"].replace(', "2:eth1"', ""), "line 9: a link needs two"),
        ("topology:\n  nodes: " + "[" * 5000, "nested too deeply"),
        (SAME_MAP["batadv-vis"].replace("2.000", "0"), "has the metric '0'"),
        ('[{"orig_address": "a", "neigh_address": "b", "tq": 200}]', "one node's view"),
        ("0,0 0,1\n0,1 1,1\n", "parted at ',' or at ' '"),
        ("a b 0,5\nb c 0,7\n", "parted at ',' or at ' '"),
        ("0 1 1\n1 0 0\n1 0 0\n", "square matrix"),
        ("0 1.5 2.5\n1 3.5 0.5\n2 7.1 1.1\n", "positions"),
        ("".join(f"e {n} {n + 1}\n" for n in range(9)), "second and third columns"),
        ("name: mill\nrole: router\n", "keys and values"),
        ("".join(f"host{n},10.0.0.{n}\n" for n in range(9)), "share no node"),
        ("source,target,rate\n,,furlongs\na,b,1\n", "line 2: rate: 'furlongs'"),
        ("a,,b\n" * 60 + "b,x,c\n", "line 61: a cell in a column that is empty above"),
    ],
    ids=lambda value: value[:24],
)
def test_what_would_be_misread_is_refused(read, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text, ".txt")


@pytest.mark.parametrize(
    ("text", "reading", "expected"),
    [
        ("0,0 0,1\n0,1 1,1\n", {"delimiter": " "}, ["0,0-0,1", "0,1-1,1"]),
        ("a b\nc d\ne f\ng h\n", {"format": "edges"}, ["a-b", "c-d", "e-f", "g-h"]),
        ("a:b\nb:c\n", {"delimiter": ":"}, ["a-b", "b-c"]),
        ("Node 1,Node 2\nNode 2,Node 3\n", {}, ["Node 1-Node 2", "Node 2-Node 3"]),
        ("Node 1,Node 2\na,b\n", {}, ["a-b"]),
        ("a b {'delay': 1, 'loss': 0}\n", {}, ["a-b"]),
        ('a "Ulm, DE"\n', {}, ["Ulm, DE-a"]),
        ("a, b\nb, c\n", {}, ["a-b", "b-c"]),
        ("a;b;0,5\nb;c;0,7\n", {}, ["a-b", "b-c"]),
        (",a,,b\n,b,,c\n", {}, ["a-b", "b-c"]),
        (",here,there,delay\n0,a,b,1\n1,b,c,1\n", {}, ["a-b", "b-c"]),
        ("".join(f"hub {n} 1\n" for n in "wxyz"), {}, [f"hub-{n}" for n in "wxyz"]),
        ("Тверь,Омск\n".encode("cp1251"), {"encoding": "cp1251"}, ["Омск-Тверь"]),
    ],
)
def test_edge_lists_that_only_look_doubtful_or_are_vouched_for(read, text, reading, expected):
    assert links(read(text, ".csv", **reading)) == expected


@pytest.mark.parametrize("units", [",,,Mbit/s,s,%", "name,,name,[Mbit/s],(s),%"])
def test_a_row_of_units_scales_the_bare_figures(read, units):
    graph = read(f"source,,target,rate,delay,loss\n{units}\na,,b,10,2,5\nb,,c,1gbit,,\n")
    assert graph.edges["a", "b"] == {"rate": 1e7, "delay_ms": 2000, "loss": 0.05}
    assert (len(graph), graph.edges["b", "c"]) == (3, {"rate": 1e9})


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_tiny_map_in_unicode_is_never_taken_for_a_code_page(read, encoding, mark):
    data = f"{mark}é,Омск\n".encode(encoding)
    graph = read(data, ".csv")
    assert links(graph) == ["é-Омск"] and not graph.graph["repairs"]
    assert not mark or links(read(data, ".csv", encoding="cp1251")) == ["é-Омск"]


def test_a_code_page_is_guessed_aloud_and_damaged_utf_8_is_refused(read):
    graph = read("source,target\r\nKöln,Nîmes\r\n".encode("cp1252"), ".csv")
    assert links(graph) == ["Köln-Nîmes"]
    assert "Windows-1252" in graph.graph["repairs"][0]
    with pytest.raises(InputError, match="line 2: byte 0xf6 is not UTF-8"):
        read("a,Köln\n".encode() + "Köln,b\n".encode("cp1252"), ".csv")
    with pytest.raises(InputError, match="give --encoding"):
        read("東京,大阪\n".encode("shift_jis"), ".csv")
    xml = '<?xml version="1.0" encoding="utf-16"?><graphml><graph><edge source="é" target="b"/>'
    for end in "</graph></graphml>", "</graph></graphml>\n":
        assert links(read((xml + end).encode("cp1252"))) == ["b-é"]


@pytest.mark.parametrize(("length", "metres"), [({"dist": 155.0}, 155_000), ({}, 2)])
def test_degrees_are_projected_if_lengths_prove_them_and_else_warned_of(read, length, metres):
    nodes = [{"id": "a", "pos": [9.99, 48.4]}, {"id": "b", "pos": [12.0, 48.0]}]
    graph = read(json.dumps({"nodes": nodes, "edges": [{"source": "a", "target": "b", **length}]}))
    apart = math.dist(*((node["x"], node["y"]) for node in graph.nodes.values()))
    assert apart == pytest.approx(metres, rel=0.05)
    assert "degrees" in graph.graph["repairs"][0]
