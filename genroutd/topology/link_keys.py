"""What a link's key in a file means: which figure it gives, and in which unit."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from genroutd.errors import InputError
from genroutd.units import parse_delay_ms, parse_loss, parse_number, parse_rate

MAX_QUEUE = 1_000_000


class LinkKey(NamedTuple):
    attribute: str
    parse: Callable[[Any], Any]


def parse_queue(value: object) -> int:
    packets = parse_number(value)
    if not (packets.is_integer() and 1 <= packets <= MAX_QUEUE):
        raise InputError(f"a queue must be from 1 to {MAX_QUEUE:,} packets, not {value!r}")
    return int(packets)


def _quality_of_etx(value: object) -> float:
    """ETX is one over the product of the two ways' qualities."""
    if (etx := parse_number(value)) < 1:
        raise InputError(f"an ETX must be 1 or more, not {value!r}")
    return float(etx**-0.5)


# Every key here is folded, as `attributes.fold` does it.
_EXACT = {
    "linkspeedraw": LinkKey("rate", parse_rate),  # The Internet Topology Zoo.
    "sourcetq": LinkKey("source_tq", parse_loss),  # Freifunk.
    "targettq": LinkKey("target_tq", parse_loss),
    "sourceloss": LinkKey("source_loss", parse_loss),  # `genroutd map`.
    "targetloss": LinkKey("target_loss", parse_loss),
    "linkquality": LinkKey("target_tq", parse_loss),  # OLSR: how well the source hears the target.
    "neighborlinkquality": LinkKey("source_tq", parse_loss),
    "etx": LinkKey("quality", _quality_of_etx),
    "similarity": LinkKey("similarity", parse_number),  # A distance graph.
}
_QUALIFIERS = "(?:link|edge|oneway|propagation|prop|average|avg|mean|median|nominal){0,3}"
_SHARE = "|%|pc|pct|percent|percentage|fraction|share"
_AMOUNT = "(?:[kmgt]i?|kilo|mega|giga|tera)?(?:bits?|bytes?|b(?=.))"
_A_SECOND = "(?:p|per)?s(?:ec(?:ond)?)?"
# The attribute, the words for it, the units that may follow them, and how to read a value.
_FIGURES: tuple[tuple[str, str, str, Callable[[Any, str], float]], ...] = (
    (
        "delay_ms",
        "delays?|latency",
        "|[nu\u03bcm]s|[nu\u03bcm]?secs?|(?:nano|micro|milli)?seconds?|nanos|micros|millis|s",
        parse_delay_ms,
    ),
    (
        "loss",
        "(?:packet|pkt)?(?:loss|drop(?=.))(?:rate|ratio|probability|prob)?|plr",
        _SHARE,
        parse_loss,
    ),
    ("quality", "quality|tq|pdr|(?:packet)?delivery(?:rate|ratio)", _SHARE, parse_loss),
    (
        "rate",
        "(?:max|bit|data|line)?(?:rate|bandwidth|bw|capacity|speed|throughput)|(?=[kmgt]b(?:ps|it))",
        f"|{_AMOUNT}(?:{_A_SECOND})?",
        parse_rate,
    ),
    (
        "queue",
        "(?:max)?queue(?:size|length|len|limit)?",
        "|packets|pkts",
        lambda v, _: parse_queue(v),
    ),
)
_UNREAD = re.compile(
    "delay|latenc|rtt|roundtrip|loss|drop|bandwidth|^bw|bw$|capacity|speed|throughput|rate"
    "|bps|bits?$|queue|qualit|etx|^m?s$|^units?$"
)
_COST = re.compile("cost|metric|weight")


@functools.lru_cache(maxsize=1024)
def link_key(key: str) -> LinkKey | None:
    """`key` may have a qualifier, as in `linkdelay`, and a unit, as in `delaysec`."""
    if key in _EXACT:
        return _EXACT[key]
    for attribute, words, units, parse in _FIGURES:
        if match := re.fullmatch(f"{_QUALIFIERS}({words})(?:in(?=.))?({units})", key):
            unit = _default_unit(attribute, key, match[2])
            return LinkKey(attribute, functools.partial(_read, parse, unit))
    return None


@functools.lru_cache(maxsize=1024)
def key_of_unit(key: str) -> str | None:
    """Return the key to which one such as `delay_unit` gives its unit."""
    owner = key.removesuffix("s").removesuffix("unit")
    return owner if key.endswith(("unit", "units")) and link_key(owner) else None


@functools.lru_cache(maxsize=1024)
def looks_like_figure(key: str) -> bool:
    """Tell whether a user would expect a key, which `link_key` does not know, to be read."""
    return bool(_UNREAD.search(key))


@functools.lru_cache(maxsize=1024)
def is_cost(key: str) -> bool:
    return bool(_COST.search(key))


def _default_unit(attribute: str, key: str, written: str) -> str:
    if attribute == "rate":
        if amount := re.match(_AMOUNT, written):
            return amount[0]
        return "mbit" if key.endswith("bw") else "bit"  # Mininet's `bw` is in Mbit/s.
    if attribute == "delay_ms":
        return written or "ms"
    return "%" if written.startswith(("%", "pc", "per")) else ""


def _read(parse: Callable[[Any, str], float], unit: str, value: object) -> float:
    return parse(value, unit)
