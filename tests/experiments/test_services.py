"""The experiments of docs/services.md, on a small map."""

import json

import pytest

from genroutd.cli.main import main


@pytest.fixture
def experiment(capsys, tmp_path):
    def run(name):
        plot = tmp_path / "plot.svg"
        flags = ["--topology", "grid:3x4", "--seeds", "1", "--jobs", "1", "--plot", str(plot)]
        assert main(["experiment", name, "--json", *flags]) == 0
        assert plot.stat().st_size
        result = json.loads(capsys.readouterr().out)
        assert {row["scheme"] for row in result["rows"]} == {"lineage", "drift"}
        return result

    return run


def test_multicast_costs_about_a_tree(experiment):
    for row in experiment("multicast")["rows"]:
        assert row["exactly_once"] == 1
        assert row["members"] < 10 or row["patterns"] <= 1.3 < row["unicast"]


def test_anycast_finds_the_nearest_and_moves(experiment):
    result = experiment("anycast")
    assert result["failover_worst_s"] < 3
    for row in result["rows"]:
        assert row["delivered"] == 1
        assert 1 <= row["distance_ratio"] <= 1.1


def test_distance_is_close(experiment):
    assert all(row["relative_error"] < 0.2 for row in experiment("distance")["rows"])
