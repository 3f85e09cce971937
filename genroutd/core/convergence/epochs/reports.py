"""What each neighbour has said of its epoch and its address."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

from genroutd.core.addresses.address import Address, check_chromosome
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.convergence.founders import RANK_SIZE
from genroutd.core.convergence.views import Label
from genroutd.core.neighbours.link import Link
from genroutd.wire import WireError
from genroutd.wire.control import MAX_NUMBER, fields


class Phase(IntEnum):
    CENSUS = 0  # Find the founders.
    BUILD = 1  # Genes spread.
    SEAL = 2  # Addresses freeze, and neighbours learn them.
    SETTLED = 3  # Traffic moves over.


LATE = 2  # The sender joined after the epoch's genes, from behind a poor link.


class EpochState(NamedTuple):
    """Where a node is in its epoch. This record commits all those sent before it."""

    number: int
    tag: int
    phase: int
    engaged: bool  # The receiver must not finish the phase before the sender has.
    fresh: bool
    present: int  # A bit for each chromosome that the sender has in this epoch.
    degree: int
    size: int  # In the census, the nodes counted through the sender; after it, all of them.
    notes: int
    delay_ms: int  # The longest round trip of a link that takes no part, counted like `size`.


class Offer(NamedTuple):
    chromosome: bytes
    up_port: int  # The sender's port for its parent.


@dataclass(slots=True)
class Report:
    offers: list[Offer | None]
    label: Label = Label(0, 0)  # noqa: RUF009
    state: EpochState = EpochState(0, 0, Phase.SETTLED, False, False, 0, 0, 0, 0, 0)  # noqa: RUF009
    candidates: bytes = b""
    founders: bytes = b""
    digits: bytes = b""
    staged: dict[int, Offer] = field(default_factory=dict)
    staged_digits: bytes = b""

    def offer(self, index: int) -> Offer | None:
        return self.offers[index] if self.state.present >> index & 1 else None

    def address(self) -> Address:
        offers = map(self.offer, range(len(self.offers)))
        return Address(self.digits, tuple(offer and offer.chromosome for offer in offers))

    def has_reached(self, label: Label, phase: Phase) -> bool:
        return self.label == label and self.state.phase >= phase


class Reports(dict[Link, Report]):
    """A value stands until it is replaced, so one that an epoch leaves as it was is not resent."""

    def __init__(self, scheme: Scheme) -> None:
        super().__init__()
        self._scheme = scheme

    def add(self, link: Link) -> None:
        self[link] = Report([None] * self._scheme.chromosomes)

    def on_state(self, link: Link, item: tuple[Any, ...]) -> list[int]:
        """Return the chromosomes that are news."""
        state = EpochState._make(fields(item, (int, int, int, bool, bool, int, int, int, int, int)))
        report = self[link]
        if (
            not 0 < state.number < MAX_NUMBER
            or max(state.tag, state.size, state.delay_ms) >= 2**32
            or state.phase > Phase.SETTLED
            or (state.phase >= Phase.BUILD and not report.founders)
        ):
            raise WireError("an epoch out of range")
        label = Label(state.number, state.tag)
        news = state.present & ~(report.state.present if label == report.label else 0)
        for index, offer in report.staged.items():
            report.offers[index] = offer
            news |= 1 << index
        report.staged.clear()
        if state.degree:
            link.degree = state.degree
        report.label, report.state, report.digits = label, state, report.staged_digits
        return [i for i in range(len(report.offers)) if news >> i & 1] if news else []

    def on_candidates(self, link: Link, item: tuple[Any, ...]) -> None:
        self[link].candidates = self._sized(item, RANK_SIZE * self._scheme.chromosomes)

    def on_founders(self, link: Link, item: tuple[Any, ...]) -> None:
        self[link].founders = self._sized(item, RANK_SIZE * self._scheme.chromosomes)

    def on_digits(self, link: Link, item: tuple[Any, ...]) -> None:
        self[link].staged_digits = self._sized(item, self._scheme.digit_bytes)

    def on_chromosome(self, link: Link, item: tuple[Any, ...]) -> None:
        index, packed, up_port = fields(item, (int, bytes, int))
        check_chromosome(packed)
        if index >= self._scheme.chromosomes or up_port >= 2**12:
            raise WireError("a chromosome out of range")
        self[link].staged[index] = Offer(packed, up_port)

    @staticmethod
    def _sized(item: tuple[Any, ...], size: int) -> bytes:
        value: bytes = fields(item, (bytes,))[0]
        if len(value) != size:
            raise WireError("a record of the wrong size")
        return value
