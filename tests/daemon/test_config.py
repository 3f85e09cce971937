import dataclasses
import json
from pathlib import Path

import pytest

from genroutd.cli.main import main
from genroutd.core.base.settings import Settings
from genroutd.daemon.config.options import OPTIONS, Config, load_config
from genroutd.errors import InputError
from genroutd.tomlfile import ConfigFile

SAMPLE = """\
version = 1
interfaces = ["eth0", "wlan*"]
peers = ["2001:DB8::1", "192.0.2.7"]
scheme = "drift"
name = "Dachterrasse Süd"

[cost]
"wlan*" = 30
wlan1 = 15
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "genroutd.toml"


def load(path, text, **overrides):
    path.write_text(text)
    return load_config(path, overrides)


def test_a_file_gives_options_and_settings(path):
    config = load(path, SAMPLE)
    assert config.peers == ("2001:db8::1", "192.0.2.7")
    assert config.settings == Settings(scheme="drift")
    assert [config.uses(name) for name in ("eth0", "eth1", "wlan9")] == [True, False, True]
    assert [config.cost_of(name) for name in ("eth0", "wlan0", "wlan1")] == [None, 30, 15]


def test_flags_take_precedence(path):
    config = load(path, SAMPLE, scheme="lineage", interfaces=["br0"])
    assert (config.settings.scheme, config.interfaces) == ("lineage", ("br0",))


def test_a_path_in_the_file_is_relative_to_it_and_one_in_a_flag_is_not(path):
    config = load(path, 'key_file = "key"\nsocket = "s"', socket=Path("mine"))
    assert (config.key_file, config.socket) == (path.parent / "key", Path("mine"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_saved_on_windows_reads_as_a_clean_one(path, encoding):
    clean = load(path, SAMPLE)
    path.write_bytes(SAMPLE.replace("\n", "\r\n").encode(encoding))
    assert load_config(path) == clean


def test_letter_case_and_hyphens_in_keys_do_not_matter(path):
    config = load(path, 'Hello-Interval = 3\nSCHEME = "Drift"\nInterfaces = "eth0"')
    assert config == Config(
        interfaces=("eth0",), settings=Settings(scheme="drift", hello_interval=3)
    )


def test_an_interface_or_peer_named_twice_is_used_once(path):
    text = 'interfaces = ["a", "a"]\npeers = ["192.0.2.1", "::ffff:192.0.2.1", "fd::1", "FD:0::1"]'
    config = load(path, text)
    assert (config.interfaces, config.peers) == (("a",), ("192.0.2.1", "fd::1"))


def test_a_peer_has_one_spelling(path):
    peers = ["Hub.Example", "hub.example:7466", "mühle.example:53", "[FD::1]:9", "[fd::1]"]
    config = load(path, f"peers = {peers}")
    assert config.peers == ("hub.example", "xn--mhle-0ra.example:53", "[fd::1]:9", "fd::1")


def test_every_setting_is_a_key_and_no_option_hides_one(path):
    defaults = dataclasses.asdict(Settings())
    assert not defaults.keys() & OPTIONS.keys()
    text = "".join(f"{key} = {json.dumps(value)}\n" for key, value in defaults.items())
    assert load(path, text).settings == Settings()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('\ninterfces = ["a"]', ":2: interfces: no such key; did you mean interfaces?"),
        ('\n\nscheme = "linage"', ":3: scheme: must be lineage or drift, not 'linage'; did you"),
        ("hello_interval = 0", ":1: hello_interval: must be from 0.05 to 600"),
        ("hello_interval = nan", ":1: hello_interval: must be from"),
        (
            'peers = [\n"192.0.2.1",\n"192.0.2.300",\n]',
            ":3: peers: '192.0.2.300' is not an IPv6 or IPv4",
        ),
        ('peers = ["hub:70000"]', ":1: peers: hub:70000: a port is from 1"),
        ('peers = ["udp://hub:1"]', "nor a host name"),
        ('peers = ["a, b"]', "nor a host name"),
        ("accept_peers = true", ":1: accept_peers: would let anyone in"),
        ('peers = ["fe80::1"]', ":1: peers: fe80::1 is link-local"),
        ('peers = ["fd67:656e:726f:7574::5"]', "is inside the mesh"),
        ('interfaces = ["eth0, eth1"]', "cannot be the name of an interface"),
        ("[cost]\na = 1\nb = 0", ":3: cost: b must be a whole number from 1"),
        ("[cost]\neth0.7 = 20", ":2: cost: eth0: put a name that has a dot in quotes"),
        ("[cost]\nchromosomes = 8", ":2: cost: chromosomes is inside the [cost] table"),
        ("[daemon]\nx = 1", ":1: daemon: no such key"),
        ("\nscheme = drift", ":2: scheme: not valid TOML: Invalid value; text needs quotes"),
        ('name = "a"\nname = "b"\n', ":2: name: not valid TOML: given twice"),
        ('name = "a"\nName = "b"', ":2: Name: is given twice"),
        ("metrics_port = true", ":1: metrics_port: must be a whole number"),
        ('state_dir = "a\\u0000b"', ":1: state_dir: must be text on one line"),
        ('\nkey_file = "none"', ":2: key_file: "),
        ('redistribute = [\n"proto bird",\n"proto brid",\n]', ":3: redistribute: proto 'brid'"),
        ('redistribute = ["proto"]', ":1: redistribute: 'proto' is not of the form"),
        ('redistribute = ["table 1 table 2"]', "has table twice"),
        ('redistribute = ["within 10.0.0.1/8"]', ":1: redistribute: "),
        ('redistribute = [" "]', ":1: redistribute: "),
        ("route_table = 255", ":1: route_table: must not be the kernel's local table"),
        ('uplink_check = ["192.0.2.1"]', ":1: uplink_check: 192.0.2.1 lies in no prefix"),
        ('uplink_check = ["192.0.2.1:0"]', "a port is from 1"),
        ("version = 2\nnovelty = 1", ":1: version: this genroutd reads version 1"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a." * 5000 + "a = 1", ":1: more than 1024 dots"),
        ("carried = 0x" + "f" * 5000, ":1: the number is too long"),
        ("#" * 300_000, "larger than the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named(path, capsys, text, message):
    path.write_text(text)
    assert main(["config", "check", str(path)]) == 2
    error = capsys.readouterr().err
    assert str(path) in error
    assert message in error


def test_a_mistake_in_a_flag_is_not_blamed_on_the_file(path):
    with pytest.raises(InputError, match=r"^carried: must be from"):
        load(path, "carried = 2", carried=0)


def test_check_prints_the_values_in_effect(path, capsys):
    path.write_text(SAMPLE)
    assert main(["config", "check", str(path), "--json"]) == 0
    values = json.loads(capsys.readouterr().out)
    assert (values["scheme"], values["metrics_port"], values["carried"]) == ("drift", 0, 4)


def test_check_reads_the_key_file_too(path, capsys):
    path.write_text('key_file = "absent"')
    assert main(["config", "check", str(path)]) == 2
    assert "absent: No such file" in capsys.readouterr().err


def test_shared_settings_and_paths_need_a_restart():
    new = load_config(None, {"scheme": "drift", "state_dir": "/x", "carried": 2, "peers": "fd::1"})
    assert Config().needs_restart(new) == ["state_dir", "scheme"]


def test_a_config_with_the_retired_key_still_opens(tmp_path):
    (tmp_path / "old.toml").write_text('interfaces = ["eth1"]\nrepair = false')
    assert load_config(tmp_path / "old.toml") == load_config(None, {"interfaces": ["eth1"]})


def test_run_needs_an_interface_or_a_peer(capsys):
    assert main(["run"]) == 2
    assert "name an interface or a peer" in capsys.readouterr().err


@pytest.mark.parametrize("start", ["0b", "ab0b"])
def test_a_long_text_of_hex_digits_is_not_taken_for_a_number(start):
    digits = start + "f" * 2000
    assert ConfigFile("file", f'a = ["{digits}"]').values == {"a": [digits]}
