"""`members` and `keygen`, killed before each of their file operations, and run side by side."""

import contextlib
import errno
import itertools
import json
import os
import re
import signal
from pathlib import Path

import pytest

from genroutd.cli.main import main
from genroutd.core.members.certificate import Certificate
from genroutd.daemon.config.keys import read_keys
from genroutd.daemon.members.authority_folder import AuthorityFolder
from genroutd.daemon.members.member_file import read_member_file
from genroutd.wire.control import pack

OPERATIONS = "open", "mkdir", "fsync", "fchmod", "link", "rename", "replace", "unlink"
MESH = {"mesh/authority.toml", "mesh/members.toml", "mesh/revocations.toml"}
INIT, ADD = "members init mesh", "members add mesh mill mill --ipv4 10.44.0.7/16"
PUBLIC = "ab" * 64


def start(line, kill_at=None):
    if pid := os.fork():
        return pid
    try:
        count = itertools.count()

        def fatal(operation):
            def call(*arguments, **options):
                if next(count) == kill_at:
                    os.kill(os.getpid(), signal.SIGKILL)
                return operation(*arguments, **options)

            return call

        for name in OPERATIONS:
            setattr(os, name, fatal(getattr(os, name)))
        os._exit(main(line.split()))
    finally:
        os._exit(99)


def wait(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def files():
    return {str(path) for path in Path().rglob("*") if path.is_file()}


def members():
    with AuthorityFolder.open(Path("mesh")) as folder:
        return [one for one in folder.members if not folder.is_revoked(one)]


@pytest.fixture(params=["nameless files", "plain files"])
def kills(request, tmp_path, monkeypatch):
    """Yield in a new folder after each kill of the last line, until it runs to its end."""
    monkeypatch.setattr(os, "fsync", lambda _: None)  # A kill loses nothing that was written.
    if request.param == "plain files":

        def refuse(*_, **__):
            raise OSError(errno.EPERM, "no links here")

        monkeypatch.setattr(os, "link", refuse)

    def kills(*lines):
        for point in itertools.count():
            (tmp_path / str(point)).mkdir()
            with contextlib.chdir(tmp_path / str(point)):
                assert not any(main(line.split()) for line in lines[:-1])
                if (status := wait(start(lines[-1], point))) != -signal.SIGKILL:
                    assert (status, point > 3) == (0, True)
                    return
                if request.param == "nameless files":
                    drafts = Path().rglob(".*")
                    assert not any(re.search("secret =", path.read_text()) for path in drafts)
                yield

    return kills


@pytest.mark.parametrize(
    ("lines", "made", "names"),
    [
        ([INIT], set(), []),
        ([INIT, ADD], {"mill"}, ["mill"]),
        ([INIT, f"{ADD} --public-key {PUBLIC}"], {"mill"}, ["mill"]),
        ([INIT, ADD, "members revoke mesh mill --offline"], {"mill"}, []),
        ([INIT, "members key own"], {"own"}, []),
    ],
)
def test_a_killed_members_command_can_be_run_again(kills, lines, made, names):
    for _ in kills(*lines):
        assert main(lines[-1].split()) == 0
        assert files() == MESH | made
        assert [one.name for one in members()] == names
        assert members() == [read_member_file(Path(name)).certificate for name in names]


def test_a_file_from_a_killed_add_is_listed_or_revoked_even_if_it_was_moved(kills):
    for _ in kills(INIT, ADD):
        if Path("mill").exists():
            certificate = read_member_file(Path("mill").rename("moved")).certificate
            with AuthorityFolder.open(Path("mesh")) as folder:
                assert certificate in folder.members or folder.is_revoked(certificate)


@pytest.mark.parametrize(
    ("lines", "keys"), [(["keygen key"], 1), (["keygen key", "keygen key --rotate add"], 2)]
)
def test_a_killed_keygen_is_done_or_can_be_run_again(kills, lines, keys):
    for _ in kills(*lines):
        is_done = Path("key").exists() and len(read_keys(Path("key"))) == keys
        assert main(lines[-1].split()) == (2 if is_done else 0)
        assert (files(), len(read_keys(Path("key")))) == ({"key"}, keys)


def test_commands_side_by_side_lose_no_member(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"node{number}" for number in range(6)]
    for lines in [INIT] * 4, [f"members add mesh {name} {name}" for name in names * 2]:
        assert not any(map(wait, list(map(start, lines))))
    assert set(members()) == {read_member_file(Path(name)).certificate for name in names}


@pytest.mark.parametrize("by_0_2", [True, False])
def test_a_member_is_not_expired_while_an_earlier_certificate_holds(
    tmp_path, monkeypatch, capsys, by_0_2
):
    """Only a renewal by release 0.2 leaves one standing."""
    monkeypatch.chdir(tmp_path)
    main(INIT.split())
    for file, day in ("one", "2099-01-01"), ("two", "2098-01-01"):
        with monkeypatch.context() as patch:
            if by_0_2:
                patch.setattr(Certificate, "encode", lambda one: pack(1, *one[:8]))
            main(f"members add mesh mill {file} --public-key {PUBLIC} --expires {day}".split())
    between = ("member", "2099-01-01") if by_0_2 else ("expired", "2098-01-01")
    for year, state, expires in (2098.5, *between), (2100, "expired", "2098-01-01"):
        monkeypatch.setattr("time.time", lambda year=year: (year - 1970) * 365.25 * 86400)
        capsys.readouterr()
        main(["members", "list", "mesh", "--json"])
        (row,) = json.loads(capsys.readouterr().out)
        assert (row["state"], row["expires"]) == (state, expires)
