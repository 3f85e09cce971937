"""What those files have in common: TOML with a version, and values in hex.

No message quotes a file's content, since that may be a secret and messages go to the log.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path

import tomli_w

from genroutd.atomic import write_atomically
from genroutd.errors import InputError
from genroutd.textfile import read_text
from genroutd.tomlfile import ConfigFile

VERSION = 1
MAX_BYTES = 128 << 20
SMALL = 64 << 10

Value = str | int | bytes | list[bytes] | list[str]


class Document:
    def __init__(
        self, path: Path, what: str, keys: Iterable[str], limit: int = SMALL, newest: int = VERSION
    ) -> None:
        """`what` is how a message names this kind of file. It may have only these `keys`."""
        self._what = what
        self._file = ConfigFile(path, read_text(path, limit), secret=True, newest=newest)
        self._values = {key.lower(): value for key, value in self._file.values.items()}
        if self._values.keys() - set(keys) or len(self._values) < len(self._file.values):
            raise InputError(f"{path}: is not {what}")

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def mistake(self, key: str, problem: object, item: object = None) -> InputError:
        return InputError(f"{self._file.place(key, item)}: {key}: {problem}")

    def text(self, key: str) -> str:
        value = self._value(key)
        if not isinstance(value, str):
            raise self.mistake(key, "must be text")
        return value

    def texts(self, key: str) -> list[str]:
        values = self._value(key)
        if not isinstance(values, list) or not all(isinstance(one, str) for one in values):
            raise self.mistake(key, "must be a list of texts")
        return values

    def number(self, key: str) -> int:
        value = self._value(key)
        if type(value) is not int or value < 0:
            raise self.mistake(key, "must be a whole number")
        return value

    def hex(self, key: str, size: int = 0) -> bytes:
        return self._from_hex(key, self.text(key), size)

    def hex_list(self, key: str, most: int) -> list[bytes]:
        values = self._value(key)
        if not isinstance(values, list) or len(values) > most:
            raise self.mistake(key, f"must be a list of at most {most:,}")
        return [self._from_hex(key, value, 0) for value in values]

    def _value(self, key: str) -> object:
        if key not in self._values:
            raise InputError(
                f"{self._file.path}: has no {key}, so is cut short or not {self._what}"
            )
        return self._values[key]

    def _from_hex(self, key: str, text: object, size: int) -> bytes:
        value = from_hex(text) if isinstance(text, str) else b""
        if not value or len(value) != (size or len(value)):
            raise self.mistake(key, f"must be {2 * size or 'pairs of'} hex digits", text)
        return value


def from_hex(text: str) -> bytes:
    """Return nothing if it is not hex."""
    try:
        return bytes.fromhex("".join(text.split()))
    except ValueError:
        return b""


def write(
    path: Path,
    comment: str,
    values: Mapping[str, Value],
    *,
    replace: bool = False,
    version: int = VERSION,
) -> None:
    document = {"version": version} | {key: _in_hex(value) for key, value in values.items()}
    try:
        write_atomically(path, f"# {comment}\n{tomli_w.dumps(document)}".encode(), replace=replace)
    except FileExistsError:
        raise InputError(f"{path}: exists, and is never written over") from None


def _in_hex(value: object) -> object:
    if isinstance(value, list):
        return list(map(_in_hex, value))
    return value.hex() if isinstance(value, bytes) else value
