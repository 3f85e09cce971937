import itertools

import pytest

from genroutd.cli.main import main
from genroutd.daemon.config.keys import read_keys
from genroutd.errors import InputError

KEY = bytes(range(32))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "key"


def test_keygen_prints_a_new_key_each_time(capsys):
    assert main(["keygen"]) == main(["keygen"]) == 0
    first, second = map(bytes.fromhex, capsys.readouterr().out.split())
    assert len(first) == 32
    assert first != second


def test_keygen_writes_a_private_file_and_never_overwrites_one(path):
    assert main(["keygen", str(path)]) == 0
    keys = read_keys(path)
    assert path.stat().st_mode & 0o777 == 0o600
    assert main(["keygen", str(path)]) == 2
    assert read_keys(path) == keys
    assert list(path.parent.iterdir()) == [path]


def test_nodes_one_step_apart_in_a_rotation_accept_each_other(path):
    main(["keygen", str(path)])
    path.chmod(0o640)
    stages = [read_keys(path)]
    for step in ("add", "promote", "retire"):
        for wrong in {"add", "promote", "retire"} - {step}:
            assert main(["keygen", str(path), "--rotate", wrong]) == 2
        assert main(["keygen", str(path), "--rotate", step]) == 0
        stages.append(read_keys(path))
    for behind, ahead in itertools.pairwise(stages):
        assert behind[0] in ahead
        assert ahead[0] in behind
    assert stages[0][0] not in stages[-1]
    assert path.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_file_as_people_save_it(path, encoding):
    path.write_bytes(f"# ours\r\n\r\n  {KEY.hex().upper()} # 2026\r\n".encode(encoding))
    assert read_keys(path) == (KEY,)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no key"),
        ("\n" + KEY.hex()[:-1], ":2: a key is 64 hex digits, not 63"),
        ("hunter2", ":1: a key has only hex digits"),
        ("".join(f"{n:064x}\n" for n in range(5)), "more than 4 keys"),
    ],
)
def test_a_bad_key_file_is_refused_without_showing_it(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message) as refusal:
        read_keys(path)
    assert not any(word in str(refusal.value).removeprefix(str(path)) for word in text.split())
