"""The names and units that files give to the properties of nodes and links."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from genroutd.errors import InputError
from genroutd.units import parse_number

if TYPE_CHECKING:
    import networkx as nx

SHAPE = ("rate", "delay_ms", "loss", "queue")
MAX_COORDINATE = 1e12

Parser = Callable[[Any], Any]


def _within(limit: float) -> Parser:
    def parse(value: object) -> float:
        if abs(number := parse_number(value)) > limit:
            raise InputError(f"{value!r} is not from {-limit:g} to {limit:g}")
        return number

    return parse


NODE_KEYS: dict[str, tuple[str, Parser]] = {
    "label": ("label", str),
    "name": ("label", str),
    "hostname": ("label", str),
    "x": ("x", _within(MAX_COORDINATE)),
    "y": ("y", _within(MAX_COORDINATE)),
    "latitude": ("latitude", _within(90)),
    "lat": ("latitude", _within(90)),
    "longitude": ("longitude", _within(360)),
    "lon": ("longitude", _within(360)),
    "lng": ("longitude", _within(360)),
}
_NO_VALUE = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "none", "null", "unknown"})
_NESTS = ("properties", "location", "graphics", "position")


@functools.lru_cache(maxsize=1024)
def fold(key: str) -> str:
    """Return one spelling for `Delay (ms)`, `delay_ms` and `delayMs`."""
    # Folding would turn bytes into bits, and the unit of `delay_s` into a plural.
    key = re.sub(r"(?:(?<=[kKMGT])|(?<=[KMGT]i)|(?<![a-zA-Z]))B(?=[/_]s|ps)", "byte", key)
    key = re.sub(r"(?:(?<=(?i:delay))[\W_]+[sS]|(?<=elay)S)(?=\W*$)", "sec", key)
    return re.sub(r"[^\w%]|_", "", key.casefold())


def flatten(record: Mapping[Any, Any]) -> dict[str, Any]:
    """Return `record` by folded keys, with the groups that formats nest brought to the top."""
    flat = {fold(str(key)): value for key, value in record.items()}
    for nest in _NESTS:
        if isinstance(inner := flat.get(nest), Mapping):
            flat = {fold(str(key)): value for key, value in inner.items()} | flat
    return flat


def is_blank(value: object) -> bool:
    if isinstance(value, str):
        return value.strip().lower() in _NO_VALUE
    return value is None or (isinstance(value, float) and math.isnan(value))


def quality_as_loss(graph: "nx.Graph[str]") -> "nx.Graph[str]":
    """Return a copy of `graph` in which each link's quality has become its loss.

    `loss_from` has each sender's loss. `loss` is the one figure that, taken both ways, loses as
    many round trips.
    """
    lossy = graph.copy()
    for a, b, link in lossy.edges(data=True):
        if quality := link.pop("quality", None):
            kept = 1 - link.get("loss", 0.0)
            link["loss_from"] = {end: 1 - kept * quality[end] for end in (a, b)}
            link["loss"] = 1 - kept * math.sqrt(quality[a] * quality[b])
    return lossy
