"""Rates, times and shares as people write them."""

import math
import re

from genroutd.errors import InputError

MAX_RATE = 1e15
MAX_DELAY_MS = 3_600_000.0

_QUANTITY = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(.*)", re.DOTALL)
_RATE_UNIT = re.compile(
    r"(?:([kmgt])(?:(i)|ilo|ega|iga|era)?)?(bits?|bytes?|b|)(?:ps| ?(?:/|per) ?s(?:ec(?:ond)?)?)?",
    re.IGNORECASE,
)
_MILLISECONDS = {
    name: scale
    for scale, names in (
        (1e-6, "ns nsec nsecs nanos nanosecond nanoseconds"),
        (1e-3, "us usec usecs \u03bcs \u03bcsec \u03bcsecs micros microsecond microseconds"),
        (1.0, "ms msec msecs millis millisecond milliseconds"),
        (1e3, "s sec secs second seconds"),
        (6e4, "min mins minute minutes"),
        (3.6e6, "h hour hours"),
    )
    for name in names.split()
}
_PERCENT = ("%", "pc", "pct", "percent")


def split_quantity(value: object) -> tuple[float, str]:
    """Return the finite number in `value`, and the unit that follows it."""
    text = "" if isinstance(value, bool) else str(value).strip().replace("\u2212", "-")
    match = _QUANTITY.fullmatch(text) if len(text) < 100 else None
    if not match or not math.isfinite(float(match[1])):
        raise InputError(f"{value!r:.60} is not a number")
    if re.match(r"[,.']?[0-9]", match[2]):
        raise InputError(f"{value!r} is ambiguous: use a decimal point and no thousands separator")
    return float(match[1]), match[2]


def parse_number(value: object) -> float:
    number, unit = split_quantity(value)
    if unit:
        raise InputError(f"{value!r} is not a number")
    return number


def parse_rate(value: object, default_unit: str = "bit") -> float:
    """Return bits a second. A capital B, as in KB/s or MBps, means bytes."""
    number, unit = split_quantity(value)
    match = _RATE_UNIT.fullmatch(unit or default_unit)
    if not match:
        raise InputError(f"{value!r} is not a rate such as 10mbit, 1.5Gbit/s or 10KB/s")
    prefix, binary, word = match.groups()
    if prefix:
        number *= (1024 if binary else 1000) ** ("kmgt".index(prefix.lower()) + 1)
    if word == "B" or word.lower().startswith("byte"):
        number *= 8
    if not 1 <= number <= MAX_RATE:
        raise InputError(f"a rate must be from 1 to {MAX_RATE:g} bit/s, not {value!r}")
    return number


def format_rate(rate: float) -> str:
    for scale, prefix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if rate >= scale:
            return f"{rate / scale:.4g} {prefix}bit/s"
    return f"{rate:.4g} bit/s"


def parse_seconds(value: object) -> float:
    number, unit = split_quantity(value)
    return number * (_milliseconds_in(unit or "s", value) / 1000)


def parse_delay_ms(value: object, default_unit: str = "ms") -> float:
    number, unit = split_quantity(value)
    delay = number * _milliseconds_in(unit or default_unit, value)
    if not 0 <= delay <= MAX_DELAY_MS:
        raise InputError(f"a delay must be from 0 to an hour, not {value!r}")
    return delay


def parse_loss(value: object, default_unit: str = "") -> float:
    """Return a share from 0 to 1, written as 0.3 or as 30%."""
    number, unit = split_quantity(value)
    unit = "%" if unit.lower() in _PERCENT else unit or default_unit
    share = number / 100 if unit == "%" else number
    if unit not in ("", "%") or not 0 <= share <= 1:
        raise InputError(f"{value!r} is not a share from 0 to 1, or from 0% to 100%")
    return share


def _milliseconds_in(unit: str, value: object) -> float:
    if unit.casefold() not in _MILLISECONDS:
        raise InputError(f"{value!r} is not a time such as 250us, 5ms or 2s")
    return _MILLISECONDS[unit.casefold()]
