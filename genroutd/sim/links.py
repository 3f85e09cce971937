"""Simulated links: rate, delay, a drop-tail queue, and the faults that real links have."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from genroutd.errors import InputError
from genroutd.units import parse_delay_ms, parse_loss, parse_number, parse_rate


@dataclass(frozen=True, kw_only=True, slots=True)
class LinkSpec:
    """How one direction of a link behaves."""

    rate_bps: float = math.inf
    delay_s: float = 0.001
    queue: int = 1000  # Datagrams, genes and data together.
    loss: float = 0.0
    jitter_s: float = 0.0  # The most extra delay, drawn for each datagram, so it reorders them.
    duplication: float = 0.0
    mtu: float = math.inf  # Larger packets vanish, and nobody is told.
    passes_data: bool = True  # Or else a firewall drops the data port.
    control_first: bool = False  # Control traffic has a queue of its own, as on a Wi-Fi card.
    hidden: bool = False  # The routers are not told the rate, as with a slow box in the cable.

    def __post_init__(self) -> None:
        for name, least, most in (
            ("rate_bps", 1, math.inf),
            ("delay_s", 0, 3600),
            ("queue", 1, math.inf),
            ("loss", 0, 1),
            ("jitter_s", 0, 3600),
            ("duplication", 0, 1),
            ("mtu", 1, math.inf),
        ):
            value = getattr(self, name)
            if not least <= value <= most:
                raise InputError(f"a link's {name} must be from {least} to {most}, not {value}")


def _parse_queue(value: object) -> int:
    if not (number := parse_number(value)).is_integer():
        raise InputError(f"{value!r} is not a whole number")
    return int(number)


# What users write on the command line: the field that each sets, and how to read it.
LINK_KEYS: dict[str, tuple[str, Callable[[object], Any]]] = {
    "rate": ("rate_bps", parse_rate),
    "delay": ("delay_s", lambda value: parse_delay_ms(value) / 1000),
    "loss": ("loss", lambda value: parse_loss(value, "%")),
    "queue": ("queue", _parse_queue),
}


def link_with(spec: LinkSpec, written: Mapping[str, object]) -> LinkSpec:
    """Return `spec` with values as users write them, such as rate "10mbit" and loss "5"."""
    for key, value in written.items():
        field, parse = LINK_KEYS[key]
        try:
            spec = dataclasses.replace(spec, **{field: parse(value)})
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    return spec


class Queue:
    """Datagrams that wait for a transmitter. A radio has one for all its links."""

    __slots__ = ("_departures", "busy_s")

    def __init__(self) -> None:
        self._departures: deque[float] | None = None  # Most links have no rate, and need none.
        self.busy_s = 0.0

    def delay(self, now: float) -> float:
        """Return how long a datagram would wait."""
        return max(self._departures[-1] - now, 0.0) if self._departures else 0.0

    def departure(self, size: int, spec: LinkSpec, now: float, first: bool = False) -> float | None:
        """Return when the last of `size` bytes leaves, or None if the queue is full."""
        if self._departures is None:
            self._departures = deque()
        waiting = self._departures
        while waiting and waiting[0] <= now:
            waiting.popleft()
        seconds = size * 8 / spec.rate_bps
        if first and waiting:  # The time that it takes from the others is added at the end.
            waiting[-1] += seconds
        elif len(waiting) >= spec.queue:
            return None
        else:
            waiting.append((waiting[-1] if waiting else now) + seconds)
        self.busy_s += seconds
        return now + seconds if first else waiting[-1]
