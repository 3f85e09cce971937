"""Find what a TOPOLOGY argument names, and read it."""

import json
import logging
import os
import re
from pathlib import Path

from bs4.dammit import EncodingDetector, UnicodeDammit

from genroutd.core.base.settings import suggestion
from genroutd.errors import InputError
from genroutd.textfile import decode, read_bytes, tidy
from genroutd.topology import formats, generators
from genroutd.topology.builder import Map, MapBuilder

MAX_BYTES = 200_000_000

# They are tried in order. Detectors that go by statistics misread files as short as a small map.
_CODE_PAGES = {"windows-1252": "Windows-1252", "iso-8859-1": "ISO-8859-1"}
_ADVICE = "save it as UTF-8, or give --encoding"
logging.getLogger("bs4.dammit").setLevel(logging.ERROR)  # It warns of an empty file.


def bundled(suffix: str) -> dict[str, Path]:
    """Return the files that come with genroutd, by name."""
    package = Path(__file__).parent
    folder = package / "bundled"
    if not folder.is_dir():
        folder = package.parent.parent / "topologies"
    return {path.stem: path for path in sorted(folder.glob(f"*{suffix}"))}


def file_of(spec: str) -> Path:
    """Return the file that `load` would read. For a generator, there is none at that path."""
    return Path(spec) if os.path.isfile(spec) else bundled(".json").get(spec.lower(), Path(spec))


def load(
    spec: str | os.PathLike[str],
    *,
    seed: int = 0,
    format: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> Map:
    """Return the map in a file, a bundled map by name, or a generated one such as "grid:7x7".

    A file's `format`, `delimiter` and `encoding` are told from it, unless they are given.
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
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n\0'):
        raise InputError(f"a delimiter is one character, and not a quote: {delimiter!r:.60}")
    return _read_file(Path(spec), format, delimiter, encoding)


def _read_file(
    path: Path, format: str | None = None, delimiter: str | None = None, encoding: str | None = None
) -> Map:
    builder = MapBuilder()
    text = _text_of(path, encoding, builder)
    try:
        formats.reader_for(text, path, format, delimiter)(text, builder)
        return builder.finish(path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _text_of(path: Path, encoding: str | None, builder: MapBuilder) -> str:
    data = read_bytes(path, MAX_BYTES)
    if encoding:
        return decode(data, str(path), encoding, _ADVICE)
    declared = EncodingDetector.find_declared_encoding(data) or "utf-8"
    if declared.startswith("utf"):  # Programs write "utf-16" there, whatever they then save as.
        declared = "utf-8"
    read = UnicodeDammit(data, user_encodings=[json.detect_encoding(data), declared, *_CODE_PAGES])
    found = read.original_encoding or declared
    if found != declared and (page := _CODE_PAGES.get(found)):
        damaged_utf_8 = not data.decode("utf-8", "ignore").isascii()
        if damaged_utf_8 or (page == "ISO-8859-1" and formats.by_suffix(path.suffix) != "gml"):
            decode(data, str(path), advice=_ADVICE)  # This refuses it, and names the line.
        what = f"text that is not UTF-8 read as {page}; --encoding names another code page"
        builder.repaired(what, "the whole file")
    return tidy(read.unicode_markup or "", str(path))
