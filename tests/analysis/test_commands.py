import csv
import json

import pytest

from genroutd.cli.main import main
from genroutd.core.base.settings import HOP
from genroutd.daemon.config.options import load_config


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        assert main(command.split()) == status
        return capsys.readouterr().out

    return run


def test_lineages_distance_graph_of_a_tree_is_its_hops(run):
    rows = list(csv.DictReader(run("appendix distance-graph line:4").splitlines()))
    assert len(rows) == 6
    for row in rows:
        assert float(row["distance"]) == HOP * abs(int(row["source"]) - int(row["target"]))


def test_an_asymmetric_evaluation_is_exported_both_ways(run):
    text = run("appendix distance-graph line:3 --scheme drift --set evaluation=rarity")
    assert text.startswith("source,target,hops,score,reverse_score\n")


def test_an_exported_distance_graph_can_be_assigned(run, tmp_path):
    run(f"appendix distance-graph ring:5 {tmp_path}/c.csv --scheme drift")
    addresses = json.loads(run(f"appendix assign {tmp_path}/c.csv --json"))["addresses"]
    rows = list(csv.DictReader((tmp_path / "c.csv").read_text().splitlines()))
    assert len(rows) == 10
    for row in rows:
        digits = zip(addresses[row["source"]], addresses[row["target"]], strict=True)
        assert sum(a == b for a, b in digits) == float(row["similarity"])


def test_assign_fails_when_there_is_no_assignment(run):
    assert "No assignment exists" in run("appendix assign line:3 --by-hops 90,10", status=1)
    assert "was found in 50 steps" in run("appendix assign demo --steps 50", status=1)


def test_similarity_falls_with_flow(run):
    result = json.loads(run("appendix flow line:6 --seeds 1 --json"))
    assert result["rows"][0]["measured"] > result["rows"][-1]["measured"]
    assert result["correlation"] > 0.5


def test_tables_print(run):
    assert "18.15" in run("appendix lifetime --trials 2")
    assert "9.906" in run("appendix similarity --trials 2")


@pytest.mark.parametrize("flags", ["--set carried=3", "--scheme drift --set gene_length=5"])
def test_tune_prints_a_config_that_the_daemon_takes(run, tmp_path, flags):
    (tmp_path / "tuned.toml").write_text(run(f"tune ring:4 --seeds 1 {flags}"))
    settings = load_config(tmp_path / "tuned.toml", {"interfaces": ["eth0"]}).settings
    if "drift" in flags:
        assert (settings.scheme, settings.gene_length) == ("drift", 5)
    else:
        assert (settings.scheme, settings.carried) == ("lineage", 3)


def test_a_tree_needs_the_fewest_chromosomes(run):
    advice = json.loads(run("tune star:5 --seeds 1 --json"))
    assert advice["settings"] == {"scheme": "lineage", "chromosomes": 4, "carried": 2}
    assert advice["goal_met"]
    assert advice["recommended"]["header_bytes"] < advice["default"]["header_bytes"]
