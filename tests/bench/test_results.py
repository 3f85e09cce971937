"""Medians, verdicts, the results file, and the order of a run."""

import json

import pytest

from genroutd.bench import report, results
from genroutd.bench.catalogue import FIGURES, MEASURES, MORE_IS_BETTER
from genroutd.bench.outage import longest_pause
from genroutd.bench.probes import Beat
from genroutd.bench.results import Results, Run, Sample
from genroutd.bench.runner import Plan
from genroutd.bench.soak import late_growth
from genroutd.bench.targets import TARGETS, Target, judge
from genroutd.cli.main import main
from genroutd.errors import InputError


def measured(figure, **values):
    """A negative value stands for a wait that was given up."""
    runs = [
        Run("outage", router, repeat, 1, [Sample(figure, abs(value), value < 0)])
        for router, series in values.items()
        for repeat, value in enumerate(series, 1)
    ]
    return Results({"kernel": "6"}, runs=runs)


@pytest.mark.parametrize(
    ("series", "text"),
    [
        ([3, 1, 2], "2 (1 to 3, n=3)"),
        ([1, 2, -25], "2 (1 to 25+, n=3)"),
        ([1, -25], "more than 13 (1 to 25+, n=2)"),
        ([-25], "more than 25"),
        ([12345.6], "12,346"),
    ],
)
def test_a_wait_that_was_given_up_stays_a_bound(series, text):
    assert report.cell(measured("x", genroutd=series).summary("x", "genroutd")) == text


@pytest.mark.parametrize(
    ("ours", "babeld", "yggdrasil", "met"),
    [
        ([0.3], [9], [4], True),
        ([0.5], [9], [4], False),
        ([0.5], [-25], [-25], True),
        ([5], [-25], [-25], None),
        ([-25], [9], [4], False),
        ([0.3], [9], [], None),
    ],
)
def test_a_target_is_judged_against_the_better_peer(ours, babeld, yggdrasil, met):
    found = measured("x", genroutd=ours, babeld=babeld, yggdrasil=yggdrasil)
    assert judge(Target("x", "≤", 0.1, ("babeld", "yggdrasil")), found).met is met


def test_a_quick_run_is_not_judged():
    found = measured("x", genroutd=[1])
    assert judge(Target("x", "<", 2), found).met
    found.quick = True
    assert judge(Target("x", "<", 2), found).met is None


def test_a_target_may_be_for_the_worst_run():
    figure = "mobility_answered_percent"
    found = measured(figure, genroutd=[99, 98, 96], babeld=[50, 60])
    assert judge(Target(figure, "≥", 97), found).met
    assert judge(Target(figure, "≥", 97, in_worst=True), found)[:2] == (96, False)
    assert [row["worst"] for row in report.document(found)["medians"]] == [96, 50]
    assert "| ≥ 97 in the worst run | 98 | 96 | NOT MET |" in report.markdown(found)


@pytest.mark.parametrize(("version", "met"), [("0.4.7-1+b5", None), ("0.5.12-1", True)])
def test_results_against_an_old_yggdrasil_are_labelled_and_not_judged(version, met):
    found = measured("x", genroutd=[1], yggdrasil=[2])
    found.setup["yggdrasil"] = version
    assert judge(Target("x", "≤", 1, ("yggdrasil",)), found).met is met
    assert (report.OLD_YGGDRASIL_NOTE in report.notes(found)) == (met is None)


def test_an_old_yggdrasil_is_not_run(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("genroutd.bench.runner._package_version", lambda _: "0.4.7-1")
    monkeypatch.setattr("genroutd.lab.linux.find_program", lambda name: name)
    assert main(["bench", "lone", "--output", str(tmp_path)]) == 1
    assert "needs 0.5 or later" in capsys.readouterr().err


def test_every_target_has_a_figure():
    assert all((t.relation in "≥>") == (t.figure in MORE_IS_BETTER) for t in TARGETS)
    assert {target.figure for target in TARGETS} <= set(FIGURES)


def test_a_failed_run_is_made_again_and_replaced():
    found = Results({}, runs=[Run("up", "genroutd", 1, 1, [], "broke")])
    assert not found.has("up", "genroutd", 1)
    found.add(Run("up", "genroutd", 1, 1, []))
    assert found.has("up", "genroutd", 1) and len(found.runs) == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_results_are_read_back(tmp_path, encoding):
    found, path = measured("x", genroutd=[1, -2]), tmp_path / "results.json"
    found.save(path)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert results.load(path) == found


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ('"version": 1', '"version": 2', "newer genroutd"),
        ('"value": 7', '"value": NaN', "'value' must be"),
        ('"value": 7', '"value": "7"', "'value' is missing"),
        ('"runs": [', '"runs": [3, ', "'measure' is missing"),
        ("}", "", "line 1"),
    ],
)
def test_bad_results_are_refused(tmp_path, old, new, problem):
    path = tmp_path / "results.json"
    path.write_text(json.dumps(measured("x", genroutd=[7]).document()).replace(old, new))
    with pytest.raises(InputError, match=problem):
        results.load(path)


def test_a_saved_run_is_printed_and_plotted(tmp_path, capsys):
    found = measured("tcp_4_mbit_per_s", genroutd=[2000, 3000], babeld=[500])
    found.runs += measured("idle_49_bytes_per_s", genroutd=[100]).runs
    found.runs += measured("idle_200_bytes_per_s", genroutd=[150]).runs
    found.save(tmp_path / "results.json")
    assert main(["bench", "--report", "--markdown", "--output", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "| TCP, 4 hops, Mbit/s | ≥ 0.8 x babeld | 5 | 4 | met |" in printed
    assert "| 1.5 | NOT MET |" in printed
    assert printed == (tmp_path / "results.md").read_text()
    for name in "comparison.png", "idle-bytes.png":
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        (["outge"], "did you mean outage"),
        (["heal", "--map", "demo"], "--map goes with"),
        (["lossy-map", "--map", "line:3"], "has a loss"),
        (["lossy-map", "--map", "absent.json"], "absent.json"),
        (["--repeats", "0"], "--repeats must"),
        (["--soak", "--minutes", "nan"], "--minutes must"),
        (["heal", "--routers", "babeld"], "none of these measures"),
    ],
)
def test_bad_arguments_are_refused(words, problem, capsys):
    assert main(["bench", *words]) == 2
    assert problem in capsys.readouterr().err


def test_every_measure_comes_once_before_any_repeat_and_routers_rotate():
    rounds = list(Plan().rounds())
    assert [name for name, *_ in rounds[: len(MEASURES)]] == list(MEASURES)
    assert len({routers[0] for name, _, routers in rounds if name == "outage"}) == 3


def test_a_pause_runs_from_the_fault_or_to_the_last_ping():
    assert longest_pause([Beat(1, 1), Beat(2), Beat(5, 5), Beat(6, 6)], since=2) == 3
    assert longest_pause([Beat(3, 3), Beat(4), Beat(9)], since=2) == 6


def test_a_leak_is_told_from_caches_that_fill():
    assert late_growth([min(step, 20) for step in range(60)]) == 0
    assert late_growth([step / 10 for step in range(60)]) == pytest.approx(2.4)
