"""Maps as people write them: each figure is read, or else the reader says that it was not."""

import json

import pytest

from genroutd.errors import InputError
from genroutd.topology.scenario import load_scenario


def pairs(record, form, joint=" "):
    return joint.join(form.format(*pair) for pair in record.items())


def graphml(record):
    keys = pairs(record, '<key id="{0}" for="edge" attr.name="{0}"/>')
    data = pairs(record, '<data key="{}">{}</data>')
    return f'<graphml>{keys}<graph><edge source="a" target="b">{data}</edge></graph></graphml>'


def in_every_format(record):
    quoted, yaml = pairs(record, '"{}"="{}"'), json.dumps(record, ensure_ascii=False)
    yield f"source,target,{','.join(record)}\na,b,{','.join(map(str, record.values()))}"
    yield json.dumps({"links": [{"source": "a", "target": "b", **record}]})
    yield graphml(record)
    yield f"graph {{ a -- b [{quoted}] }}"
    yield f"a b {record}"
    yield f"topology:\n nodes: {{a: , b: }}\n links:\n - {{endpoints: [a, b], vars: {yaml}}}"
    if all(map(str.isidentifier, record)):
        yield 'graph [ edge [ source "a" target "b" ' + pairs(record, '{} "{}"') + " ] ]"


def notes(graph):
    return " ".join(graph.graph["repairs"])


DELAY, RATE, LOSS = {"delay_ms": 5}, {"rate": 8e6}, {"loss": 0.05}
QUALITY = {"quality": {"a": 0.5, "b": 0.5}}
SPELLINGS = [
    (DELAY, 5000, ["Delay (\u00b5s)", "delay_\u03bcs", "Latency in microseconds", "delayUsec"]),
    (DELAY, 0.005, ["Delay (sec)", "delay_sec", "delay_s", "delayS", "latency_seconds"]),
    (DELAY, 5, ["Delay [msec]", "LinkDelay", "Delays", "One-way delay (ms)", "avg_latency"]),
    (DELAY, 5e6, ["propagation_delay_ns"]),
    (DELAY, "5 milliseconds", ["delay", "delay_us"]),
    (RATE, 8, ["Bandwidth (Mb/s)", "link_bw", "Mbps", "Capacity [Mbit/sec]", "speed_megabits"]),
    (RATE, 1, ["rate_MBps", "Throughput (MB/s)", "rate_mbytes_per_second"]),
    (RATE, 1e6, ["rate_Bps", "Rate (B/s)", "Rate (bytes/s)"]),
    (RATE, 8000, ["bw_kbps", "LinkCapacity_kbit_s"]),
    (RATE, "8 megabits per second", ["LinkSpeed"]),
    (LOSS, 5, ["Loss rate (%)", "PacketLossPercentage", "link_loss_pct"]),
    (LOSS, 0.05, ["loss_rate", "LinkLoss", "PLR", "drop_probability"]),
    (QUALITY, 4, ["ETX"]),
    (QUALITY, 50, ["PDR (%)"]),
]


@pytest.mark.parametrize(
    ("record", "link"),
    [
        *(({key: value}, link) for link, value, keys in SPELLINGS for key in keys),
        ({"delay": 5000, "delay_unit": "us"}, DELAY),
        ({"LinkSpeed": 8, "LinkSpeedUnits": "M"}, RATE),
        ({"LinkSpeed": "2-10", "LinkSpeedUnits": "M", "LinkSpeedRaw": 8e6}, RATE),
    ],
    ids=str,
)
def test_a_figure_reads_alike_in_every_spelling_and_format(read, record, link):
    for text in in_every_format(record):
        graph = read(text)
        assert (graph.edges["a", "b"], notes(graph)) == (link, ""), text


@pytest.mark.parametrize(
    "key", ["delay_min", "rtt_ms", "delay_ticks", "bw_in", "losses", "rate_mb"]
)
def test_what_looks_like_a_figure_is_never_ignored_in_silence(read, key):
    for text in in_every_format({key: 5}):
        graph = read(text)
        assert graph.edges["a", "b"] == {}
        assert key.replace("_", "") in notes(graph).replace("_", ""), text


