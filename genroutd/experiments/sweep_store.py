"""A sweep's directory: the journal of finished runs, and the CSV made from it."""

import csv
import fcntl
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from genroutd.errors import GenroutdError, InputError
from genroutd.textfile import decode

Row = dict[str, Any]

FORMAT = 1
JOURNAL = "runs.jsonl"
RESULTS = "results.csv"
MAX_JOURNAL_BYTES = 500_000_000
MAX_LINE = 100_000
_LINE_START = '{"format": '
_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


class Journal:
    """One JSON line a run, written as it ends. The CSV is never read, so users may edit it."""

    def __init__(self, directory: Path) -> None:
        self.results: dict[str, Row] = {}
        self._path = directory / JOURNAL
        if directory.exists() and not directory.is_dir():
            raise InputError(f"{directory}: not a directory")
        if (directory / RESULTS).exists() and not self._path.exists():
            raise InputError(f"{directory / RESULTS}: not from a sweep; choose another --out")
        directory.mkdir(parents=True, exist_ok=True)

    def __enter__(self) -> Self:
        self._file = self._path.open("a+b", buffering=0)
        try:
            # Not flock: forked workers would hold that on after the sweep itself was killed.
            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if self._file.seek(0, os.SEEK_END) > MAX_JOURNAL_BYTES:
                raise InputError(f"{self._path}: larger than {MAX_JOURNAL_BYTES:,} bytes")
            self._file.seek(0)
            self._resume(self._file.readall())
        except BaseException as error:
            self._file.close()
            if isinstance(error, BlockingIOError | PermissionError):
                raise GenroutdError(f"{self._path}: another sweep is using it") from None
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, key: str, figures: Row) -> None:
        self.results[key] = figures
        self._file.write(_line(key, figures))

    def _resume(self, data: bytes) -> None:
        lines = decode(data, str(self._path)).split("\n")
        for number, line in enumerate(lines, 1):
            if line.strip():
                self._read_line(line, f"{self._path}: line {number}", last=number == len(lines))
        # Appending needs UTF-8 and a whole last line, which an editor or a crash may have taken.
        clean = b"".join(_line(key, figures) for key, figures in self.results.items())
        kept = len(clean) if data.startswith(clean) else 0
        self._file.truncate(kept)
        self._file.write(clean[kept:])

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
            case {"format": 1, "run": str(key), "figures": dict(figures)} if _plain(figures):
                self.results[key] = figures
            case _:
                raise InputError(f"{place}: not a sweep's run; remove the line to run it again")


def _plain(figures: Row) -> bool:
    return all(
        isinstance(value, str | None) if key == "error" else isinstance(value, int | float | None)
        for key, value in figures.items()
    )


def _line(key: str, figures: Row) -> bytes:
    return json.dumps({"format": FORMAT, "run": key, "figures": figures}).encode() + b"\n"


def write_csv(directory: Path, rows: Sequence[Row]) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row if key != "error"))
    draft = directory / f"{RESULTS}.new"
    with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(as_text, [*columns, "error", "format"]))
        for row in rows:
            writer.writerow([*(as_text(row.get(key)) for key in (*columns, "error")), FORMAT])
    draft.replace(directory / RESULTS)


def as_text(cell: object) -> object:
    """Keep a spreadsheet from running a map's name as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return "'" + cell
    return cell
