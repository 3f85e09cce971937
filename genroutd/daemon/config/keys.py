"""The key file: one shared key a line. The first signs, and all verify."""

import hashlib
import re
import secrets
from collections.abc import Sequence
from pathlib import Path

from genroutd.atomic import write_atomically
from genroutd.errors import InputError
from genroutd.textfile import read_text

KEY_BYTES = 32
MAX_KEYS = 4  # A forged datagram costs one MAC for each.
MAX_BYTES = 64 << 10


def new_key() -> bytes:
    return secrets.token_bytes(KEY_BYTES)


def fingerprint(key: bytes) -> str:
    """Return a name for `key` that is safe to show."""
    return hashlib.sha256(b"genroutd key fingerprint" + key).hexdigest()[:8]


def read_keys(path: Path | None) -> tuple[bytes, ...]:
    return parse_keys(read_text(path, MAX_BYTES), path) if path else ()


def parse_keys(text: str, path: Path) -> tuple[bytes, ...]:
    keys = []
    for number, line in enumerate(text.split("\n"), 1):
        digits = "".join(line.partition("#")[0].split())
        if not digits:
            continue
        # No message quotes the line: it is a secret, and messages go to the log.
        if not re.fullmatch("[0-9a-fA-F]*", digits):
            raise InputError(
                f"{path}:{number}: a key has only hex digits; `genroutd keygen` makes one"
            )
        if len(digits) != 2 * KEY_BYTES:
            raise InputError(f"{path}:{number}: a key is 64 hex digits, not {len(digits)}")
        keys.append(bytes.fromhex(digits))
    distinct = tuple(dict.fromkeys(keys))
    if not distinct:
        raise InputError(f"{path}: holds no key; `genroutd keygen` makes one")
    if len(distinct) > MAX_KEYS:
        raise InputError(f"{path}: holds more than {MAX_KEYS} keys")
    return distinct


def create_key_file(path: Path) -> None:
    try:
        write_atomically(path, _encode([new_key()]), replace=False)
    except FileExistsError:
        problem = "exists, and its key would be lost; to change keys, start with --rotate add"
        raise InputError(f"{path}: {problem}") from None


def rotate(path: Path, step: str) -> None:
    """Take one step of a rotation. Nodes that are one step apart still accept each other."""
    keys = read_keys(path)
    if step == "add":
        if len(keys) > 1:
            raise InputError(f"{path}: a rotation is under way; finish it first")
        text = _encode([*keys, new_key()])
    elif len(keys) == 1:
        raise InputError(f"{path}: holds one key; a rotation starts with --rotate add")
    elif (_PROMOTED in read_text(path, MAX_BYTES)) != (step == "retire"):
        due = "promote" if step == "retire" else "retire"
        raise InputError(f"{path}: the next step is --rotate {due}")
    elif step == "promote":
        text = _encode(keys[::-1]) + f"{_PROMOTED}\n".encode()
    else:
        text = _encode(keys[:1])
    write_atomically(path, text)


_PROMOTED = "# The first key is the new one."


def _encode(keys: Sequence[bytes]) -> bytes:
    return "".join(f"{key.hex()}\n" for key in keys).encode()
