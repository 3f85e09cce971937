import itertools
import math
import re
from collections import defaultdict

import pytest

from genroutd.errors import InputError
from genroutd.topology import load
from genroutd.topology.events import (
    LinkChange,
    LinkDown,
    LinkUp,
    NodeKill,
    NodeMove,
    NodeStart,
    NodeStop,
)
from genroutd.topology.loading import bundled
from genroutd.topology.ns2 import read_trace
from genroutd.topology.scenario import load_scenario

TRACE = """\
# two nodes
$node_(0) set X_ 0.0
$node_(0) set Y_ 0.0
$node_(0) set Z_ 0.0
$node_(1) set X_ 50.0
$node_(1) set Y_ 0.0
$god_ set-dist 0 1 1
$ns_ at 1.0 "$node_(1) setdest 1000.0 0.0 10.0"
$ns_ at 6.5 "$god_ set-dist 0 1 16777215"
$ns_ at 11.0 "$node_(1) setdest 50.0 0.0 20.0"
"""


@pytest.fixture
def scenario(tmp_path):
    def scenario(*events, head='topology = "triangle"', **options):
        tables = "".join(f"[[event]]\n{event.replace('; ', chr(10))}\n" for event in events)
        (tmp_path / "s.toml").write_text(f"version = 1\n{head}\n{tables}")
        return load_scenario(tmp_path / "s.toml", **options)

    return scenario


def test_links_fail_and_come_back_in_time_order(scenario):
    played = scenario(
        'at_s = 5; action = "heal"',
        'at_s = "1s"; Action = "FAIL"; link = ["b", "a"]; for_s = 1',
        'at_s = 3; action = "fail"; around = ["c"]; silent = true',
    )
    assert played.events == (
        LinkDown(1, "a", "b", silent=False),
        LinkUp(2, "a", "b"),
        LinkDown(3, "a", "c", silent=True),
        LinkDown(3, "b", "c", silent=True),
        LinkUp(5, "a", "c"),
        LinkUp(5, "b", "c"),
    )
    assert (played.duration_s, played.radio) == (15, False)


def test_a_change_holds_the_whole_shape_and_healing_restores_the_maps(scenario):
    played = scenario(
        'at_s = 1; action = "degrade"; link = ["left", "right"]; loss = "30%"',
        'at_s = 2; action = "degrade"; link = ["left", "right"]; rate = "1mbit"; for_s = 1',
        'at_s = 4; action = "heal"; link = ["left", "right"]',
        head='topology = "dumbbell"\n[link]\ndelay_ms = 2\nqueue = 5',
    )
    assert played.events == tuple(
        LinkChange(at_s, "left", "right", rate, 2, loss, 100)
        for at_s, rate, loss in [(1, 1e7, 0.3), (2, 1e6, 0.3), (3, 1e7, 0.3), (4, 1e7, None)]
    )
    assert played.graph.edges["left", "left1"] == {"delay_ms": 2, "queue": 5}


def test_nodes_end_and_restart(scenario):
    assert scenario(
        'at_s = 1; action = "stop"; node = "a"; for_s = 1; keep_state = false',
        'at_s = 3; action = "restart"; node = "b"',
    ).events == (NodeStop(1, "a"), NodeStart(2, "a", False), NodeKill(3, "b"), NodeStart(3, "b"))


def test_nodes_join_and_move_by_their_neighbours(scenario):
    played = scenario(
        'at_s = 1; action = "join"; node = 2',
        'at_s = 2; action = "join"; node = "new"; neighbours = [0]',
        'at_s = 3; action = "move"; node = "new"; neighbours = [2]',
        graph=load("line:3"),
    )
    assert list(played.graph) == ["0", "1"]
    assert (len(played.full_graph), played.full_graph.number_of_edges()) == (4, 4)
    assert played.events == (
        LinkUp(1, "1", "2"),
        NodeStart(1, "2", False),
        LinkUp(2, "0", "new"),
        NodeStart(2, "new", False),
        LinkDown(3, "0", "new"),
        LinkUp(3, "2", "new"),
    )


def test_a_failed_link_stays_down_when_it_comes_into_range(scenario):
    played = scenario(
        'at_s = 1; action = "fail"; link = [0, 2]; for_s = 2',
        'at_s = 2; action = "move"; node = 2; x = 50; y = 0',
        head='topology = "line:3"\n[radio]\nrange_m = 100',
    )
    assert played.events == (NodeMove(2, "2", 50, 0), LinkUp(3, "0", "2"))


