"""Mobility by pattern, the paper's second way (section 4.1).

A roaming node causes no epoch. It takes a new address from wherever it finds itself, and its
pattern moves to its new parent. It carries no transit, so its changing address can make no loop.
"""

from genroutd.core.base.node import Node
from genroutd.core.convergence.epochs.epochs import Epochs
from genroutd.core.convergence.epochs.reports import Phase
from genroutd.core.neighbours.links import Links


class Roaming:
    def __init__(self, node: Node, links: Links, epochs: Epochs) -> None:
        self._node = node
        self._links = links
        self._epochs = epochs
        self._was_roaming = node.settings.roaming

    def attach(self) -> None:
        if not self._node.settings.roaming:
            return
        wave, reports = self._epochs.wave, self._epochs.reports
        anchors = [
            link
            for link, report in reports.items()
            if report.label.number > (self._epochs.ended if link.repairs else 0)
            and report.state.phase == Phase.SETTLED
            and not (link.suspect or link.theirs.roaming)
        ]
        anchor = max(anchors, key=lambda link: reports[link].label, default=None)
        parents = wave.growth.parents if wave.growth else []
        attached = bool(parents) and all(p and p.ready and not p.suspect for p in parents)
        if anchor and (not attached or reports[anchor].label > wave.label):
            self._epochs.join_late(anchor)

    def reconfigured(self) -> None:
        """The neighbours' trees may run through us, or lack us: begin each link anew."""
        if self._node.settings.roaming != self._was_roaming:
            self._was_roaming = self._node.settings.roaming
            for link in list(self._links.ready):
                self._links.close(link, "the setting roaming has changed")
