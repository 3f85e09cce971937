import json

import pytest

from genroutd.cli.main import main
from genroutd.experiments import catalogue, mobility, reflection
from genroutd.view.plots import plot_file


def test_only_modules_that_run_and_draw_are_listed():
    summaries = catalogue.summaries()
    assert {"mobility", "reflection"} <= set(summaries)
    assert not {"catalogue", "study", "sweep"} & set(summaries)
    assert all(summaries.values())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("reflexion", "did you mean reflection"),
        ("study", "no experiment"),
        ("reflection --plot a.gif", ".png or .svg"),
        ("reflection --topology line:2", "two links"),
    ],
)
def test_bad_usage_names_its_cause(words, cause, capsys):
    assert main(["experiment", *words.split()]) == 2
    assert cause in capsys.readouterr().err


def test_a_congested_link_builds_less_similarity(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(reflection, "LOADS", (0.0, 2.0))
    plot = tmp_path / "plot.png"
    words = "experiment reflection --seeds 3 --jobs 1 --json --plot"
    assert main([*words.split(), str(plot)]) == 0
    free, congested = json.loads(capsys.readouterr().out)["rows"]
    assert free["genes_lost"] == 0 < congested["genes_lost"]
    assert congested["congested_similarity"] < 0.8 * free["congested_similarity"]
    assert congested["congested_similarity"] < 0.8 * congested["other_similarity"]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_faster_moves_cost_more_control_traffic(tmp_path, capsys, monkeypatch):
    scenario = tmp_path / "small.toml"
    scenario.write_text(
        'version = 1\nduration_s = 50\n[radio]\nrange_m = 100\n[mobility]\nmodel = "step"\n'
        "nodes = 7\nwidth_m = 180\nstep_m = 30\ninterval_s = 10\n"
    )
    monkeypatch.setattr(mobility, "SCENARIO", scenario)
    monkeypatch.setattr(mobility, "PINGS", 40)
    words = "experiment mobility --seeds 1 --jobs 1 --json --plot"
    assert main([*words.split(), str(tmp_path / "plot.svg")]) == 0
    slow, _, fast = json.loads(capsys.readouterr().out)["rows"]
    assert slow["answered"] > 0.9
    assert slow["node_control_bytes_s"] < fast["node_control_bytes_s"]


def test_a_name_in_a_plot_stays_text_and_an_svg_repeats(tmp_path):
    for name in "ab":
        with plot_file(tmp_path / f"{name}.svg", {}) as figure:
            figure.subplots().set(title=r"<script> $\no_such_macro$", yscale="log")
    assert (tmp_path / "a.svg").read_bytes() == (tmp_path / "b.svg").read_bytes()
    assert "mathdefault" not in (tmp_path / "a.svg").read_text()
