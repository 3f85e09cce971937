"""Mobility by pattern, the paper's second way (section 4.1).

A roaming node causes no epoch. It takes a new address from wherever it finds itself, and its
pattern moves to its new parent. It carries no transit, so its changing address can make no loop.
"""

from genroutd.core.convergence.epochs.reports import Phase, Reports
from genroutd.core.convergence.epochs.wave import Wave
from genroutd.core.neighbours.link import Link


def anchor(wave: Wave, reports: Reports) -> Link | None:
    """Return the neighbour by which to join again, if a parent has failed or a later epoch has
    settled."""
    settled = [
        link
        for link, report in reports.items()
        if report.label.number
        and report.state.phase == Phase.SETTLED
        and not (link.suspect or link.theirs.roaming)
    ]
    latest = max(settled, key=lambda link: reports[link].label, default=None)
    parents = wave.growth.parents if wave.growth else []
    attached = bool(parents) and all(p and p.ready and not p.suspect for p in parents)
    return latest if latest and (not attached or reports[latest].label > wave.label) else None
