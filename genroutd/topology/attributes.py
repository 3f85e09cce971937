"""The names and units that files give to the properties of nodes and links."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from genroutd.errors import InputError
from genroutd.units import parse_delay_ms, parse_loss, parse_number, parse_rate

if TYPE_CHECKING:
    import networkx as nx

SHAPE = ("rate", "delay_ms", "loss", "queue")
MAX_QUEUE = 1_000_000
MAX_COORDINATE = 1e12

Parser = Callable[[Any], Any]


def parse_queue(value: object) -> int:
    packets = parse_number(value)
    if not (packets.is_integer() and 1 <= packets <= MAX_QUEUE):
        raise InputError(f"a queue must be from 1 to {MAX_QUEUE:,} packets, not {value!r}")
    return int(packets)


def _within(limit: float) -> Parser:
    def parse(value: object) -> float:
        if abs(number := parse_number(value)) > limit:
            raise InputError(f"{value!r} is not from {-limit:g} to {limit:g}")
        return number

    return parse


def _with_unit(parse: Callable[[Any, str], float], unit: str) -> Parser:
    return lambda value: parse(value, unit)


def _link_keys() -> dict[str, tuple[str, Parser]]:
    """Return, for each folded key of a file, the attribute that it gives and how to read it."""
    keys: dict[str, tuple[str, Parser]] = {
        "linkspeedraw": ("rate", parse_rate),  # The Internet Topology Zoo.
        "bw": ("rate", _with_unit(parse_rate, "mbit")),  # Mininet.
        "sourcetq": ("source_tq", parse_loss),  # Freifunk.
        "targettq": ("target_tq", parse_loss),
        "linkquality": ("target_tq", parse_loss),  # OLSR: how well the source hears the target.
        "neighborlinkquality": ("source_tq", parse_loss),
        "quality": ("quality", parse_loss),
        "similarity": ("similarity", parse_number),  # A distance graph.
        "tq": ("quality", parse_loss),
    }
    for word in ("rate", "bandwidth", "capacity", "speed", "bitrate", "datarate"):
        keys[word] = ("rate", parse_rate)
        for prefix in ("", "k", "m", "g"):
            for unit in ("bit", "bits", "bps"):
                keys[word + prefix + unit] = ("rate", _with_unit(parse_rate, prefix + "bit"))
            for unit in ("bytes", "byteps"):
                keys[word + prefix + unit] = ("rate", _with_unit(parse_rate, prefix + "byte"))
    for word in ("delay", "latency"):
        for unit in ("", "us", "ms", "s"):
            keys[word + unit] = ("delay_ms", _with_unit(parse_delay_ms, unit or "ms"))
    for word in ("loss", "packetloss"):
        keys[word] = ("loss", parse_loss)
        for unit in ("pc", "pct", "percent", "%"):
            keys[word + unit] = ("loss", _with_unit(parse_loss, "%"))
    for word in ("queue", "queuepackets", "maxqueuesize"):
        keys[word] = ("queue", parse_queue)
    return keys


LINK_KEYS = _link_keys()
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
    # Folding the case would turn bytes into bits.
    key = re.sub(r"(?<=[kKMG])B(?=/s|ps)", "byte", key)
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
