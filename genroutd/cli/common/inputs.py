"""The files that a command's arguments name as inputs, which no output may replace."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from genroutd.cli.common.settings import settings_from_flags
from genroutd.topology.loading import file_of
from genroutd.topology.scenario import files_of


def inputs_of(arguments: argparse.Namespace) -> Iterator[Path]:
    given = vars(arguments)
    for spec in (given.get("topology"), given.get("map"), *given.get("topologies", ())):
        if spec is not None:
            yield file_of(spec)
    if given.get("scenario") is not None:
        yield from files_of(arguments.scenario)
    if given.get("traffic") is not None:
        yield Path(arguments.traffic)
    if "set" in given:
        # A user's evaluation function is in a module, here or on Python's path.
        module, colon, _ = str(settings_from_flags(arguments).get("evaluation")).partition(":")
        if colon:
            yield from (
                Path(folder, module.replace(".", "/") + ".py") for folder in (".", *sys.path)
            )
