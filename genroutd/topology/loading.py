"""Find what a TOPOLOGY argument names, and read it."""

import os
from pathlib import Path

from genroutd.errors import InputError
from genroutd.textfile import read_text
from genroutd.topology import generators
from genroutd.topology.builder import Map, MapBuilder
from genroutd.topology.formats import jsonmap

MAX_BYTES = 200_000_000


def bundled(suffix: str) -> dict[str, Path]:
    """Return the files that come with genroutd, by name."""
    package = Path(__file__).parent
    folder = package / "bundled"
    if not folder.is_dir():
        folder = package.parent.parent / "topologies"
    return {path.stem: path for path in sorted(folder.glob(f"*{suffix}"))}


def load(spec: str | os.PathLike[str], *, seed: int = 0) -> Map:
    spec = os.fspath(spec)
    if not os.path.isfile(spec):
        if generators.is_generator(spec):
            return generators.generate(spec, seed)
        spec = str(bundled(".json").get(spec.lower(), spec))
    builder = MapBuilder()
    text = read_text(spec, MAX_BYTES)
    try:
        jsonmap.read(text, builder)
        return builder.finish(Path(spec).stem)
    except InputError as error:
        raise InputError(f"{spec}: {error}") from None