@pytest.mark.parametrize(
    ("first", "second", "note"),
    [
        ({"cost": 1}, {"cost": 10}, "costs ignored"),
        ({"LinkWeight": 1}, {"LinkWeight": 10}, "costs ignored"),
        ({"delay": 1, "latency": 2}, {}, "second values"),
        ({"metrics": {"delay": 1}}, {}, "look like a link's figure"),
        ({"etx": "INFINITE"}, {}, "taken as unknown"),
    ],
)
def test_other_figures_that_are_not_used_are_noted(read, first, second, note):
    links = [{"source": 0, "target": 1, **first}, {"source": 1, "target": 2, **second}]
    assert note in notes(read(json.dumps({"links": links})))


def test_figures_in_unusual_places(read):
    edge = '<graphml><graph><edge source="a" target="b" delay="5"/></graph></graphml>'
    assert read(edge).edges["a", "b"] == DELAY
    assert read("# source,target,delay\na,b,5").edges["a", "b"] == DELAY
    assert "whole map" in notes(read('{"graph": {"delay_unit": "us"}, "links": [[0, 1]]}'))
    etx = '{"metric": "ETX", "links": [{"source": "a", "target": "b", "cost": "4.0"}]}'
    assert read(etx).edges["a", "b"] == QUALITY


@pytest.mark.parametrize(
    ("text", "links", "is_noted"),
    [
        ("source,target\n#1,#2\n#2,hub\nhub,a\n# the end", "#1-#2 #2-hub a-hub", False),
        ("source,target\n#1,#2\n#3,#4", "#1-#2 #3-#4", False),
        ("from;to;delay\n#7;hub;1\n%a;hub;2\nhub;%a;2", "#7-hub %a-hub", False),
        ("source,target\n#east,#west\n#west,a", "#east-#west #west-a", False),
        ("source,target\n# 1,# 2\n# 2,# 1\n# 2,a", "# 1-# 2 # 2-a", False),
        ("#,source,target\n#1,a,b\n#2,b,c", "a-b b-c", False),
        ("a #1\n#1 b\n", "#1-a #1-b", False),
        ("source,target\n1,2\n#2,3\n#4,1", "1-2", True),
        ("source,target\na,b\n#b,c", "a-b", True),
        ("source,target\na,b\n# c,a", "a-b", True),
        ("source,target\n# the core, so far\na,b\n#########", "a-b", False),
    ],
)
def test_a_name_may_start_like_a_comment(read, text, links, is_noted):
    graph = read(text, ".csv")
    assert " ".join(sorted("-".join(sorted(link)) for link in graph.edges)) == links
    assert ("taken as comments" in notes(graph)) == is_noted


@pytest.mark.parametrize("columns", ["# FromNodeId\tToNodeId\n", ""])
@pytest.mark.parametrize("stray", ["March 31 2001", "2001", 'the "AS graph, by day', "a b c; d"])
def test_a_heading_with_a_line_that_is_not_commented_out(read, stray, columns):
    graph = read(f"# Peerings, from\n{stray}\n# Nodes: 4 Edges: 3\n{columns}1\t2\n2\t3\n3\t4\n")
    assert list(graph.edges) == [("1", "2"), ("2", "3"), ("3", "4")]
    assert notes(graph) == "lines of the heading skipped: 1 (first: line 2)"


def test_a_link_among_comments_is_kept_and_an_odd_first_row_takes_the_blame(read):
    assert read("# uplink\ngw 1\n# core\n1 2\n2 3\n3 1").has_edge("gw", "1")
    with pytest.raises(InputError, match="line 1: 3 cells, but the rows below have 2"):
        read("March 31 2001\na\tb\nb\tc\n")


def test_a_trace_or_a_scenario_is_not_taken_for_a_map(read, tmp_path):
    with pytest.raises(InputError, match=r"ns-2 trace.*--scenario"):
        read("#\n# nodes: 1\n#\n$node_(0) set X_ 1.0\n$node_(0) set Y_ 2.0\n")
    with pytest.raises(InputError, match=r"ns-2 trace.*\[mobility\]"):
        load_scenario(tmp_path / "map")
    with pytest.raises(InputError, match="is a scenario"):
        read('version = 1\ntopology = "demo"\n')
