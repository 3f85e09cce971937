"""Invitations, changes, rotations and passphrases, as the authority's commands make them."""

import json
import shutil
import time
from contextlib import closing
from pathlib import Path

import pytest

from genroutd.core.members.authority import MemberKeys, claim
from genroutd.core.members.certificate import decode_certificate
from genroutd.core.members.register import Register, Trust, witness
from genroutd.daemon.config.options import load_config
from genroutd.daemon.members import authority_folder
from genroutd.daemon.members.invitation import keep_membership, read_line
from genroutd.daemon.members.revocation_list import read_register
from genroutd.daemon.state import State
from genroutd.errors import InputError
from tests.daemon.test_members import members  # noqa: F401

# ruff: noqa: F811


def join(line, state="state"):
    config = load_config(None, {"join": line, "state_dir": state}, of_host=True)
    with closing(State(Path(state))) as opened:
        keep_membership(opened, config.settings.prefix, config.membership)
    return config


def told(folder="mesh"):
    """Return the register of `mill`, once it has heard all that the folder says."""
    membership = load_config(None, {"member_file": "mill"}).membership
    register = Register(Trust.of(membership))
    for statement in read_register(Path(folder, "revocations.toml")).everything():
        register.add(statement)
    return register, membership.signed


def test_a_line_is_short_survives_a_chat_and_is_needed_once(members, monkeypatch):
    rights = "--ipv4 10.44.0.9/16 --announce 10.9.0.0/24 --group Admins --peer hub.example.org:443"
    (line,) = members(f"invite mesh laptop {rights}").splitlines()
    assert len(line) < 350
    first = join(f' "{line[:70]}\r\n  {line[70:]}" ')
    assert (first.name, first.peers) == ("laptop", ("hub.example.org:443",))
    assert first.membership.certificate.groups == ("admins",)
    assert line not in json.dumps(first.flat())
    monkeypatch.setattr(time, "time", lambda: 4e9)
    assert join(line) == first
    assert load_config(None, {"state_dir": "state"}, of_host=True).membership == first.membership
    with pytest.raises(InputError, match="ended on"):
        join(line, "other")


def test_a_line_that_is_cut_or_changed_is_refused_and_not_shown(members):
    line = members("invite mesh laptop").strip()
    changed = (line[:at] + "AB"[line[at] == "A"] + line[at + 1 :] for at in range(len(line) - 1))
    for bad in *changed, *(line[:at] for at in range(len(line) - 1)):
        with pytest.raises(InputError, match="invitation") as refusal:
            read_line(bad)
        assert line[12:24] not in str(refusal.value)


