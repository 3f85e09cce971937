"""The file formats, and how to tell them apart. Internal."""

import re
from collections.abc import Callable
from typing import NamedTuple

from genroutd.topology.builder import Map, MapBuilder
from genroutd.topology.formats import dot, edgelist, gml, graphml, jsonmap


class Format(NamedTuple):
    suffixes: tuple[str, ...]
    read: Callable[[str, MapBuilder], None]
    write: Callable[[Map], str]


FORMATS = {
    "json": Format((".json",), jsonmap.read, jsonmap.write),
    "netjson": Format((".netjson",), jsonmap.read, jsonmap.write_netjson),
    "gml": Format((".gml",), gml.read, gml.write),
    "graphml": Format((".graphml", ".xml"), graphml.read, graphml.write),
    "dot": Format((".dot", ".gv"), dot.read, dot.write),
    "csv": Format((".csv",), edgelist.read, edgelist.write_csv),
    "edges": Format((".edges", ".edgelist", ".txt"), edgelist.read, edgelist.write),
}

_COMMENTS = r"(?:\s++|(?:#|//)[^\n]*+|/\*.*?\*/)*+"
_OPENINGS = {
    "json": r'\s*+(?:\{\s*+["}]|\[\s*+[\[{\]])',
    "graphml": r"\s*+<(?:[?!]|(?:\w+:)?graphml)",
    "gml": rf'{_COMMENTS}(?:(?!graph\b)\w++\s++(?:"[^"]*+"|[\d.]++)\s++){{0,9}}graph\s*+\[',
    "dot": rf'{_COMMENTS}(?:strict\s++)?(?:di)?graph\b\s*+(?:"[^"]*+"|[\w.]++)?\s*+\{{',
}


def by_suffix(suffix: str) -> str | None:
    return next((name for name, kind in FORMATS.items() if suffix.lower() in kind.suffixes), None)


def detect(text: str, suffix: str) -> str:
    """Name the format by how the text opens, or else by the file's suffix."""
    for name, opening in _OPENINGS.items():
        if re.match(opening, text, re.IGNORECASE | re.DOTALL):
            return name
    return by_suffix(suffix) or "edges"
