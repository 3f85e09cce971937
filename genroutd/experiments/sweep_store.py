"""A sweep's directory: the journal of finished runs, and the tables made from it."""

import csv
import fcntl
import io
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from genroutd.atomic import write_atomically
from genroutd.errors import GenroutdError, InputError
from genroutd.outputs import make_folder, write_output
from genroutd.textfile import decode

Row = dict[str, Any]

FORMAT = 1
JOURNAL = "runs.jsonl"
RESULTS, SUMMARY = "results.csv", "summary.csv"
MAX_JOURNAL_BYTES = 1_000_000_000
MAX_LINE = 1_000_000
MAX_FIGURE = 1e18
_LABELS = {"topology", "scheme", "seed"}
_LINE_START = '{"format": '
_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


class Journal:
    """One JSON line a run, written as it ends. The CSV is never read, so users may edit it."""

    def __init__(self, directory: Path) -> None:
        self.results: dict[str, Row] = {}
        self._inputs: dict[str, object] = {}
        self._path = directory / JOURNAL
        for table in directory / RESULTS, directory / SUMMARY:
            if table.exists() and not self._path.exists():
                raise InputError(f"{table}: not from a sweep; choose another --out")
        make_folder(directory)

    def __enter__(self) -> Self:
        self._file = self._open()
        try:
            if self._file.seek(0, os.SEEK_END) > MAX_JOURNAL_BYTES:
                raise InputError(f"{self._path}: larger than {MAX_JOURNAL_BYTES:,} bytes")
            self._file.seek(0)
            self._resume(self._file.readall())
        except BaseException:
            self._file.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, key: str, figures: Row, inputs: Row) -> None:
        rest, end = _line(key, figures, inputs), self._file.seek(0, os.SEEK_END)
        try:
            while rest:  # A disk that fills takes a part, and fails only at the next write.
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._file.truncate(end)
            raise OSError(error.errno, error.strerror, str(self._path)) from None
        self.results[key] = figures

    def _open(self) -> io.FileIO:
        file = self._path.open("a+b", buffering=0)
        try:
            # Not flock: forked workers would hold that on after the sweep itself was killed.
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            file.close()
            raise GenroutdError(f"{self._path}: another sweep is using it") from None
        return file

    def _resume(self, data: bytes) -> None:
        lines = decode(data, str(self._path)).split("\n")
        for number, line in enumerate(lines, 1):
            if line.strip():
                self._read_line(line, f"{self._path}: line {number}", last=number == len(lines))
        # Appending needs UTF-8 and a whole last line, which an editor or a crash may have taken.
        clean = b"".join(_line(k, figures, self._inputs[k]) for k, figures in self.results.items())
        if clean != data:
            write_atomically(self._path, clean)
            with self._file:
                self._file = self._open()

    def _read_line(self, line: str, place: str, last: bool) -> None:
        try:
            record = json.loads(line) if len(line) < MAX_LINE else None
        except (ValueError, RecursionError):
            if last and _LINE_START.startswith(line[: len(_LINE_START)]):
                return  # The sweep was killed as it wrote this run.
            record = None
        match record:
            case {"format": int(version)} if version > FORMAT:
                raise InputError(f"{place}: format {version} needs a newer genroutd")
            case {"format": 1, "run": str(key), "figures": dict(figures), **rest} if _plain(
                figures
            ):
                self.results[key], self._inputs[key] = figures, rest.get("inputs")
            case _:
                raise InputError(f"{place}: not a sweep's run; remove the line to run it again")


def _plain(figures: Row) -> bool:
    """A run has either figures or an error. NaN fails every comparison, and so is refused."""
    numbers = [value for key, value in figures.items() if key != "error" and value is not None]
    return (
        isinstance(figures.get("error"), str | None)
        and bool(numbers or figures.get("error"))
        and not figures.keys() & _LABELS
        and all(type(value) in (int, float) and 0 <= value <= MAX_FIGURE for value in numbers)
    )


def _line(key: str, figures: Row, inputs: object) -> bytes:
    known = {"inputs": inputs} if inputs else {}
    return json.dumps({"format": FORMAT, "run": key, "figures": figures} | known).encode() + b"\n"


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(as_text, columns))
    writer.writerows([as_text(row.get(key)) for key in columns] for row in rows)
    write_output(path, text.getvalue().encode(errors="backslashreplace"))


def as_text(cell: object) -> object:
    """Keep a spreadsheet from running a map's name as a formula."""
    if isinstance(cell, bool | tuple | list | dict):
        return json.dumps(cell)
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return "'" + cell
    return cell
