"""The experiments on policy, pricing, power and backbone, each cut short."""

import json

import networkx as nx
import pytest

from genroutd.cli.main import main
from genroutd.core.base.settings import Settings
from genroutd.experiments import backbone, policy, power, pricing
from genroutd.topology import load


@pytest.fixture
def experiment(capsys, tmp_path):
    def run(words):
        plot = tmp_path / "plot.svg"
        flags = ["--seeds", "1", "--jobs", "1", "--json", "--plot", str(plot)]
        assert main(["experiment", *words.split(), *flags]) == 0
        assert "<svg" in plot.read_text()
        return json.loads(capsys.readouterr().out)

    return run


def test_policy(experiment, monkeypatch):
    levers = {name: policy.LEVERS[name] for name in ("none", "drain", "pair refuse")}
    monkeypatch.setattr(policy, "LEVERS", levers)
    rows = experiment("policy --topology ring:5")["rows"]
    assert [row["through_pair"] > 0 for row in rows] == [True] * 2 + [False] * 4
    assert all(row["delivered"] == 1 for row in rows)


def test_pricing(experiment, monkeypatch):
    monkeypatch.setattr(pricing, "ROUNDS", 16)
    monkeypatch.setattr(pricing, "MEASURED", 2)
    result = experiment("pricing")
    free, priced, best = result["rows"]
    assert free["delay_ms"] > 2 * max(priced["delay_ms"], best["delay_ms"])
    assert result["earned_less_paid"] == 0
    assert priced["fair_rate_kbps"] > 0.9 * best["fair_rate_kbps"]


def test_bills_find_their_source_when_copies_that_were_sent_again_begin_searches(monkeypatch):
    monkeypatch.setattr(pricing, "ROUNDS", 5)
    monkeypatch.setattr(pricing, "MEASURED", 1)
    assert pricing.play(load("line:4"), Settings(), "pricing", 2)["earned_less_paid"] == 0


def test_the_fair_share_of_a_long_flow_is_a_quarter():
    rates = pricing.fair_rates([list("abcd"), list("ab"), list("bc"), list("cd")])
    shares = [rate / pricing.USABLE / pricing.CAPACITY for rate in rates]
    assert shares == pytest.approx([0.25, 0.75, 0.75, 0.75], rel=0.01)


def test_power(experiment, monkeypatch):
    monkeypatch.setattr(power, "CAPACITY_J", 15)
    monkeypatch.setattr(power, "FLOWS", 1)
    result = experiment("power --topology grid:4x4 --set battery_interval=4")
    assert result["first_death_gain"] > 1


def test_backbone(experiment):
    (row,) = experiment("backbone --topology geometric:15")["rows"]
    assert row["valid"] == row["delivered"] == row["on_backbone"] == 1


def test_the_central_backbone_is_one():
    graph = load("grid:5x5")
    members = backbone.greedy_backbone(graph)
    assert nx.is_dominating_set(graph, members)
    assert nx.is_connected(graph.subgraph(members))
    assert backbone.greedy_backbone(nx.star_graph("hub")) == {"h"}


@pytest.mark.parametrize("name", ["policy", "pricing", "power"])
def test_a_map_that_is_too_small_is_refused(name, capsys):
    assert main(["experiment", name, "--topology", "line:2", "--jobs", "1"]) == 2
    assert "needs a map" in capsys.readouterr().err
