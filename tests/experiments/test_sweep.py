import csv
import json

import pytest

from genroutd.cli.main import main
from genroutd.experiments import sweep as sweeping
from genroutd.experiments.sweep_store import as_text


@pytest.fixture
def sweep(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(words, status=0):
        assert main(["sweep", "--pairs", "6", "--json", *words.split()]) == status
        printed = capsys.readouterr()
        return json.loads(printed.out) if status == 0 else printed.err

    return run


def table():
    with open("sweep/results.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_the_grid_has_a_row_for_each_combination_and_a_plot(sweep, tmp_path):
    sweep("line:3 ring:4 --vary scheme=lineage,drift --vary delay=1,5 --seeds 2 --plot p.svg")
    rows = table()
    assert len({(r["topology"], r["scheme"], r["delay"], r["seed"]) for r in rows}) == 16
    assert {row["delivered"] for row in rows} == {"1.0"}
    times = {d: sum(float(r["convergence_s"]) for r in rows if r["delay"] == d) for d in "15"}
    assert times["1"] < times["5"]
    assert "<svg" in (tmp_path / "p.svg").read_text()


def test_an_interrupted_sweep_goes_on_where_it_stopped(sweep, monkeypatch, tmp_path):
    perform = sweeping.perform

    def interrupted(run):
        if run.setup.seed == 2:
            raise KeyboardInterrupt
        return perform(run)

    with monkeypatch.context() as patch:
        patch.setattr(sweeping, "perform", interrupted)
        sweep("line:3 --seeds 4 --jobs 1", status=130)
    assert len(table()) == 2
    with open("sweep/runs.jsonl", "a") as journal:
        journal.write('{"format": 1, "run": "cut sho')
    resumed = sweep("line:3 --seeds 4")
    assert resumed["simulated"] == 2
    assert resumed["rows"] == sweep("line:3 --seeds 4 --out fresh")["rows"]
    assert sweep("line:3 --seeds 4")["simulated"] == 0


def test_a_changed_map_or_setting_is_run_again(sweep, tmp_path):
    (tmp_path / "map.csv").write_text("a,b\nb,c\n")
    assert sweep("map.csv --seeds 1")["simulated"] == 1
    assert sweep("map.csv --seeds 1 --set carried=2")["simulated"] == 1
    (tmp_path / "map.csv").write_text("a,b\nb,c\nc,a\n")
    assert sweep("map.csv --seeds 1")["rows"][0]["links"] == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_journal_saved_by_an_editor_still_resumes(sweep, tmp_path, encoding):
    sweep("line:2 --seeds 1")
    journal = tmp_path / "sweep/runs.jsonl"
    journal.write_text(journal.read_text() + "\n", encoding, newline="\r\n")
    assert sweep("line:2 --seeds 2")["simulated"] == 1
    assert sweep("line:2 --seeds 2")["simulated"] == 0


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("runs.jsonl", '{"format": 2}\n', "newer"),
        ("runs.jsonl", "\nmy notes", "line 2"),
        ("results.csv", "mine\n", "not from a sweep"),
    ],
)
def test_files_that_are_not_ours_are_refused_and_kept(sweep, tmp_path, name, content, cause):
    (tmp_path / "sweep").mkdir()
    (tmp_path / "sweep" / name).write_text(content)
    assert cause in sweep("line:2", status=2)
    assert (tmp_path / "sweep" / name).read_text() == content


def test_a_maps_name_never_becomes_a_formula(sweep, tmp_path):
    (tmp_path / "=1+1.csv").write_text("a,b\nb,c\n")
    sweep("=1+1.csv --seeds 1")
    assert table()[0]["topology"] == "'=1+1.csv"
    assert [as_text(cell) for cell in ("\t@x", "-2+3", -2, "a=b")] == ["'\t@x", "'-2+3", -2, "a=b"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--vary carried", "KEY=A,B"),
        ("--vary carried=1,99", "carried"),
        ("--vary announce=[]", "a list"),
        ("--vary loss=1,lots", "loss"),
        ("--vary scheme=drift --scheme drift", "both set and varied"),
        ("--vary carried=1,2 --seeds 60000", "limit"),
        ("--plot plot.doc", ".png or .svg"),
    ],
)
def test_a_bad_grid_is_refused_before_any_run(sweep, tmp_path, words, cause):
    assert cause in sweep(f"line:2 {words}", status=2)
    assert not (tmp_path / "sweep").exists()


def test_dask_gives_the_same_rows(sweep):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        on_dask = sweep(f"ring:4 --seeds 4 --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks == 4
    assert on_dask == sweep("ring:4 --seeds 4 --out local --jobs 1")


@pytest.mark.parametrize("damage", ["NaN", "-Infinity", "1e999", "9" * 400, "true", '"1"', "[]"])
def test_a_damaged_figure_is_refused_by_its_line(sweep, tmp_path, damage):
    sweep("line:2 --seeds 2")
    journal = tmp_path / "sweep/runs.jsonl"
    start, _, end = journal.read_text().rpartition('"delivered": 1.0')
    journal.write_text(f'{start}"delivered": {damage}{end}')
    assert "runs.jsonl: line 2: not a sweep's run" in sweep("line:2 --seeds 2", status=2)
