import dataclasses
import json
import re
from pathlib import Path

import pytest

from genroutd.cli.main import main
from genroutd.core.addresses.drift.evaluation import EVALUATIONS
from genroutd.sim import LinkSpec, PacketRecord, Report

DOCS = Path(__file__).parents[2] / "docs"


def python_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL))


@pytest.mark.parametrize("public", [LinkSpec, PacketRecord, Report])
def test_every_public_field_is_described(public):
    page = (DOCS / "api.md").read_text()
    assert [f.name for f in dataclasses.fields(public) if f"`{f.name}`" not in page] == []


def test_the_apis_example_runs():
    names = {}
    exec(python_in("api.md"), names)
    assert names["report"].delivered == 1


def test_a_researchers_own_evaluation_function_steers_packets(tmp_path, monkeypatch, capsys):
    (tmp_path / "mine.py").write_text(python_in("simulator.md"))
    monkeypatch.syspath_prepend(tmp_path)
    names = ",".join([*EVALUATIONS, "mine:first_half"])
    words = f"sweep ring:9 --scheme drift --vary evaluation={names} --seeds 1 --jobs 1 --json --out"
    assert main([*words.split(), str(tmp_path)]) == 0
    paper, *_, own = rows = json.loads(capsys.readouterr().out)["rows"]
    assert {row["delivered"] for row in rows} == {1}
    assert own["delivered_greedy"] != paper["delivered_greedy"]


def test_the_manuals_own_rules_change_paths_and_lose_nothing(tmp_path, monkeypatch, capsys):
    (tmp_path / "manuals.py").write_text(python_in("simulator.md"))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "map.csv").write_text("source,target,delay_ms\na,b,20\na,c,1\nc,b,1")
    rules = "--set next_hop=manuals:unless_queued --vary link_cost=builtin,manuals:by_delay"
    words = f"sweep {tmp_path}/map.csv {rules} --seeds 1 --jobs 1 --json --out {tmp_path}/out"
    assert main(words.split()) == 0
    usual, own = json.loads(capsys.readouterr().out)["rows"]
    assert usual["delivered"] == own["delivered"] == own["delay_stretch"] == 1
    assert usual["delay_stretch"] > 2
