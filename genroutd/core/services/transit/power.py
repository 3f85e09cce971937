"""Sparing low batteries and costly links (section 4.2)."""

from genroutd.core.base.node import Node, Signal
from genroutd.core.base.rules import link_rules, selects
from genroutd.core.convergence.epochs.reports import Phase
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.convergence.views import View, Views
from genroutd.core.neighbours.link import Link
from genroutd.core.services.transit.tolls import Toll, Tolls

# The toll for each eighth of the battery that is used up. It doubles, so that the emptiest node
# on a way counts for more than all the others.
STEP_TOLLS = (0, 2, 6, 14, 30, 62, 126, 254)
HYSTERESIS = 0.04  # A charging battery must be this far above a step to leave it.


def step_of(level: float) -> int:
    return min(max(int((1 - level) * len(STEP_TOLLS)), 0), len(STEP_TOLLS) - 1)


class Power:
    def __init__(self, node: Node, views: Views, upkeep: Upkeep, tolls: Tolls) -> None:
        self._node = node
        self._upkeep = upkeep
        self._tolls = tolls
        self.level: float | None = None  # From 0 to 1. None on mains power.
        self.step = 0  # As the neighbours know it.
        self.stepped: Signal[[]] = Signal()
        self._wanted_step = 0
        self._hooked = False
        self._settled_at = float("-inf")
        self._timer = node.timer(self._take_step)
        node.reconfigured.connect(self._follow_settings)
        views.settled.connect(self._on_settled)
        self._follow_settings()

    def set_level(self, level: float | None) -> None:
        """Steps are `battery_interval` apart. Where each would cost an epoch, they wait for one,
        so that many batteries cause no more epochs than one."""
        self.level = level
        full = 1.0 if level is None else level
        self._wanted_step = max(step_of(full), min(self._wanted_step, step_of(full - HYSTERESIS)))
        if self._wanted_step == self.step:
            self._timer.stop()
            return
        if not self._hooked:
            self._hooked = True
            self._upkeep.epochs.reports.updated.connect(self._join_epoch)
        self._timer.by(self._settled_at + self._node.settings.battery_interval)

    def _on_settled(self, view: View) -> None:
        if view.label.number and not view.living:
            self._settled_at = self._node.now

    def _join_epoch(self, _link: Link, _news: list[int]) -> None:
        if self._timer.running and self._upkeep.epochs.wave.phase == Phase.CENSUS:
            self._take_step()

    def _take_step(self) -> None:
        self._timer.stop()
        if self._upkeep.repairing:
            self._settled_at = self._node.now
        self.step = self._wanted_step
        self._tolls.charge("battery", STEP_TOLLS[self.step])
        self.stepped()

    def _follow_settings(self) -> None:
        if self._node.settings.power_cost or "power" in self._tolls.by_link:
            self._tolls.by_link["power"] = self._cost_of
            self._tolls.update()

    def _cost_of(self, link: Link) -> Toll:
        ip = self._node.ip_of(link.neighbour.id)
        for rule in reversed(link_rules(self._node.settings.power_cost)):
            if selects(rule.neighbour, link.name, link.interface, ip):
                return Toll(link=rule.extra)
        return Toll()
