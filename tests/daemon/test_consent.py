"""`run` is private unless it is told otherwise."""

import shlex

import pytest

from genroutd.cli.main import main
from genroutd.daemon import main as daemon_main
from genroutd.errors import InputError


@pytest.fixture
def started(tmp_path, monkeypatch):
    """The `reload` of each daemon that would have started."""
    monkeypatch.chdir(tmp_path)
    for command in "keygen key", "members init ours", "members add ours mill mill.toml":
        assert main(command.split()) == 0
    reloads = []
    monkeypatch.setattr(daemon_main, "run", lambda config, reload: reloads.append(reload))
    return reloads


@pytest.mark.parametrize(
    ("flags", "needed"),
    [
        ("eth1", "--open"),
        ("eth1 --clear-peers", "--open"),
        ("--peer hub.example", "--open --clear-peers"),
        ("--peer hub.example --open", "--clear-peers"),
        ("--peer hub.example --key-file key", "--clear-peers"),
        ("--accept-peers --key-file key", "--clear-peers"),
        ("--accept-peers --key-file key --member-file mill.toml --set transitional=true",
         "--clear-peers"),
    ],
)  # fmt: skip
def test_a_risk_needs_consent(started, capsys, flags, needed):
    assert main(["run", *flags.split()]) == 2
    assert not started
    assert f"add {needed}, or" in capsys.readouterr().err
    assert main(["run", *flags.split(), *needed.split()]) == 0
    assert started


@pytest.mark.parametrize(
    "flags", ["eth1 --key-file key", "--member-file mill.toml --peer hub.example --accept-peers"]
)
def test_a_keyed_link_or_a_private_peer_needs_none(started, flags):
    assert main(["run", *flags.split()]) == 0
    assert started


def test_the_refusals_commands_make_a_private_mesh(started, capsys):
    assert main(["run", "eth1"]) == 2
    lines = [line for line in capsys.readouterr().err.splitlines() if line.startswith("  genroutd")]
    for line in lines:
        command = line.strip().partition("  ")[0].replace("LINE", capsys.readouterr().out)
        assert main(shlex.split(command)[1:]) == 0
    assert started[0]().membership.certificate.name == "NAME"


@pytest.mark.parametrize("edited", ["", 'key_file = "key"\npeers = ["hub.example"]'])
def test_a_reload_cannot_open_the_mesh_either(started, tmp_path, edited):
    config = tmp_path / "genroutd.toml"
    config.write_text('key_file = "key"')
    assert main(["run", "eth1", "--config", str(config)]) == 0
    config.write_text(edited)
    with pytest.raises(InputError, match="To accept that risk"):
        started[0]()
    config.write_text(f"{edited}\nopen = true\nclear_peers = true")
    assert started[0]().open
