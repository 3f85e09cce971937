import errno
import os
from contextlib import closing

import pytest

from genroutd.daemon.state import State
from genroutd.errors import GenroutdError


@pytest.fixture
def state(tmp_path):
    with closing(State(tmp_path / "state")) as state:
        yield state


def test_what_is_written_is_read_back(state):
    assert state.read_identity() is None
    state.write_identity(0xABC)
    state.write("ledger", {"owed": {10: 1.5, 9: 2}})
    assert state.read_identity() == 0xABC
    assert state.read("ledger") == {"owed": {"10": 1.5, "9": 2}}


def test_a_second_user_of_the_directory_is_refused(state):
    with pytest.raises(GenroutdError, match="another daemon"):
        State(state.directory)


def test_no_truncation_or_changed_bit_gives_another_identity(state):
    state.write_identity(0x0123456789ABCDEF)
    path = state.directory / "identity.json"
    good = path.read_bytes().strip()
    flipped = [good[:n] + bytes([good[n] ^ 1]) + good[n + 1 :] for n in range(len(good))]
    for damaged in [*flipped, *(good[:n] for n in range(len(good))), b"[]", b"[" * 9999]:
        path.write_bytes(damaged)
        with pytest.raises(GenroutdError, match=r"identity\.json: damaged; restore it"):
            state.read_identity()


def test_a_newer_format_is_refused(state):
    (state.directory / "identity.json").write_text('{"version": 2}')
    with pytest.raises(GenroutdError, match="newer genroutd"):
        state.read_identity()


def test_a_full_disk_leaves_the_old_content(state, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    state.write_identity(1)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(GenroutdError, match=r"identity\.json: cannot be saved: No space left"):
        state.write_identity(2)
    assert state.read_identity() == 1
    assert os.listdir(state.directory) == ["identity.json"]
