import itertools
import json
import math

import networkx as nx
import pytest

from genroutd.cli.main import main
from genroutd.errors import InputError
from genroutd.topology import load, normalise, quality_as_loss
from genroutd.topology.formats import FORMATS, WRITERS
from genroutd.topology.loading import bundled
from genroutd.topology.saving import render

NAMES = [
    "a b",
    "x/y",
    "東京",
    'say "hi"',
    "=1+1",
    "-5",
    "007",
    "#1",
    "<&>",
    "back\\",
    "1,2;3",
    "node",
]


@pytest.mark.parametrize(
    ("spec", "nodes", "links"),
    [
        ("line:1", 1, 0),
        ("line:10", 10, 9),
        ("ring:2", 2, 1),
        ("ring:6", 6, 6),
        ("star:5", 5, 4),
        ("GRID:7X3", 21, 32),
        ("wired20", 20, 30),
    ],
)
def test_sizes(spec, nodes, links):
    graph = load(spec)
    assert (len(graph), graph.number_of_edges()) == (nodes, links)


@pytest.mark.parametrize("name", bundled(".json"))
def test_bundled_maps_are_tidy_connected_and_placed(name):
    graph = load(name)
    assert nx.is_connected(graph)
    assert graph.graph["repairs"] == []
    assert all("x" in node for _, node in graph.nodes(data=True))


def test_a_geometric_map_is_connected_and_has_exactly_the_links_in_range():
    graph = load("geometric:120:4", seed=3)
    at = {name: (node["x"], node["y"]) for name, node in graph.nodes(data=True)}
    assert nx.is_connected(graph)
    for a, b in itertools.combinations(graph, 2):
        assert graph.has_edge(a, b) == (math.dist(at[a], at[b]) <= graph.graph["range_m"])


def test_geometric_maps_follow_their_seed_and_keep_their_density():
    assert load("geometric:50", seed=1).edges == load("geometric:50", seed=1).edges
    assert load("geometric:50", seed=1).edges != load("geometric:50", seed=2).edges
    for nodes in (300, 3000):
        assert 8 < 2 * load(f"geometric:{nodes}").number_of_edges() / nodes < 9.5


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("grid:7", "expected grid:COLUMNSxROWS"),
        ("line:0", "from 1 to"),
        ("grid:9999x9999", "from 1 to"),
        ("geometric:100:1", "degree"),
        ("gird:3x3", "did you mean grid"),
        ("dmeo", "did you mean demo"),
    ],
)
def test_bad_specs(spec, message):
    with pytest.raises(InputError, match=message):
        load(spec)


def test_any_networkx_graph_becomes_a_map():
    graph = nx.MultiDiGraph([((0, 0), 1), (1, (0, 0)), (1, 1)])
    graph.add_edge(1, 2, rate="1mbit", colour="red")
    tidy = normalise(graph)
    assert list(tidy.edges(data=True)) == [("(0, 0)", "1", {}), ("1", "2", {"rate": 1e6})]
    with pytest.raises(InputError, match="two nodes have the name '1'"):
        normalise(nx.Graph([(1, "1")]))


def test_quality_becomes_loss_on_a_copy():
    graph = normalise(nx.Graph([("a", "b", {"source_tq": 1, "target_tq": 0.25})]))
    lossy = quality_as_loss(graph)
    assert lossy.edges["a", "b"] == {"loss": 0.5, "loss_from": {"a": 0, "b": 0.75}}
    assert normalise(lossy).edges["a", "b"] == lossy.edges["a", "b"]
    assert "loss" not in graph.edges["a", "b"]


def awkward_map():
    graph = nx.path_graph(NAMES)
    graph.add_node("alone", x=1e-05, y=-2, label="Lone & far")
    graph.add_edge("a b", "x/y", rate=1e7, delay_ms=2.5, loss=0.1, queue=9)
    graph.add_edge("007", "#1", source_tq=0.5, target_tq=1)
    return normalise(graph)


@pytest.mark.parametrize("format_name", WRITERS)
def test_every_format_reads_back(read, format_name):
    graph = awkward_map()
    text, dropped = render(graph, format_name)
    back = read(text, FORMATS[format_name].suffixes[0])
    assert nx.utils.edges_equal(back.edges, graph.edges)
    assert set(back) == set(graph)
    if format_name != "edges":
        assert all(back.edges[link] == graph.edges[link] for link in graph.edges)
    if format_name in ("csv", "edges"):
        assert {"label", "x", "y"} <= set(dropped)
    else:
        assert dict(back.nodes(data=True)) == dict(graph.nodes(data=True))


def test_networkx_reads_what_is_written():
    graph = awkward_map()
    for back in (
        nx.parse_gml(render(graph, "gml")[0]),
        nx.parse_graphml(render(graph, "graphml")[0]),
        nx.node_link_graph(json.loads(render(graph, "json")[0]), edges="links"),
    ):
        assert nx.utils.edges_equal(back.edges, graph.edges)


def test_csv_holds_no_formula():
    assert '"\'=1+1"' in render(awkward_map(), "csv")[0]


def test_a_name_that_a_format_cannot_hold_is_refused():
    with pytest.raises(InputError, match="graphml cannot hold"):
        render(normalise(nx.Graph([("a\x01b", "c")])), "graphml")


def test_info_prints_json_and_warns_apart(tmp_path, capsys):
    (tmp_path / "map.txt").write_text("a b\nb a\nb c\nd d\n")
    assert main(["topology", "info", str(tmp_path / "map.txt"), "--json"]) == 0
    output = capsys.readouterr()
    info = json.loads(output.out)
    assert [info[key] for key in ("nodes", "links", "components", "width_hops")] == [4, 2, 2, 2]
    assert "parallel links merged: 1 (first: line 2" in output.err


def test_convert_writes_by_suffix_and_keeps_the_old_file_on_failure(tmp_path, capsys):
    output = tmp_path / "out.GML"
    assert main(["topology", "convert", "dumbbell", str(output)]) == 0
    assert main(["topology", "convert", "grid:0x0", str(output)]) == 2
    assert main(["topology", "convert", "demo", str(tmp_path / "out.png")]) == 2
    assert load(output).edges["left", "right"]["rate"] == 1e7
    assert [path.name for path in tmp_path.iterdir()] == ["out.GML"]
    assert main(["topology", "info", str(output)]) == 0
    assert "10 Mbit/s" in capsys.readouterr().out
