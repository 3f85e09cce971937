"""Own rules, and what a result must say of how it was made."""

import csv
import json
import sys
import threading
from pathlib import Path

import pytest

from genroutd import __version__
from genroutd.cli.main import main
from genroutd.errors import InputError
from genroutd.experiments.spread import half_interval
from genroutd.sim import Settings, progress, simulate
from genroutd.topology import load

RULES = """
import random
def shun_far(link): return link.cost + 10_000 * link.delay_s
def last(options, flow): return options[-1]
def any_one(options, flow): return random.Random(flow).choice(options)
def broken(*_): return 1 / 0
def foreign(*_): return "b"
def nan(_): return float("nan")
def apart(addresses, destination):
    assert (addresses - destination - 1).min() < 0
    return -abs(addresses - destination).sum(axis=1)
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("own.py").write_text(RULES)

    def run(words, status=0):
        assert main([*words.split(), "--json"]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    yield run
    sys.modules.pop("own", None)


def test_an_own_cost_sets_the_paths(command):
    Path("map.csv").write_text("source,target,delay_ms\na,b,4\na,c,0.1\nc,b,0.1")
    plain, own = (command(f"sim map.csv --set link_cost={f}") for f in ("builtin", "own:shun_far"))
    assert (plain["stretch"], own["delay_stretch"]) == (1, 1)
    assert own["stretch"] > 1


@pytest.mark.parametrize("rule", ["last", "any_one"])
def test_no_choice_of_next_hop_loses_a_packet_or_makes_a_loop(command, rule):
    plain = command("sim geometric:40")
    own = command(f"sim geometric:40 --set next_hop=own:{rule} --paths paths")
    assert own["delivered_greedy"] == 1
    assert own["stretch"] > plain["stretch"]
    paths = [json.loads(line)["path"] for line in Path("paths").read_text().splitlines()]
    assert all(len(set(path)) == len(path) for path in paths)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("sim ring:4 --set next_hop=own:broken", "next_hop: own:broken failed: ZeroDivisionError"),
        ("sim ring:4 --set next_hop=own:foreign", "one of its options"),
        ("sim ring:4 --set link_cost=own:nan", "link_cost: own:nan failed"),
        ("sim ring:4 --set link_cost=own:nosuch", "cannot use own:nosuch"),
        ("sim ring:4 --set evaluation=nosuch:thing", "evaluation: does nothing under lineage"),
        ("sim ring:4 --scheme drift --set next_hop=own:last", "does nothing under drift"),
        ("sweep ring:4 --vary evaluation=runs,rarity", "does nothing under lineage"),
        ("tune ring:4 --set gene_count=6", "does nothing under lineage"),
        ("faults --scheme drift --set carried=2", "does nothing under drift"),
        ("experiment power --set base=8", "does nothing under lineage"),
    ],
)
def test_what_would_only_look_like_a_result_is_refused(command, words, cause):
    assert cause in command(words, status=2)


def test_the_api_refuses_it_too():
    with pytest.raises(InputError, match="gene_count: does nothing"):
        simulate(load("line:2"), Settings(gene_count=2))


def test_a_node_with_too_many_links_is_refused_by_name(command, monkeypatch):
    monkeypatch.setattr("genroutd.sim.network.MAX_LINKS", 5)
    assert "'0' has more links than a router takes: 5" in command("sim star:7", status=2)


def test_digits_do_not_wrap_round(command):
    assert command("sim line:4 --scheme drift --set evaluation=own:apart")["delivered"] == 1


def test_every_file_of_a_run_has_the_version_and_the_inputs(command):
    Path("map.csv").write_text("a,b\nb,c")
    result = command("sim map.csv --set carried=2 --rate 1mbit --paths paths --plot plot.svg")
    inputs = result["inputs"]
    assert (result["version"], inputs["rate"]) == (__version__, "1mbit")
    assert (inputs["settings"]["carried"], [*inputs["sha256"]]) == (2, ["map.csv"])
    assert json.loads(Path("paths").read_text().splitlines()[0])["inputs"] == inputs
    assert inputs["sha256"]["map.csv"] in Path("plot.svg").read_text()


def test_a_sweep_says_all_its_inputs_and_gives_intervals(command):
    command("sweep geometric:12 --set carried=2 --rate 1mbit --seed 5 --jobs 1")
    tables = (
        csv.DictReader(Path(f"sweep/{n}.csv").read_text().splitlines())
        for n in ("results", "summary")
    )
    (*rows,), (summary,) = tables
    line = json.loads(Path("sweep/runs.jsonl").read_text().splitlines()[0])["inputs"]
    for row in *rows, summary, line:
        assert (row["version"], int(row["carried"])) == (__version__, 2)
        assert float(row["link_rate_bps"]) == 1e6
    assert ([row["seed"] for row in rows], summary["seeds"]) == ([*"567"], "[5, 6, 7]")
    assert float(summary["links_ci95"]) > 0


@pytest.mark.parametrize(("count", "t"), [(2, 12.706), (4, 3.182), (10, 2.262), (1000, 1.962)])
def test_an_interval_is_students(count, t):
    rows = [{"x": number % 2 * 2} for number in range(count)]
    assert half_interval(rows, "x") == pytest.approx(t / (count - 1) ** 0.5, 1e-3)


def test_a_sweep_takes_what_sim_takes_and_gets_the_same(command):
    Path("map.csv").write_text("source,target,quality\na,b,0.9\nb,c,1\nc,a,1")
    Path("s.toml").write_text('version = 1\nduration_s = 2\nevent = [{at_s = 1, action = "heal"}]')
    flags = "map.csv --scenario s.toml --radio --quality-as-loss --private --seed 3 --pairs 30"
    (row,) = command(f"sweep {flags} --seeds 1 --paths paths --html pages")["rows"]
    alone = command(f"sim {flags}")
    assert row["scenario_answered"] == alone["scenario"]["answered"]
    assert row["control_bytes"] == alone["control_bytes"]
    assert len(Path(f"paths/{row['run']}.jsonl").read_text().splitlines()) == alone["pairs"]
    assert Path(f"pages/{row['run']}.html").stat().st_size


def test_a_change_to_a_rules_code_is_run_again(command):
    words = "sweep ring:4 --vary next_hop=builtin,own:last --seeds 1 --jobs 1"
    assert [command(words)["simulated"] for _ in range(2)] == [2, 0]
    Path("own.py").write_text(RULES + "# Changed.")
    assert command(words)["simulated"] == 2


def test_a_long_run_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_S", 0)
    asked = threading.Event()
    with progress.showing_progress(lambda: asked.set() or "half way"):
        assert asked.wait(30)
    assert capsys.readouterr().err == "half way\n"
