"""Files as version 1 of each format has them. Never edit them: every release must open them."""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

from genroutd.bench import results
from genroutd.daemon.config.options import load_config
from genroutd.daemon.members.authority_folder import AuthorityFolder
from genroutd.daemon.services.exit import with_chosen_exit
from genroutd.daemon.state import State
from genroutd.experiments.sweep_store import Journal
from genroutd.topology import load
from genroutd.topology.events import LinkDown, LinkUp
from genroutd.topology.scenario import load_scenario


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "1", tmp_path / "1")


def test_state(stored):
    with closing(State(stored / "state")) as state:
        assert state.read_identity() == 0x0123456789ABCDEF
        assert state.read("ledger") == {
            "paid": 1,
            "earned": 20,
            "unsettled": 300,
            "written_off": 4000,
        }


def test_what_a_laptop_chose(stored):
    config = load_config(None, {"member_file": stored / "private" / "member.toml"})
    with closing(State(stored / "state")) as state:
        assert state.read_instance().device == "gen1"
        assert with_chosen_exit(config, state).settings.exit == "office"


def test_config(stored):
    config = load_config(stored / "genroutd.toml")
    assert (config.interfaces, config.peers) == (("eth1", "wlan*"), ("2001:db8::2",))
    assert (config.key_file, config.cost_of("wlan0")) == (stored / "key", 30)
    settings = config.settings
    assert (settings.scheme, settings.announce) == ("drift", ("10.1.0.0/16",))
    assert settings.pair_transit == ("west east refuse",)


def test_map(stored):
    graph = load(str(stored / "map.json"))
    assert list(graph.edges) == [("a", "b"), ("b", "c")]
    assert graph["a"]["b"] == {"rate": 10e6, "delay_ms": 5, "loss": 0.1}


def test_map_of_a_running_mesh(stored):
    graph = load(str(stored / "mesh.json"))
    ips = {label: ip for ip, label in graph.nodes(data="label")}
    assert (sorted(ips), len(graph.edges)) == (["barn", "mill", "roof", "shed"], 4)
    assert [ip for ip, is_one in graph.nodes(data="is_gateway") if is_one] == [ips["roof"]]
    link = graph[ips["roof"]][ips["barn"]]
    assert (link["rate"], link["delay_ms"], link["loss"]) == pytest.approx((2e6, 0.262, 0.099))


def test_scenario(stored):
    events = load_scenario(str(stored / "scenario.toml")).events
    assert events == (LinkDown(2, "a", "b", silent=True), LinkUp(5, "a", "b"))


@pytest.mark.parametrize("folder", ["sweep", "sweep-with-inputs"])
def test_sweep(stored, folder):
    with Journal(stored / folder) as journal:
        assert [(run["pairs"], run["delivered"]) for run in journal.results.values()] == [(6, 1)]


def test_benchmark(stored):
    summary = results.load(stored / "results.json").summary("outage_silent_s", "genroutd")
    assert summary.median == 0.25


def test_private_mesh(stored):
    """Its keys were made for this test, and guard nothing."""
    folder = stored / "private"
    config = load_config(None, {"member_file": folder / "member.toml", "announce": ["10.7.1.0/24"]})
    assert (config.name, config.settings.ipv4) == ("mill", "10.44.0.7/16")
    own_key = {"member_file": folder / "roof.toml", "member_key_file": folder / "roof.key"}
    assert load_config(None, own_key).membership.certificate.expires == 4_102_444_799
    with AuthorityFolder.open(folder / "authority") as authority:
        members = [(one.name, authority.is_revoked(one)) for one in authority.members]
    assert members == [("mill", False), ("roof", False), ("lost", True)]
    assert authority.public == config.membership.authority
    assert authority.members[0] == config.membership.certificate
