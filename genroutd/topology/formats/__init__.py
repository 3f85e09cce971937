"""The file formats, and how to tell them apart. Internal."""

import functools
import re
from collections.abc import Callable
from pathlib import PurePath
from typing import NamedTuple

from genroutd.errors import InputError
from genroutd.topology.builder import Map, MapBuilder
from genroutd.topology.formats import (
    brite,
    containerlab,
    dot,
    edgelist,
    gml,
    graphml,
    inet,
    jsonmap,
    rocketfuel,
)
from genroutd.topology.ns2 import refuse_trace

Reader = Callable[[str, MapBuilder], None]


class Format(NamedTuple):
    suffixes: tuple[str, ...]
    read: Reader


FORMATS = {
    "json": Format((".json",), jsonmap.read),
    "netjson": Format((".netjson",), jsonmap.read),
    "gml": Format((".gml",), gml.read),
    "graphml": Format((".graphml", ".xml"), graphml.read),
    "dot": Format((".dot", ".gv"), dot.read),
    "csv": Format((".csv",), edgelist.read),
    "edges": Format((".edges", ".edgelist", ".txt"), edgelist.read),
    "rocketfuel": Format((".cch", ".intra"), rocketfuel.read),
    "rocketfuel-latencies": Format((), rocketfuel.read_latencies),
    "rocketfuel-weights": Format((), rocketfuel.read_weights),
    "brite": Format((".brite",), brite.read),
    "inet": Format((".inet",), inet.read),
    "containerlab": Format((".yml", ".yaml"), containerlab.read),
}
WRITERS: dict[str, Callable[[Map], str]] = {
    "json": jsonmap.write,
    "netjson": jsonmap.write_netjson,
    "gml": gml.write,
    "graphml": graphml.write,
    "dot": dot.write,
    "csv": edgelist.write_csv,
    "edges": edgelist.write,
}

_COMMENTS = r"(?:\s++|(?:#|//)[^\n]*+|/\*.*?\*/)*+"
_TOWN = r"[^\s,;\"]++,\+[^\s,;\"]++"  # Rocketfuel's `Oslo,+Norway12`.
_OPENINGS = {
    "json": r'\s*+(?:\{\s*+["}]|\[\s*+[\[{\]])',
    "graphml": r"\s*+<(?:[?!]|(?:\w+:)?graphml)",
    "gml": rf'{_COMMENTS}(?:(?!graph\b)\w++\s++(?:"[^"]*+"|[\d.]++)\s++){{0,9}}graph\s*+\[',
    "dot": rf'{_COMMENTS}(?:strict\s++)?(?:di)?graph\b\s*+(?:"[^"]*+"|[\w.]++)?\s*+\{{',
    "brite": rf"{_COMMENTS}topology:\s*+\(",
    "inet": rf"{_COMMENTS}\d++[ \t]++\d++\s++0(?:[ \t]++\d++){{2}}\s++1(?:[ \t]++\d++){{2}}\s",
    "rocketfuel": rf"{_COMMENTS}(?:\d++\s++@[^\n>]*?->|-\d++\s++=|{_TOWN}\s++{_TOWN}\s++[\d.]++\s)",
    "containerlab": r"(?:[^\n]*+\n){0,200}?topology:[ \t]*+[\n#]",
}
_SCENARIO = re.compile(
    rf"{_COMMENTS}version\s*+=.*?^[ \t]*+(?:topology\s*+=|\[\[?(?:event|mobility|radio|link)\])",
    re.MULTILINE | re.DOTALL,
)


def by_suffix(suffix: str) -> str | None:
    return next((name for name, kind in FORMATS.items() if suffix.lower() in kind.suffixes), None)


def detect(text: str, suffix: str) -> str:
    """Name the format by how the text opens, or else by the file's suffix."""
    for name, opening in _OPENINGS.items():
        if re.match(opening, text, re.IGNORECASE | re.DOTALL):
            return name
    return by_suffix(suffix) or "edges"


def reader_for(text: str, path: PurePath, given: str | None, delimiter: str | None) -> Reader:
    """`given` and `delimiter` are what the user has said of the file."""
    refuse_trace(text, path.name, "a map")
    if _SCENARIO.match(text[:100_000]):
        raise InputError("this is a scenario, and not a map; give it with --scenario")
    name = given or ("edges" if delimiter else detect(text, path.suffix))
    if name not in FORMATS:
        raise InputError(f"no format is named {name!r:.60}; try {', '.join(FORMATS)}")
    read = FORMATS[name].read
    if read is edgelist.read:
        sure = bool(given or delimiter) or path.suffix.lower() in (".edges", ".edgelist")
        return functools.partial(edgelist.read, given=delimiter, sure=sure)
    if delimiter:
        raise InputError(f"a delimiter is for edge lists, and not for {name}")
    if read is rocketfuel.read:
        return functools.partial(rocketfuel.read, file_name=path.name)
    return read
