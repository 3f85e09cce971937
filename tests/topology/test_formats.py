import json
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from genroutd.errors import InputError
from genroutd.topology import builder


def links(graph):
    return sorted("-".join(sorted(link)) for link in graph.edges)


def repairs(graph):
    return {line.partition(" (")[0] for line in graph.graph["repairs"]}


SAME_MAP = {
    ".json": """{"nodes": [{"id": 1, "label": "Zürich"}, {"id": "2"}, {"id": 3.0}],
        "links": [{"source": "1", "target": 2, "bandwidth_mbit": "10", "latency_ms": 5},
                  {"source": 2, "target": 3}]}""",
    ".netjson": """{"type": "NetworkGraph", "nodes": [{"id": "1", "label": "Zürich"},
        {"id": "2", "local_addresses": ["10.0.0.2"]}, {"id": "3"}],
        "links": [{"source": "1", "target": "2", "properties": {"rate": "10mbit", "delay": 5}},
                  {"source": "10.0.0.2", "target": "3", "cost": 1}]}""",
    ".gml": """Creator "a tool"\ngraph [ # a comment
        node [ id 1 label "Z&#252;rich" ] node [ id 2 ] node [ id 3 ]
        edge [ source 1 target 2 LinkSpeedRaw 10000000.0 delay "5ms" id "e1" ]
        edge [ source 2 target 3 ] ]""",
    ".graphml": """<?xml version="1.0" encoding="utf-8"?>
        <graphml xmlns="http://graphml.graphdrawing.org/xmlns">
        <key id="a" for="node" attr.name="label"/><key id="b" for="edge" attr.name="bw"/>
        <key id="c" for="edge" attr.name="delay_us"/><graph edgedefault="undirected">
        <edge source="1" target="2"><data key="b">10</data><data key="c">5000</data></edge>
        <node id="1"><data key="a">Zürich</data></node><node id="2"/><node id="3"/>
        <edge source="2" target="3"/></graph></graphml>""",
    ".dot": """/* a comment */ strict graph "a map" { 1 [label="Zü" + "rich", shape=box]
        subgraph fast { edge [rate="10 Mbit/s"]; 1:east -- "2" [delay=5] } // another
        2 -- 3 }""",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("suffix", SAME_MAP)
def test_each_format_gives_the_same_map_without_its_suffix(read, suffix, encoding):
    graph = read(("\n" + SAME_MAP[suffix]).replace("\n", "\r\n").encode(encoding))
    assert links(graph) == ["1-2", "2-3"]
    assert graph.nodes["1"] == {"label": "Zürich"}
    assert graph.edges["1", "2"] == {"rate": 1e7, "delay_ms": 5}
    assert graph.edges["2", "3"] == {}


@pytest.mark.parametrize(
    "text",
    [
        "source,target,delay_ms\nNew York,007,1.5\n007,c,\n",
        "Backbone, 2024\n\n Target , SOURCE ,Delay (ms)\n007,New York,1.5\n,,\nc,007\n",
        "sep=;\nfrom;to;latency\nNew\xa0York;007;1,5\n007;c;n/a\n",
        'site 1\tsite 2\tdelay_s\n"New York" \t007\t0.0015\n007\tc\n',
        "# networkx\n\"New York\" 007 {'delay': 1.5, 'kind': 'fibre'}\n007   c {}\n",
    ],
)
def test_edge_lists_as_people_save_them(read, text):
    graph = read(text, ".csv")
    assert links(graph) == ["007-New York", "007-c"]
    assert graph.edges["New York", "007"] == {"delay_ms": 1.5}


@pytest.mark.parametrize(
    "text",
    ["1 2\n2\t3 # c\n", "% c\n1,2\n2,3", "1 -- 2\n2 -> 3", "1 2 0.5\n2 3 7", "A,B\n1,2\n2,3"],
)
def test_plain_edge_lists(read, text):
    assert links(read(text)) == ["1-2", "2-3"]


def test_doubtful_rows_of_an_edge_list_are_warned_of(read):
    assert repairs(read("Here,There\na,b\nb,A\n")) == {
        "a row that may be a header or a title read as a link: 1",
        "names that differ only in case kept apart: 1",
    }


def test_bytes_in_a_caption_are_not_bits(read):
    assert read("source,target,Rate (MB/s)\na,b,1").edges["a", "b"]["rate"] == 8e6


def test_untidy_maps_are_repaired_with_a_warning(read):
    ends = [(1, 2), ("2", 1), (2, 2), (2, "far"), (1, None)]
    document = {
        "nodes": [{"id": 1}, {"id": "1", "x": 3, "y": 4}, {"id": 2}, {"id": "alone"}],
        "links": [{"source": a, "target": b} for a, b in ends],
    }
    graph = read(json.dumps(document))
    assert list(graph) == ["1", "2", "alone", "far"]
    assert links(graph) == ["1-2", "2-far"]
    assert graph.nodes["1"] == {"x": 3, "y": 4}
    assert repairs(graph) == {
        "repeated ids merged: 1",
        "parallel links merged: 1",
        "self-links dropped: 1",
        "undeclared nodes added: 1",
        "links with only one end dropped: 1",
    }


def test_parallel_links_keep_their_best_figures(read):
    graph = read("source,target,rate,loss\na,b,1mbit,1%\nb,a,2mbit,5%")
    assert graph.edges["a", "b"] == {"rate": 2e6, "loss": 0.01}


def test_quality_is_kept_each_way_and_is_not_loss(read):
    graph = read('{"links": [{"source": 1, "target": 0, "source_tq": 0.9, "target_tq": 0}]}')
    assert graph.edges["0", "1"] == {"quality": {"1": 0.9, "0": 0}}


def test_etx_is_quality(read):
    graph = read('{"metric": "ETX", "links": [{"source": "a", "target": "b", "cost": 4}]}')
    assert graph.edges["a", "b"] == {"quality": {"a": 0.5, "b": 0.5}}


@pytest.mark.parametrize(("outer", "inner"), [("JSON", "rows"), ("Json", "ROWS")])
def test_openwifimap_exports(read, outer, inner):
    row = {"id": "a", "value": {"latlng": [52, 13], "links": [{"id": "b"}]}}
    graph = read(json.dumps({outer: {inner: [row]}}))
    assert links(graph) == ["a-b"]
    assert graph.nodes["a"]["latitude"] == 52


def test_degrees_become_metres(read):
    graph = read("graph [ node [ id 0 Latitude 60 Longitude 0 ] node [ id 1 lat 60 lon 1 ] ]")
    assert graph.nodes["1"]["x"] - graph.nodes["0"]["x"] == pytest.approx(55_600, rel=0.01)


def test_dot_joins_every_node_of_two_subgraphs(read):
    graph = read('digraph { {a b} -> {c; d} -> <<b>e</b>>; c -> a; f [pos="1,2!"] }')
    assert links(graph) == ["<b>e</b>-c", "<b>e</b>-d", "a-c", "a-d", "b-c", "b-d"]
    assert graph.nodes["f"] == {"x": 1, "y": 2}
    assert not repairs(graph)


def test_graphml_defaults_and_declared_encoding(read):
    text = """<?xml version="1.0" encoding="ISO-8859-1"?><graphml>
        <key id="k" for="edge" attr.name="loss"><default>0.1</default></key>
        <graph><edge source="é" target="b"/></graph></graphml>"""
    assert read(text.encode("latin-1")).edges["é", "b"] == {"loss": 0.1}


def test_gml_may_be_latin_1(read):
    graph = read('graph [ node [ id 0 label "é" ] ]'.encode("latin-1"), ".gml")
    assert graph.nodes["0"]["label"] == "é"


SHARED_ADDRESS = {
    "nodes": [{"id": name, "local_addresses": ["x"]} for name in "ab"],
    "links": [{"source": "x", "target": "a"}],
}
GRAPHML = '<graphml><graph><node id="&e;"/></graph></graphml>'


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        (".json", '{"links": [\n{"source": 1,}]}', "line 2"),
        (".json", '{"links": [{"a": 1, "b": 2}]}', "links[0]: a link needs a 'source'"),
        (".json", '{"links": [[1, true]]}', "links[0]: a node's id must be"),
        (".json", '{"links": [{"source": 1, "source": 2}]}', "given twice"),
        (".json", '{"graph": {"genroutd_format": 2}, "links": []}', "upgrade genroutd"),
        (".json", json.dumps(SHARED_ADDRESS), "links[0]: 'x' is an address of both 'a' and 'b'"),
        (".json", "[" * 100_000, "nested too deeply"),
        (".json", '{"name": "a package"}', "not node-link JSON"),
        (".gml", "graph [\n node [ id 1 ]", "line 1: the '[' of graph is never closed"),
        (".gml", "graph [ node [ id 1\n node [ id 2 ] ] ]", "line 2: this node is not directly"),
        (".gml", "graph [\n\nedge [ source 1 ] ]", "line 3: this edge has no target"),
        (".gml", "graph [" + " a [" * 100, "nested deeper"),
        (".graphml", '<!DOCTYPE g [<!ENTITY e "x">]>' + GRAPHML, "entities are not expanded"),
        (".graphml", '<!DOCTYPE g SYSTEM "g.dtd">' + GRAPHML, "entities are not expanded"),
        (".graphml", "<graphml><graph/>\n<graph/></graphml>", "line 2: a second graph"),
        (".graphml", "\n<graphml><graph>", "line 2"),
        (".xml", "<html/>", "not GraphML"),
        (".dot", "graph {\na -- }", "line 2: expected a name"),
        (".dot", 'graph { a -- "b }', "never closed"),
        (".dot", "graph " + "{" * 100, "nested deeper"),
        (".csv", "source,target,loss\na,b,30", "line 2: loss: '30' is not a share"),
        (".csv", "source;target;delay\na;b;1.234", "line 2: '1.234' is ambiguous"),
        (".csv", "source,target\na,b,c", "line 2: 3 cells"),
        (".csv", "target,rate\na,1", "needs the columns source and target"),
        (".csv", "A title\na,b\nb,c", "line 1: a row needs two nodes"),
        (".csv", 'a,b\n"b,c\nc,d', "line 2: bad quoting"),
        (".txt", "New York Boston\n", "line 1: more than two names"),
        (".txt", "1 2\n2 3 4 5\n", "line 2: 4 cells"),
        (".txt", "\n", "no nodes"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_ambiguous_is_refused_by_its_place(read, suffix, text, message):
    with pytest.raises(InputError, match=f"map{suffix}: .*{re.escape(message)}"):
        read(text, suffix)


def test_links_past_the_limit_are_refused(read, monkeypatch):
    monkeypatch.setattr(builder, "MAX_LINKS", 3)
    assert len(links(read("graph { a -- {b c d} }"))) == 3
    with pytest.raises(InputError, match="limit of 3 links"):
        read("graph { {a b} -- {c d} }")


@settings(
    max_examples=300,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.sampled_from(sorted(SAME_MAP)),
    st.integers(0, 400),
    st.integers(0, 12),
    st.text('[]{}"<>,;:=-# \n01e', max_size=4),
)
def test_a_damaged_file_gives_a_map_or_an_input_error(read, suffix, start, cut, patch):
    text = SAME_MAP[suffix]
    try:
        graph = read(text[:start] + patch + text[start + cut :], suffix)
    except InputError as error:
        assert f"map{suffix}: " in str(error)
    else:
        assert all(isinstance(name, str) and name for name in graph)
