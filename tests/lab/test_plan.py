import math

import networkx as nx
import pytest

from genroutd.errors import InputError
from genroutd.lab import LabOptions, LinkChange, NodeOptions, Router
from genroutd.lab.options import set_flag
from genroutd.lab.supervisor.plan import plan
from genroutd.tomlfile import parse_value


def test_a_map_s_attributes_reach_its_links_and_nodes():
    graph = nx.Graph([(1, 2, {"rate": 1e6, "queue": 7, "delay_ms": 3, "loss": 0.1})])
    graph.nodes[1].update(x=4, y=5)
    made = plan(graph, LabOptions(links_down=True, nodes={"2": NodeOptions(start=False)}))
    assert made.links == [LinkChange("1", "2", "down", 1e6, 7, 3, 0.1, 0.1)]
    assert [node["position"] for node in made.nodes] == [(4, 5), None]
    assert made.started == ["1"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (LabOptions(settings={"gene_cont": 3}), "gene_count"),
        (LabOptions(nodes={"9": NodeOptions()}), "not in the map"),
        (LabOptions(settings={"scheme": "drift"}, router=Router("r")), "start command"),
    ],
)
def test_bad_options_are_refused_before_anything_is_built(options, cause):
    with pytest.raises(InputError, match=cause):
        plan(nx.path_graph(2), options)


@pytest.mark.parametrize(
    "values",
    [{"loss": 1.1}, {"delay_ms": -1}, {"rate_bps": math.nan}, {"rate_bps": -5}, {"state": "off"}],
)
def test_impossible_links_are_refused(values):
    with pytest.raises(InputError):
        LinkChange("a", "b", **values)


@pytest.mark.parametrize("value", ["7", 'a "b" \\ 東京 \U0001f600', True, 0.5, 3, ["x", "y"]])
def test_a_setting_reaches_the_daemon_with_its_type(value):
    assert parse_value(set_flag("key", value).removeprefix("--set=key=")) == value
