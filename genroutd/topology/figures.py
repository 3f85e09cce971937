"""Read the figures of a map's links, and note each one that is not used."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from genroutd.errors import InputError
from genroutd.topology.attributes import fold, is_blank
from genroutd.topology.link_keys import LinkKey, is_cost, key_of_unit, link_key, looks_like_figure

LOW_RATE = 1000

_NUMBER = re.compile(r"[\s<>~+-]*\.?[0-9]")
_BARE_UNITS = ("", "packets", "pkts", "fraction", "ratio", "share", "digits")
_QUALITIES = {"quality", "source_tq", "target_tq"}


def with_unit(value: object, unit: object) -> object:
    """Give a bare number the unit that the file has elsewhere."""
    text = str(value).strip()
    is_bare = text[-1:].isdecimal() or text.endswith(".")
    return f"{text}{unit}" if is_bare and not counts_only(unit) else value


def counts_only(unit: object) -> bool:
    return is_blank(unit) or fold(str(unit)) in _BARE_UNITS


class LinkFigures:
    def __init__(self, note: Callable[[str, str], None]) -> None:
        """`note` takes what was found, and its place."""
        self._note = note
        self._first_costs: dict[str, object] = {}

    def read(self, place: str, record: Mapping[str, Any]) -> dict[str, Any]:
        """`record` has folded keys. A bad value that results would rest on is refused."""
        if "linkspeedraw" in record:  # The Topology Zoo gives it again, rounded, for people.
            record = {k: v for k, v in record.items() if k not in ("linkspeed", "linkspeedunits")}
        units = {owner: unit for key, unit in record.items() if (owner := key_of_unit(key))}
        values: dict[str, Any] = {}
        unknown = {}
        for key, value in record.items():
            if value is None or value == "":
                continue
            if not (known := link_key(key)):
                unknown[key] = value
                continue
            value = with_unit(value, units[key]) if key in units else value
            figure = self._parse(place, key, known, value)
            if figure is not None and not math.isclose(
                values.setdefault(known.attribute, figure), figure
            ):
                self._note(
                    "second values for one figure of a link ignored", f"{place}, {key!r:.60}"
                )
        if values.get("rate", math.inf) <= LOW_RATE:
            self._note("rates of 1 kbit/s or less, which may lack a unit such as mbit", place)
        for key, value in unknown.items():
            if key_of_unit(key):
                if key_of_unit(key) not in record and values:
                    self._note_unread(place, key)
            elif _is_unread_figure(key, value):
                self._note_unread(place, key)
            elif is_cost(key) and _is_number(value) and not values.keys() & _QUALITIES:
                self._note_cost(place, key, value)
        return values

    def note_defaults(self, header: Mapping[str, Any]) -> None:
        for key, value in header.items():
            if key_of_unit(key) or (link_key(key) and _is_number(value)):
                self._note(
                    "figures and units of the whole map ignored; give them on each link", repr(key)
                )

    def _parse(self, place: str, key: str, known: LinkKey, value: object) -> float | None:
        if is_blank(value):
            self._note("figures such as n/a taken as unknown", place)
            return None
        if known.attribute == "rate" and str(value).lower() in ("0", "0.0", "inf", "+inf"):
            self._note("rates of 0 or infinity taken as unknown", place)
            return None
        try:
            figure: float = known.parse(value)
        except InputError as error:
            if key != "etx":
                raise InputError(f"{place}: {key}: {error}") from None
            # Routers write 0, -1 or INFINITE for a link that they have not measured.
            self._note("ETX under 1, or not a number, taken as unknown", place)
            return None
        return figure

    def _note_unread(self, place: str, key: str) -> None:
        what = "keys ignored that look like a link's figure; name one as in delay_ms or rate_mbit"
        self._note(what, f"{place}, {key!r:.60}")

    def _note_cost(self, place: str, key: str, value: object) -> None:
        """A cost that is the same on every link says nothing, and NetJSON must have one."""
        if self._first_costs.setdefault(key, value) != value:
            self._note("costs ignored, since routers measure their own", f"{place}, {key!r:.60}")


def _is_number(value: object) -> bool:
    if isinstance(value, str):
        return bool(_NUMBER.match(value))
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_unread_figure(key: str, value: object) -> bool:
    if isinstance(value, Mapping):
        inner = (fold(str(name)) for name, figure in value.items() if _is_number(figure))
        return looks_like_figure(key) or any(link_key(k) or looks_like_figure(k) for k in inner)
    is_figure = _is_number(value) or isinstance(value, list) or key in ("unit", "units")
    return is_figure and looks_like_figure(key)
