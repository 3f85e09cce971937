import errno
import json
import os
import re

import pytest

from genroutd.cli.main import main
from genroutd.daemon.config.options import load_config
from genroutd.daemon.members.authority_folder import AuthorityFolder
from genroutd.daemon.members.revocation_list import read_register
from genroutd.errors import InputError

IP = "fd67:656e:726f:7574::7"


@pytest.fixture
def members(tmp_path, monkeypatch, capsys):
    """Run `genroutd members` beside an authority, `mesh`, that has the member `mill`."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(["members", *line.split()]) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    run("init mesh")
    run(f"add mesh mill mill --ip {IP} --ipv4 10.44.0.7/16 --announce 10.7.0.0/16")
    return run


def secrets_in(path):
    return re.findall(r'(?:secret|shared_key) = "(\w+)"', path.read_text())


def test_one_file_gives_a_node_its_name_addresses_and_keys(members, tmp_path):
    config = load_config(None, {"member_file": "mill", "accept_peers": True})
    assert (config.name, config.settings.ipv4) == ("mill", "10.44.0.7/16")
    assert (config.membership.certificate.node, len(config.read_keys())) == (7, 1)
    shown = json.dumps(config.flat()) + repr(config) + repr(config.membership)
    shown += members("show mill") + members("show mesh MILL --json") + members("list mesh")
    for path in tmp_path / "mill", tmp_path / "mesh" / "authority.toml":
        assert path.stat().st_mode & 0o777 == 0o600
        assert len(secrets_in(path)) == 2
        assert not any(secret in shown for secret in secrets_in(path))
    assert repr(config.membership.secret) not in shown


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("init mesh", "never written over"),
        ("init other --prefix fd00::/48", "must be a unicast /64"),
        ("add mesh roof mill", "never written over"),
        ("add mesh MILL new", "is a member already"),
        ("add mesh 10.1.2.3 new", "looks like an address"),
        (f"add mesh roof new --ip {IP}", "that of 'mill'"),
        (f"add mesh roof new --anycast {IP}", "that of 'mill'"),
        ("add mesh roof new --ipv4 10.44.0.7/16", "that of 'mill'"),
        ("add mesh roof new --announce 10.44.0.0/24", "that of 'mill'"),
        ("add mesh roof new --ip 2001:db8::1", "no node's address"),
        ("add mesh roof new --announce 10.1.2.3/8", "--announce: 10.1.2.3/8 has host bits"),
        ("add mesh roof new --expires 2001-01-01", "has passed"),
        ("add mesh roof new --expires soon", "YYYY-MM-DD"),
        ("add mesh roof new --public-key abc", "128 hex digits"),
        ("add mesh roof new" + "".join(f" --announce 10.1.{n}.0/24" for n in range(33)), "at most"),
        ("revoke mesh mil", "did you mean mill?"),
        ("list nowhere", "holds no authority"),
        ("show mesh/authority.toml", "has no certificate"),
        ("key mesh/authority.toml", "which no node may have"),
        ("spread mill", "is not a list of revocations"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(members, tmp_path, line, words):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = files()
    assert words in members(line, status=2)
    assert files() == before


def test_a_file_that_cannot_be_written_leaves_no_member(members):
    members("add mesh roof missing/roof", status=1)
    assert [row["name"] for row in json.loads(members("list mesh --json"))] == ["mill"]


def test_a_file_system_without_links_serves(members, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "no links here")

    monkeypatch.setattr(os, "link", refuse)
    members("add mesh roof roof")
    assert load_config(None, {"member_file": "roof"}).name == "roof"


def test_a_node_keeps_its_own_key_through_a_renewal(members, tmp_path):
    public = members("key roof.key").strip()
    assert members("key roof.key").strip() == public
    first = json.loads(
        members(f"add mesh roof one --public-key {public} --ipv4 10.44.0.8/16 --json")
    )
    second = json.loads(
        members(f"add mesh roof two --public-key {public} --expires 2099-01-31 --json")
    )
    assert second == first | {"expires": "2099-01-31"}
    assert secrets_in(tmp_path / "roof.key")[0] not in (tmp_path / "two").read_text()
    assert load_config(
        None, {"member_file": "two", "member_key_file": "roof.key"}
    ).membership.secret
    for key, words in ({}, "holds no secret"), ({"member_key_file": "mill"}, "for another key"):
        with pytest.raises(InputError, match=words):
            load_config(None, {"member_file": "two"} | key)


def test_a_revocation_is_kept_without_a_daemon_and_frees_the_name_but_not_the_key(
    members, tmp_path
):
    public = members("key mill").strip()
    assert "It is recorded" in members("revoke mesh mill --socket none", status=1)
    members("revoke mesh mill --offline")
    assert len(read_register(tmp_path / "mesh" / "revocations.toml").revocations) == 1
    assert "has been revoked" in members(f"add mesh back new --public-key {public}", status=2)
    members(f"add mesh mill new --ip {IP} --ipv4 10.44.0.7/16")
    assert [row["state"] for row in json.loads(members("list mesh --json"))] == [
        "revoked",
        "member",
    ]
    assert json.loads(members("show mesh mill --json"))["state"] == "member"


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"name": "roof"}, "name: mill gives this node 'mill'"),
        ({"ipv4": "10.44.0.8/16"}, "ipv4: mill gives this node '10.44.0.7/16'"),
        ({"prefix": "fd00::/64"}, "prefix: mill gives"),
        ({"announce": ["10.8.0.0/16"]}, "does not give this node 10.8.0.0/16"),
        ({"anycast": ["10.44.0.9"]}, "does not give this node 10.44.0.9"),
        ({"transitional": True}, "the key_file that the mesh has had"),
    ],
)
def test_a_config_cannot_go_beyond_its_member_file(members, more, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load_config(None, {"member_file": "mill"} | more)


@pytest.mark.parametrize(
    "name", ["mill", *(f"mesh/{n}.toml" for n in ("authority", "members", "revocations"))]
)
def test_a_file_that_is_cut_or_changed_is_refused_with_no_secret_shown(members, tmp_path, name):
    members("add mesh lost lost")
    members("revoke mesh lost --offline")
    path = tmp_path / name
    text, hidden = path.read_text(), secrets_in(path)

    def read():
        folder = AuthorityFolder(tmp_path / "mesh")
        return (
            load_config(None, {"member_file": "mill"}).membership,
            folder.members,
            folder.register.revocations,
        )

    true = read()
    damaged = [text[:end] for end in range(0, len(text) - 1, 17)]
    for value in re.finditer(r'(?<!shared_key = )"([0-9a-f]{64,})"', text):
        at = value.start(1) + 9
        damaged += [text[:at] + new + text[at + 1 :] for new in ("01"[text[at] == "0"], "\n", "z")]
    for content in damaged:
        path.write_text(content)
        with pytest.raises(InputError, match=path.name) as refusal:
            read()
        assert not any(secret[-12:] in str(refusal.value) for secret in hidden)
    for encoding in "utf-8-sig", "utf-16":
        path.write_bytes(text.replace("\n", " \r\n").encode(encoding))
        assert read() == true
    path.write_text(text.replace("version = 1", "version = 4"))
    with pytest.raises(InputError, match="upgrade"):
        read()


def test_a_member_file_carries_what_was_revoked_when_it_was_made(members, tmp_path):
    assert "revocations" not in (tmp_path / "mill").read_text()
    members("revoke mesh mill --offline")
    members("add mesh roof roof")
    carried = load_config(None, {"member_file": "roof"}).membership.revocations
    assert (
        [*carried]
        == [*read_register(tmp_path / "mesh" / "revocations.toml").revocations.values()]
        != []
    )
