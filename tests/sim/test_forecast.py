"""An operator's questions, on maps whose answers can be worked out by hand."""

import itertools
import json
import random

import networkx as nx
import pytest

from genroutd.cli.main import main
from genroutd.sim.forecast.bottleneck import TCP_SHARE, find_bottleneck
from genroutd.sim.links import LinkSpec

# A triangle with the gateway in it, and a thin tail of three.
LINKS = "gate,b,100,1\ngate,c,100,1\nb,c,100,1\nc,d,6,10\nd,e,100,1\ne,f,100,1\n"


@pytest.fixture
def forecast(tmp_path, capsys):
    (file := tmp_path / "map.csv").write_text("source,target,rate_mbit,delay_ms\n" + LINKS)

    def run(words, status=0):
        assert main(["forecast", str(file), "--jobs=1", *words.split()]) == status
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in words else printed.out + printed.err

    return run


def test_the_three_questions(forecast):
    found = forecast("--gateway gate --link b f 30mbit 2ms --json")
    assert found["bottleneck"] == {
        "links": [["c", "d"]],
        "behind": ["d", "e", "f"],
        "each_bps": 2e6 * TCP_SHARE,
    }
    link, node, (new,) = found["links"][0], found["nodes"][0], found["new_links"]
    assert (link["failed"], link["cut_off"], link["pings_lost"]) == (["c", "d"], [*"def"], 0.6)
    assert (node["failed"], node["cut_off"]) == (["gate"], [*"bcdef"])
    assert (new["each_bps"], new["bridges_relieved"]) == (12e6 * TCP_SHARE, 3)
    assert [one["round_trip_ms"] for one in new["between"].values()] == [26, 4]
    assert new["round_trip_ms"] < found["today"]["round_trip_ms"]
    assert "The bottleneck is c - d" in forecast("--gateway gate --link b f")


def test_where_no_ping_is_answered_there_is_no_round_trip(capsys):
    assert main(["forecast", "line:2", "--jobs=1", "--json"]) == 0
    (cut,) = json.loads(capsys.readouterr().out)["links"]
    assert (cut["answered"], cut["round_trip_ms"]) == (0, None)
    assert main(["forecast", "line:2", "--jobs=1"]) == 0
    assert " 0.0 ms" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "cause"),
    [("--gateway gat", "did you mean gate"), ("--link b", "A B"), ("--link b f fast", "fast")],
)
def test_a_mistake_is_named(forecast, words, cause):
    assert cause in forecast(words, status=2)


@pytest.mark.parametrize("seed", range(20))
def test_the_bottleneck_is_the_worst_of_all_sets_of_nodes(seed):
    rng = random.Random(seed)
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(8, 4, 0.5, seed=seed), str)
    for *_, link in graph.edges(data=True):
        link["rate"] = rng.choice([1e6, 3e6, 50e6])
    sets = (s for size in range(1, 7) for s in itertools.combinations("234567", size))
    worst = min(nx.cut_size(graph, one, weight="rate") / len(one) for one in sets)
    found = find_bottleneck(graph, {"0", "1"}, LinkSpec())
    assert found.each_bps == pytest.approx(worst * TCP_SHARE, abs=2)
