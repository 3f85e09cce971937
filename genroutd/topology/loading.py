"""Find what a TOPOLOGY argument names, and read it."""

import os
import re
from pathlib import Path

from genroutd.core.base.settings import suggestion
from genroutd.errors import InputError
from genroutd.textfile import decode, read_bytes
from genroutd.topology import formats, generators
from genroutd.topology.builder import Map, MapBuilder

MAX_BYTES = 200_000_000

_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,99}encoding=["'](?!utf)([\w.-]{1,40})""", re.I)


def bundled(suffix: str) -> dict[str, Path]:
    """Return the files that come with genroutd, by name."""
    package = Path(__file__).parent
    folder = package / "bundled"
    if not folder.is_dir():
        folder = package.parent.parent / "topologies"
    return {path.stem: path for path in sorted(folder.glob(f"*{suffix}"))}


def load(spec: str | os.PathLike[str], *, seed: int = 0) -> Map:
    """Return the map in a file, a bundled map by name, or a generated one such as "grid:7x7".

    `graph.graph["repairs"]` lists what was untidy. Raises `InputError`, naming the place.
    """
    spec = os.fspath(spec)
    if not os.path.isfile(spec):
        maps = bundled(".json")
        if generators.is_generator(spec):
            return generators.generate(spec, seed)
        if spec.lower() in maps:
            return _read_file(maps[spec.lower()])
        if not os.path.exists(spec) and re.fullmatch(r"[\w:-]*", spec):
            hint = suggestion(spec.partition(":")[0], [*maps, *generators.USAGE])
            hint = hint or f"; try {', '.join([*maps, *generators.USAGE.values()])}"
            raise InputError(f"{spec}: no such file, bundled map or generator{hint}")
    return _read_file(Path(spec))


def _read_file(path: Path) -> Map:
    data = read_bytes(path, MAX_BYTES)
    declared = _XML_ENCODING.match(data)
    builder = MapBuilder()
    try:
        text = decode(data, str(path), declared[1].decode() if declared else "utf-8")
    except InputError:
        if formats.by_suffix(path.suffix) != "gml":
            raise
        text = decode(data, str(path), "iso-8859-1")
        builder.repaired("text that is not UTF-8 read as Latin-1, GML's own", "the whole file")
    del data
    try:
        formats.FORMATS[formats.detect(text, path.suffix)].read(text, builder)
        return builder.finish(path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
