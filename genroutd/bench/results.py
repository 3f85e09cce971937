"""The file of results, and the medians that are read from it."""

import dataclasses
import json
import statistics
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from genroutd.errors import InputError
from genroutd.outputs import write_output
from genroutd.textfile import read_text

VERSION = 1
MAX_BYTES = 20_000_000
MAX_VALUE = 1e15


@dataclass(frozen=True)
class Sample:
    """With `more_than`, the wait was given up and `value` is a lower bound."""

    figure: str
    value: float
    more_than: bool = False


@dataclass(frozen=True)
class Run:
    measure: str
    router: str
    repeat: int
    took_s: float
    samples: list[Sample]
    error: str | None = None


class Summary(NamedTuple):
    median: float
    least: float
    most: float
    samples: int
    more_than: bool  # The median is a lower bound.
    most_more_than: bool


@dataclass
class Results:
    setup: dict[str, str]
    quick: bool = False
    runs: list[Run] = field(default_factory=list)

    def has(self, measure: str, router: str, repeat: int) -> bool:
        key = (measure, router, repeat)
        return any((r.measure, r.router, r.repeat) == key and not r.error for r in self.runs)

    def add(self, run: Run) -> None:
        """Add a run, in the place of an earlier try at it."""
        key = (run.measure, run.router, run.repeat)
        self.runs = [*(r for r in self.runs if (r.measure, r.router, r.repeat) != key), run]

    def summary(self, figure: str, router: str) -> Summary | None:
        runs = (run for run in self.runs if run.router == router)
        samples = [sample for run in runs for sample in run.samples if sample.figure == figure]
        if not samples:
            return None
        samples.sort(key=lambda sample: sample.value)
        values = [sample.value for sample in samples]
        bounds = [sample.more_than for sample in samples]
        median, bounded = statistics.median(values), any(bounds[: len(values) // 2 + 1])
        return Summary(median, values[0], values[-1], len(values), bounded, any(bounds))

    def document(self) -> dict[str, Any]:
        return {"version": VERSION, **dataclasses.asdict(self)}

    def save(self, path: Path) -> None:
        write_output(path, json.dumps(self.document(), indent=1).encode() + b"\n")


def load(path: Path) -> Results:
    text = read_text(path, MAX_BYTES)
    try:
        document = json.loads(text)
        if _field(document, "version", int) > VERSION:
            raise InputError(f"{path}: format {document['version']} needs a newer genroutd")
        setup = {key: str(value) for key, value in _field(document, "setup", dict).items()}
        runs = [_run_at(index, run) for index, run in enumerate(_field(document, "runs", list))]
        return Results(setup, _field(document, "quick", bool), runs)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a benchmark's results: {error}") from None


def _field(holder: Any, key: str, *kinds: type) -> Any:
    if not isinstance(holder, dict) or type(holder.get(key)) not in kinds:
        raise ValueError(f"{key!r} is missing or of the wrong type")
    return holder.get(key)


def _run_at(index: int, fields: Any) -> Run:
    try:
        return _run(fields)
    except ValueError as error:
        raise ValueError(f"runs[{index}]: {error}") from None


def _run(fields: Any) -> Run:
    return Run(
        _field(fields, "measure", str),
        _field(fields, "router", str),
        _field(fields, "repeat", int),
        _amount(fields, "took_s"),
        [
            Sample(_field(s, "figure", str), _amount(s, "value"), _field(s, "more_than", bool))
            for s in _field(fields, "samples", list)
        ],
        _field(fields, "error", str, type(None)),
    )


def _amount(holder: Any, key: str) -> float:
    if not 0 <= (value := _field(holder, key, int, float)) <= MAX_VALUE:
        raise ValueError(f"{key!r} must be from 0 to {MAX_VALUE:g}")
    return float(value)
