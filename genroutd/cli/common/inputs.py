"""The files and other inputs of a command. No output may replace them, and each names them."""

import argparse
import dataclasses
import hashlib
import itertools
import json
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from genroutd import __version__
from genroutd.cli.common.output import print_json
from genroutd.cli.common.settings import settings_from_flags
from genroutd.core.base.settings import Settings
from genroutd.topology.loading import file_of
from genroutd.topology.scenario import files_of

# These say where results go or are computed, and change none.
_NO_INPUTS = {"handler", "json", "html", "plot", "paths", "out", "output", "jobs", "scheduler"}


def inputs_of(arguments: argparse.Namespace) -> Iterator[Path]:
    given = vars(arguments)
    for spec in (given.get("topology"), given.get("map"), *given.get("topologies", ())):
        if spec is not None:
            yield file_of(spec)
    if given.get("scenario") is not None:
        yield from files_of(arguments.scenario)
    if given.get("traffic") is not None:
        yield Path(arguments.traffic)
    assignments = (*given.get("set", ()), *given.get("vary", ()))
    # A user's function is in a module, here or on Python's path.
    for module in re.findall(r"[=,][\s\"']*([\w.]+):[\w.]+", "\n".join(assignments)):
        for folder, ending in itertools.product((*sys.path, "."), (".py", "/__init__.py")):
            yield Path(folder, module.replace(".", "/") + ending)


def made_by(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the `version` and `inputs` that every result carries."""
    given = {key: v for key, v in vars(arguments).items() if key not in _NO_INPUTS}
    if "set" in given:
        given["settings"] = dataclasses.asdict(Settings().updated(settings_from_flags(arguments)))
    given["sha256"] = {}
    for path in filter(Path.is_file, inputs_of(arguments)):
        with path.open("rb") as file:
            given["sha256"].setdefault(path.name, hashlib.file_digest(file, "sha256").hexdigest())
    return {"version": __version__, "inputs": json.loads(json.dumps(given, default=str))}


def print_result(arguments: argparse.Namespace, result: Mapping[str, Any]) -> None:
    print_json({**result, **made_by(arguments)})
