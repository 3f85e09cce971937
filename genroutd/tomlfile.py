"""A TOML config file: its values, and the line on which each stands."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from genroutd.errors import InputError
from genroutd.textfile import read_text

VERSION = 1
MAX_BYTES = 256 << 10
MAX_DOTS = 1024  # On one line. tomllib's time and memory grow with the square of a key's parts.


def parse_value(text: str) -> Any:
    """Read `text` as a TOML value, or else as plain text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Read what `--set` is given."""
    values = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: expected KEY=VALUE")
        values[key.strip().lower().replace("-", "_")] = parse_value(text.strip())
    return values


class ConfigFile:
    def __init__(
        self, path: Path, text: str, *, secret: bool = False, newest: int = VERSION
    ) -> None:
        """No message quotes any part of a `secret` file."""
        self.path = path
        self._secret = secret
        self._lines = text.split("\n")
        self.values = self._parse(text)
        for key in [key for key in self.values if key.lower() == "version"]:
            version = self.values.pop(key)
            if type(version) is not int or version < 1:
                raise InputError(f"{self.place(key)}: {key}: must be the number {VERSION}")
            if version > newest:
                problem = f"this genroutd reads version {newest}; upgrade it to read a newer file"
                raise InputError(f"{self.place(key)}: {key}: {problem}")

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls(path, read_text(path, MAX_BYTES))

    def place(self, key: str, item: object = None) -> str:
        """Return `file:line` for `key`, or for the `item` of its list or table."""
        start = re.compile(rf"""\s*\[*\s*["']?{re.escape(key)}["']?\s*[=.\]]""")
        for number, line in enumerate(self._lines):
            if start.match(line):
                return f"{self.path}:{self._line_of(item, number) + 1}"
        return str(self.path)

    def _line_of(self, item: object, first: int) -> int:
        if isinstance(item, str) and item:
            word = re.compile(rf"(?<![\w-]){re.escape(item)}(?![\w-])")
            for number in range(first, len(self._lines)):
                if word.search(self._lines[number].partition("#")[0]):
                    return number
        return first

    def _parse(self, text: str) -> dict[str, Any]:
        for number, line in enumerate(self._lines, 1):
            if line.count(".") > MAX_DOTS:
                raise InputError(f"{self.path}:{number}: more than {MAX_DOTS} dots; split the line")
            # Python refuses to print such a number. The same digits in quotes are a text.
            if re.search(r"""(?<![\w"'])0[xob][0-9a-fA-F_]{1000}""", line):
                raise InputError(f"{self.path}:{number}: the number is too long")
        try:
            return tomllib.loads(text)
        except RecursionError:
            raise InputError(f"{self.path}: lists or tables are nested too deeply") from None
        except ValueError as error:
            raise InputError(self._explain(str(error))) from None

    def _explain(self, message: str) -> str:
        problem, _, where = message.partition(" (at ")
        found = re.match(r"line (\d+)", where)
        number = int(found[1]) if found else len("\n".join(self._lines).rstrip().split("\n"))
        if self._secret:
            return f"{self.path}:{number}: not valid TOML; the file is damaged, or of another kind"
        line = self._lines[number - 1]
        key = re.match(r"\s*([\w-]{1,60})\s*[=:]", line)
        if problem.startswith("Cannot overwrite"):
            problem = "given twice"
        elif re.search("[\u2018\u2019\u201c\u201d]", line):
            problem += "; use straight quotes"
        elif "\xa0" in line:
            problem += "; the line has a no-break space"
        elif problem == "Invalid value":
            problem += "; text needs quotes, and true and false are lower case"
        return f"{self.path}:{number}: {f'{key[1]}: ' if key else ''}not valid TOML: {problem}"
