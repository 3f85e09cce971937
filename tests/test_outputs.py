"""No command destroys a file."""

import json
import os
import resource
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from genroutd.cli.main import main
from genroutd.daemon.state import write_identity

SIM = "sim line:2 --pairs 1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr().err

    Path("my.json").write_text('{"links": [[0, 1]]}')
    return run


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def command(line, **options):
    words = [sys.executable, "-m", "genroutd", *line.split()]
    return subprocess.run(words, stderr=subprocess.PIPE, text=True, **options)


def test_no_output_replaces_an_input_or_another_output(run):
    Path("soft.svg").symlink_to("my.json")
    Path("hard.json").hardlink_to("my.json")
    Path("here").symlink_to(".")
    Path("ahead").symlink_to("new")
    Path("mine.py").write_text("def score(): pass")
    Path("story").mkdir()
    Path("story/moves").write_text("$node_(0) set X_ 1\n$node_(0) set Y_ 1")
    Path("story/one.toml").write_text(
        'version = 1\ntopology = "../my.json"\n[mobility]\nmodel = "ns2"\nfile = "moves"'
    )
    Path("story/results.csv").write_text("source,target\na,b")
    before = contents()
    for line in (
        "sim my.json --paths my.json",
        "sim my.json --html here/hard.json",
        "sim my.json --plot soft.svg",
        "sim --scenario story/one.toml --paths story/one.toml",
        "sim --scenario story/one.toml --paths story/moves",
        "sim line:2 --scenario story/one.toml --html my.json",
        f"{SIM} --scheme drift --set evaluation=mine:score --paths mine.py",
        f"{SIM} --set next_hop=mine:score --paths mine.py",
        f"{SIM} --paths new --html here/new",
        f"{SIM} --paths new --html ahead",
        "topology convert soft.svg my.json",
        "appendix distance-graph my.json hard.json",
        "experiment distance --topology my.json --plot soft.svg",
        "sweep my.json --plot soft.svg",
        "sweep story/results.csv --out story",
    ):
        assert "would replace" in run(line, status=2), line
    assert contents() == before


def test_no_output_replaces_a_secret(run):
    for line in "members init mesh", "members add mesh a a", "members key own", "keygen key":
        run(line)
    write_identity(Path("state"), 1)
    shutil.copy("state/identity.json", "backup")
    Path("from-windows").write_text("# ours\r\n" + Path("key").read_text(), "utf-16")
    Path("moved").write_text(Path("a").read_text(), "utf-8-sig")
    Path("link.svg").symlink_to("mesh/authority.toml")
    Path("report").mkdir()
    Path("report/results.md").hardlink_to("key")
    shutil.copy(Path(__file__).parent / "stored/1/results.json", "report")
    before = contents()
    secrets = [path for path in before if path.name not in ("my.json", "results.json")]
    for line in (
        *(f"{SIM} --html {path}" for path in secrets),
        f"{SIM} --paths state/ledger.json",
        "topology convert demo own --format csv",
        "paper --plot link.svg",
        "bench --report --output report",
    ):
        assert "never written over" in run(line, status=2), line
    assert contents() == before


def test_a_command_replaces_its_own_outputs(run):
    for _ in range(2):
        run(f"{SIM} --paths paths --html page --plot plot.svg")
        for suffix in "json", "netjson", "gml", "graphml", "dot", "csv", "edges":
            run(f"topology convert demo map.{suffix}")


@pytest.mark.parametrize("line", ["topology convert demo out.json", f"{SIM} --paths out.json"])
def test_a_replaced_file_keeps_its_mode_owner_and_symbolic_link(run, line):
    real = Path("real")
    Path("out.json").symlink_to(real)
    run(line)
    assert real.stat().st_mode == Path("my.json").stat().st_mode
    written = real.read_bytes()
    real.write_text("old")
    real.chmod(0o640)
    if os.getuid() == 0:
        os.chown(real, 1, 2)
    Path("snapshot").hardlink_to(real)
    old = real.stat()
    run(line)
    new = real.stat()
    assert (new.st_mode, new.st_uid, new.st_gid) == (old.st_mode, old.st_uid, old.st_gid)
    assert Path("out.json").is_symlink()
    assert (real.read_bytes(), Path("snapshot").read_text()) == (written, "old")


def test_streams_are_written_to_and_not_replaced(run):
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        run(f"{SIM} --paths pipe --html /dev/null")
        assert json.loads(pipe.read())["delivered"]
    assert stat.S_ISFIFO(Path("pipe").stat().st_mode)
    assert "/dev/full: No space left" in run(f"{SIM} --paths /dev/full", status=1)
    Path("log").write_text("earlier\n")
    with open("log", "a") as log:
        command("topology convert line:2 /dev/stdout --format edges", stdout=log)
        assert "prints to it too" in command(f"{SIM} --paths log", stdout=log).stderr
    assert Path("log").read_text() == "earlier\n0 1\n"


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("sim line:5 --paths old.svg", "old.svg"),
        (f"{SIM} --html old.svg", "old.svg"),
        (f"{SIM} --plot old.svg", "old.svg"),
        ("topology convert grid:9x9 old.svg --format json", "old.svg"),
        ("sweep line:2 --jobs 1 --seeds 3", "sweep/runs.jsonl"),
    ],
)
def test_a_write_that_fails_part_way_names_the_file_and_leaves_the_old_one(run, line, name):
    Path("old.svg").write_text("old")
    run("sweep line:2 --jobs 1 --seeds 1")
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    room = Path("sweep/runs.jsonl").stat().st_size + 9
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        error = run(line, status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"{name}: File too large" in error
    assert contents() == before