def test_a_second_invitation_takes_the_place_of_the_first_which_is_kept(members, tmp_path):
    first, second = (join(members(f"invite mesh {name}")) for name in ("one", "two"))
    (kept,) = (tmp_path / "state").glob("member-*.toml")
    assert load_config(None, {"member_file": kept}).membership == first.membership
    assert load_config(None, {"state_dir": "state"}, of_host=True).name == second.name


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("invite mesh mill", "a member already"),
        ("invite mesh x --valid-for 7", "--valid-for"),
        ("invite mesh x --valid-for 91d", "--valid-for"),
        ("invite mesh x --group a:b", "--group"),
        ("invite mesh x --group mill", "both a member's name and a group"),
        ("invite mesh x --peer a:b:c", "peers"),
        ("set mesh guest --group a --offline", "not known to have joined"),
        ("set mesh mill --name guest --offline", "invited already"),
        ("set mesh mill --ip fd67:656e:726f:7574::8 --offline", "keeps its address"),
        ("set mesh mill --no-group --group a --offline", "leave --no-group out"),
        ("rotate mesh --recovery-key mesh/key --offline", "keep it outside"),
        ("recover mesh mill --offline", "not a recovery key"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(members, tmp_path, line, words):
    members("invite mesh guest")
    before = {path: path.read_bytes() for path in (tmp_path / "mesh").iterdir()}
    assert words in members(line, status=2)
    assert {path: path.read_bytes() for path in (tmp_path / "mesh").iterdir()} == before


def test_a_change_ends_the_old_certificate_and_frees_what_that_had(members):
    members("set mesh mill --no-announce --no-ipv4 --name barn --group farm --offline")
    register, old = told()
    assert (register.read(old).name, register.read(old).prefixes) == ("barn", ())
    members("invite mesh mill --ipv4 10.44.0.7/16")


def test_a_claim_with_anothers_key_does_not_get_that_one_revoked(members):
    invitation = read_line(members("invite mesh guest"))
    mill = load_config(None, {"member_file": "mill"}).membership
    signed = claim(invitation.certificate, invitation.secret, mill.secret)
    seen = witness(decode_certificate(signed), 1, mill.certificate, MemberKeys(mill.secret).signer)
    with authority_folder.AuthorityFolder.open(Path("mesh")) as folder:
        folder.learn([seen])
        assert folder.register.claims
    members("revoke mesh guest --offline")
    assert not told()[0].objection(mill.certificate)


def test_all_that_are_about_to_expire_are_renewed(members, monkeypatch):
    for name, day in ("past", "2090-01-01"), ("soon", "2090-01-20"), ("later", "2090-06-01"):
        members(f"add mesh {name} {name} --expires {day}")
    monkeypatch.setattr(time, "time", lambda: 3_787_700_000)  # 2090-01-10.
    done = json.loads(members("renew mesh --offline --json"))
    assert (done["renewed"], done["not_renewed"]) == (["soon"], ["past"])
    assert json.loads(members("show mesh soon --json"))["expires"] == "2091-01-10"


@pytest.mark.parametrize("fails_at", ["write_register", "_finish_rotation"])
def test_a_rotation_that_is_killed_has_happened_or_has_not(members, monkeypatch, fails_at):
    real = getattr(authority_folder, fails_at)

    def die(path, *rest):
        if rest:
            real(path, *rest)
        if Path("mesh/.next-revocations.toml").exists():
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(authority_folder, fails_at, die)
        members("rotate mesh --offline", status=130)
    members("set mesh mill --group after --offline")
    register, old = told()
    assert register.read(old).groups == ("after",)
    assert bool(register.charter) == (fails_at == "_finish_rotation")


def test_an_old_folder_is_given_a_recovery_key_that_wins_over_its_copy(members, tmp_path):
    members("rotate mesh --recovery-key rescue --offline")
    shutil.copytree("mesh", "stolen")
    members("revoke stolen mill --offline")
    members("rotate stolen --offline")
    members("init other --recovery-key false")
    assert "another recovery key" in members("recover mesh false --offline", status=2)
    register, signed = told("stolen")
    assert register.objection(load_config(None, {"member_file": "mill"}).membership.certificate)
    members("recover mesh rescue --offline")
    for statement in read_register(tmp_path / "mesh" / "revocations.toml").everything():
        register.add(statement)
    assert not register.objection(register.read(signed))


def test_a_passphrase_locks_the_secret_through_a_rotation(members, tmp_path, monkeypatch):
    secret = (tmp_path / "mesh" / "authority.toml").read_text().split('secret = "')[1][:64]
    (tmp_path / "phrase").write_text("caf\u00e9 noir\r\n", encoding="utf-8-sig")
    members("passphrase mesh --new-passphrase-file phrase")
    assert secret not in (tmp_path / "mesh" / "authority.toml").read_text()
    assert "mill" in members("list mesh")
    assert "GENROUTD_PASSPHRASE" in members("invite mesh x", status=2)
    monkeypatch.setenv("GENROUTD_PASSPHRASE", "wrong")
    assert "is wrong" in members("rotate mesh --offline", status=2)
    monkeypatch.setenv("GENROUTD_PASSPHRASE", "cafe\u0301 noir")
    members("rotate mesh --offline")
    monkeypatch.delenv("GENROUTD_PASSPHRASE")
    assert "GENROUTD_PASSPHRASE" in members("invite mesh x", status=2)
    members("passphrase mesh --remove --passphrase-file phrase")
    members("invite mesh x")


@pytest.mark.parametrize(
    "rule", ["admins", "a:tcp/0", "a:tcp/9-8", "a:icmp/1", "a:gre", "a:tcp/70000", "a:any@nowhere"]
)
def test_a_bad_rule_is_refused(members, rule):
    with pytest.raises(InputError, match="allow: "):
        load_config(None, {"member_file": "mill", "allow": [rule]})


def test_rules_need_a_private_mesh():
    with pytest.raises(InputError, match="only in a private mesh"):
        load_config(None, {"allow": ["a:any"]})
