"""A link's rate: what the host says of it, what it has shown, and what its cost is based on."""

from dataclasses import dataclass, field
from math import inf, sqrt
from typing import NamedTuple

FAST = 100e6  # In bit/s. A faster link costs no less, so its addresses stay short.
MEASURED, UNKNOWN = "measured", "unknown"
BUSY_KNOWN_FOR = 2.0
AGREES_FROM, AGREES_TO = 0.7, 1.25  # A measurement within these shares confirms the host's figure.
STEP = 1.7  # The cost follows a change of rate by this factor, and no smaller one.
PROVEN_AFTER = 3.0  # By then, a delay that was taken for a queue has been found out.
PEAK_KEPT = 120.0  # A link may get only a share of a bottleneck, so its cost follows its best.
# A link that its cost keeps empty cannot show that it has become faster. So a measurement is
# forgotten, but later each time.
FIRST_HOLD, HOLD_GROWTH, LONGEST_HOLD = 900.0, 4, 86_400.0


def agrees(bps: float, expected: float) -> bool:
    return AGREES_FROM <= bps / expected <= AGREES_TO


class Told(NamedTuple):
    bps: float
    source: str


@dataclass(slots=True)
class Medium:
    """What the host says of one interface, which several links may share."""

    rates: dict[str, Told] = field(default_factory=dict)  # By link address; "" is for all.
    is_radio: bool = False
    busy: float = 0.0  # The share of its time that is in use, by anyone.
    busy_at: float = -inf

    @property
    def reuse(self) -> int:
        """A relayed packet is on the air around a node as it comes, goes, and goes on."""
        return 3 if self.is_radio else 1

    def share_in_use(self, now: float) -> float:
        return self.busy if now < self.busy_at + BUSY_KNOWN_FOR else 0.0


class LinkRate:
    __slots__ = (
        "_address", "_hold", "_measured_at", "_peak", "_peak_at", "_proven_at", "measured",
        "medium", "priced",
    )  # fmt: skip

    def __init__(self, medium: Medium, address: str) -> None:
        self.medium = medium
        self._address = address
        self.measured = self._peak = 0.0
        self._measured_at = self._peak_at = self._proven_at = -inf
        self._hold = FIRST_HOLD
        self.priced = min(self.told.bps, FAST)

    @property
    def told(self) -> Told:
        rates = self.medium.rates
        return rates.get(self._address) or rates.get("") or Told(inf, UNKNOWN)

    @property
    def bps(self) -> float:
        return self.measured or self.told.bps

    @property
    def source(self) -> str:
        return MEASURED if self.measured else self.told.source

    @property
    def cost_factor(self) -> float:
        return sqrt(FAST / self.priced)

    def measure(self, bps: float, now: float) -> None:
        if agrees(bps, self.told.bps):
            self.forget()
            return
        if not self.measured:
            self._proven_at = now + PROVEN_AFTER
        self.measured, self._measured_at = bps, now
        if bps > self._peak or now > self._peak_at + PEAK_KEPT:
            self._peak, self._peak_at = bps, now

    def forget(self) -> None:
        self.measured = self._peak = 0.0

    def review(self, now: float) -> float:
        """Bring `priced` up to date, and return when to do so again."""
        if self.measured and now >= self._measured_at + self._hold:
            self._hold = min(HOLD_GROWTH * self._hold, LONGEST_HOLD)
            self.forget()
        if self.measured and now < self._proven_at:
            return self._proven_at
        rate = min(self._peak or self.told.bps, FAST)
        if not 1 / STEP < rate / self.priced < STEP:
            self.priced = rate
        return self._measured_at + self._hold if self.measured else inf
