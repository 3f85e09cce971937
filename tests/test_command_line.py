"""What a newcomer meets first."""

import json
import os
import shlex
import subprocess
import sys
from importlib import metadata
from types import SimpleNamespace

import pytest

from genroutd import extras
from genroutd.cli.main import COMMANDS, main
from genroutd.cli.router import status
from genroutd.errors import GenroutdError
from genroutd.lab import record


def test_the_bare_command_says_where_to_start(capsys):
    assert main([]) == 2
    assert "genroutd sim demo" in capsys.readouterr().err


def test_help_lists_every_command_once_under_a_heading(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    groups = capsys.readouterr().out.partition("where to start")[0].split("\n\n")[2:-1]
    listed = [line.split()[0] for group in groups for line in group.splitlines()[1:]]
    assert len(groups) > 3
    assert sorted(listed) == sorted(COMMANDS)


@pytest.mark.parametrize(
    ("words", "near"), [("neighbors", "neighbours"), ("lab stauts", "status"), ("SIM", "sim")]
)
def test_a_misspelt_command_gets_the_near_one(capsys, words, near):
    with pytest.raises(SystemExit, match="2"):
        main(words.split())
    assert f"did you mean {near}?" in capsys.readouterr().err


def test_lab_exec_says_how_to_pass_a_commands_options(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["lab", "exec", "mill", "ping", "-c1"])
    assert "-c1; put -- before a command that has options" in capsys.readouterr().err


def test_status_leads_with_the_node_and_what_is_wrong(capsys, monkeypatch):
    answers = {
        "status": {"pid": 7, "converged": True, "ip": "fd::1", "name": "mill", "counters": {}},
        "doctor": [
            {"level": level, "subject": "eth1", "text": level[::-1]}
            for level in ("ok", "warning", "problem")
        ],
    }
    monkeypatch.setattr(status, "ask", lambda _, command, **fields: answers[command].copy())
    assert main(["status"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line]
    assert [line[0] for line in lines[:-1]] == ["name", "ip", "converged", "problem", "warning"]
    assert main(["status", "--all"]) == 0
    assert "pid" in capsys.readouterr().out


def test_a_missing_testbed_names_those_that_are_up(tmp_path):
    (tmp_path / "village").mkdir()
    (tmp_path / "village" / "record.json").touch()
    with pytest.raises(GenroutdError, match="no testbed named lab is up; those that are: village"):
        record.load(tmp_path / "lab")


@pytest.mark.parametrize("editable", [False, True])
def test_a_missing_extra_is_installed_from_where_genroutd_was(tmp_path, monkeypatch, editable):
    (clone := tmp_path / "my clone").mkdir()
    origin = json.dumps({"url": clone.as_uri(), "dir_info": {"editable": editable}})
    found = SimpleNamespace(read_text=lambda _: origin)
    monkeypatch.setattr(metadata, "distribution", lambda _: found)
    with pytest.raises(GenroutdError, match="a plot needs absent; run: ") as error:
        extras.require("absent", "plot", "a plot")
    words = shlex.split(str(error.value).partition("run: ")[2])
    assert words == [sys.executable, "-m", "pip", "install", *["-e"] * editable, f"{clone}[plot]"]
    clone.rmdir()
    assert extras.advice("plot").startswith("in a clone, run: ")


def test_names_survive_an_ascii_locale(tmp_path):
    (path := tmp_path / "map.csv").write_text("a,Köln,0\nb,Köln,0\n", encoding="utf-8")

    def run(*words):
        environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0"}
        command = [sys.executable, "-m", "genroutd", *words]
        return subprocess.run(command, env=environment, capture_output=True, check=True).stdout

    assert "Köln".encode() in run("topology", "convert", path, "-")
    assert b"100.0%" in run("sim", path, "--paths", tmp_path / "paths")
