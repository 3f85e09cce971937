"""Checked access to one table of a TOML file, whose errors name the line and the key."""

import re
import tomllib
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from genroutd.core.base.settings import suggestion
from genroutd.errors import InputError

T = TypeVar("T")

_HEADER = re.compile(r"\s*\[\[?\s*[\"']?([\w-]+)[\"']?\s*\]")
_KEY = re.compile(r"\s*[\"']?([\w-]+)[\"']?\s*=")


def _fold(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _find_lines(text: str) -> dict[tuple[str, int, str], int]:
    """Return the line of each (table, its index, key), as tomllib keeps no positions."""
    lines: dict[tuple[str, int, str], int] = {}
    counts: dict[str, int] = {}
    table = ""
    for number, line in enumerate(text.split("\n"), 1):
        if header := _HEADER.match(line):
            table = _fold(header[1])
            counts[table] = counts.get(table, -1) + 1
            lines.setdefault(("", 0, table), number)
            lines[table, counts[table], ""] = number
        elif key := _KEY.match(line):
            lines.setdefault((table, counts.get(table, 0), _fold(key[1])), number)
    return lines


class Table:
    def __init__(
        self, values: Any, lines: dict[tuple[str, int, str], int], name: str = "", index: int = 0
    ) -> None:
        self._lines, self._name, self._index = lines, name, index
        if not isinstance(values, dict):
            raise self.error("", f"must be a table, such as [{name}]")
        self._values: dict[str, Any] = {}
        for key, value in values.items():
            if _fold(key) in self._values:
                raise self.error(_fold(key), "is given twice, in different letter case")
            self._values[_fold(key)] = value

    @classmethod
    def parse(cls, text: str) -> "Table":
        try:
            return cls(tomllib.loads(text), _find_lines(text))
        except RecursionError:
            raise InputError("nested too deeply") from None
        except ValueError as error:
            raise InputError(str(error)) from None

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def error(self, key: str, problem: object) -> InputError:
        here = self._name, self._index
        line = self._lines.get((*here, key)) or self._lines.get((*here, ""))
        table = f"event {self._index + 1}" if self._name == "event" else self._name
        parts = [f"line {line}" if line else "", table, key, str(problem)]
        return InputError(": ".join(filter(None, parts)))

    def allow(self, keys: Collection[str]) -> None:
        for key in self._values:
            if key not in keys:
                hint = suggestion(key, list(keys)) or f"; expected {', '.join(keys)}"
                raise self.error(key, "no such key here" + hint)

    def need(self, key: str, parse: Callable[[Any], T]) -> T:
        if key not in self:
            raise self.error(key, "is missing")
        try:
            return parse(self._values[key])
        except InputError as error:
            raise self.error(key, error) from None

    def get(self, key: str, parse: Callable[[Any], T]) -> T | None:
        return self.need(key, parse) if key in self else None

    def choice(self, key: str, choices: Collection[str]) -> str:
        word = _fold(self.need(key, text))
        if word not in choices:
            hint = suggestion(word, list(choices))
            raise self.error(key, f"must be one of {', '.join(choices)}, not {word!r:.60}{hint}")
        return word

    def table(self, key: str) -> "Table":
        return Table(self._values.get(key, {}), self._lines, key)

    def tables(self, key: str) -> list["Table"]:
        entries = self._values.get(key, [])
        if not isinstance(entries, list):
            raise self.error(key, f"must be a list of tables; write [[{key}]]")
        return [Table(entry, self._lines, key, index) for index, entry in enumerate(entries)]


def text(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"must be text, not {value!r:.60}")
    return value.strip()


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"must be true or false, not {value!r:.60}")
    return value


def within(parse: Callable[[Any], float], least: float, most: float) -> Callable[[Any], float]:
    def checked(value: object) -> float:
        if not least <= (number := parse(value)) <= most:
            raise InputError(f"must be from {least:g} to {most:g}, not {value!r}")
        return number

    return checked
