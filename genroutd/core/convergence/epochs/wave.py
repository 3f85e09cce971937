"""What a node knows of the epoch that it is in."""

from dataclasses import dataclass

from genroutd.core.convergence.epochs.growth import Growth
from genroutd.core.convergence.epochs.reports import Phase
from genroutd.core.convergence.views import Label
from genroutd.core.neighbours.link import Link


@dataclass
class Wave:
    """This node's part in one epoch."""

    label: Label
    fresh: bool
    leading: bool
    phase: Phase = Phase.CENSUS
    working: bool = True
    engaged_to: Link | None = None
    told_by: Link | None = None  # Of the present phase. These links lead back to the leader.
    size: int = 0
    degree: int = 0
    founders: bytes = b""
    growth: Growth | None = None
    digits: bytes = b""
    sealed_at: float = 0.0
    notes: int = 0
    delay_ms: int = 0