@pytest.mark.parametrize("name", bundled(".toml"))
def test_bundled_scenarios_are_consistent_and_repeat(name):
    played = load_scenario(name)
    up = {frozenset(link) for link in played.graph.edges}
    for event in played.events:
        if isinstance(event, LinkUp | LinkDown):
            link = frozenset((event.a, event.b))
            assert (link in up) == isinstance(event, LinkDown)
            assert played.full_graph.has_edge(*link)
            up ^= {link}
    assert played.events == load_scenario(name).events


def tracks(played):
    found = defaultdict(list)
    for name, node in played.graph.nodes(data=True):
        found[name].append((node["x"], node["y"]))
    for event in played.events:
        if isinstance(event, NodeMove):
            found[event.node].append((event.x, event.y))
    return found.values()


def test_fifty_nodes_step_30_metres_inside_their_square():
    played = load_scenario("mobile50")
    assert (len(played.graph), played.graph.number_of_edges(), played.radio) == (50, 150, True)
    assert {event.at_s for event in played.events} == set(range(10, 121, 10))
    for track in tracks(played):
        for before, after in itertools.pairwise(track):
            assert min(after) >= 0 and max(after) <= 1000
            if min(before) > 30 and max(before) < 970:
                assert math.dist(before, after) == pytest.approx(30, abs=0.02)
    assert played.events != load_scenario("mobile50", seed=1).events


def test_waypoints_keep_to_their_speed():
    steps = [
        math.dist(*step)
        for track in tracks(load_scenario("waypoint20"))
        for step in itertools.pairwise(track)
    ]
    assert 2.5 * 0.5 < max(steps) <= 3 * 0.5 + 0.02


def test_a_trace_makes_and_breaks_links(scenario, tmp_path):
    (tmp_path / "trace").write_text(TRACE.replace("\n", "\r\n"), encoding="utf-16")
    played = scenario(head='[radio]\nrange_m = 102\n[mobility]\nmodel = "ns2"\nfile = "trace"')
    changes = [event for event in played.events if not isinstance(event, NodeMove)]
    assert changes == [LinkDown(6.5, "0", "1", silent=True), LinkUp(13.5, "0", "1")]
    assert played.duration_s == 16


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("$node_(0) fly 1 2", "expected a node's"),
        ('$ns_ at 2 "$node_(0) setdest 1 2"', "takes x, y and a speed"),
        ('$ns_ at 2 "$node_(0) setdest 1,5 2 3"', "ambiguous"),
        ('$ns_ at 2 "$node_(7) setdest 1 2 3"', "node 7 has no X_"),
    ],
)
def test_bad_traces_name_the_line(tmp_path, line, message):
    (tmp_path / "trace").write_text(TRACE + line)
    with pytest.raises(InputError, match=f"line 11: .*{message}"):
        read_trace(tmp_path / "trace")


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ('at_s = 1; action = "fial"', "line 5: event 1: action: must be one of"),
        ('at_s = 1; acton = "fail"', "did you mean action?"),
        ('at_s = -1; action = "heal"', "line 4: event 1: at_s: must be from 0"),
        ('at_s = 1; action = "kill"; node = "z"', "line 3: event 1: there is no node 'z'"),
        ('at_s = 1; action = "fail"; link = ["a", "a"]', "there is no link"),
        ('at_s = 1; action = "fail"', "needs a `link`"),
        ('at_s = 1; action = "degrade"; link = ["a", "b"]; loss = 30', "line 7: event 1: loss"),
        ('at_s = 1; action = "stop"; node = "a"; for_s = 0', "still stopping"),
        ('at_s = 1; action = "move"; node = "a"; x = 1; y = 1', "radio range"),
        ('at_s = 1; action = "join"; node = "z"', "not on the map"),
    ],
)
def test_bad_events_name_the_line(scenario, event, message):
    with pytest.raises(InputError, match=re.escape(message)):
        scenario(event)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2\nnew = 1", "line 1: version: is newer"),
        ('topology = "demo"', "version: is missing"),
        ("version = 1\n[event]", "write [[event]]"),
        ("version = 1\nx = " + "[" * 5000, "nested too deeply"),
        (
            'version = 1\nduration_s = 1e6\n[mobility]\nmodel = "waypoint"\nnodes = 9\nwidth_m = 9',
            "raise interval_s",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=re.escape(message)):
        load_scenario(tmp_path / "s.toml")
