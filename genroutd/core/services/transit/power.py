"""Sparing low batteries and costly links (section 4.2)."""

from genroutd.core.base.node import Node
from genroutd.core.base.rules import link_rules, selects
from genroutd.core.convergence.views import View
from genroutd.core.neighbours.link import Link
from genroutd.core.services.service import Parts, Service
from genroutd.core.services.transit.tolls import Toll, Tolls

# The toll for each eighth of the battery that is used up. It doubles, so that the emptiest node
# on a way counts for more than all the others.
STEP_TOLLS = (0, 2, 6, 14, 30, 62, 126, 254)
HYSTERESIS = 0.04  # A charging battery must be this far above a step to leave it.


def step_of(level: float) -> int:
    return min(max(int((1 - level) * len(STEP_TOLLS)), 0), len(STEP_TOLLS) - 1)


class Power(Service):
    dormant = True

    def __init__(self, parts: Parts, tolls: Tolls) -> None:
        self._node = node = parts.node
        self._upkeep = parts.upkeep
        self._views = parts.views
        self._wake = parts.wake
        self._tolls = tolls
        self.level: float | None = None  # From 0 to 1. None on mains power.
        self.step = 0  # As the neighbours know it.
        self._wanted_step = 0
        self._settled_at = float("-inf")
        self._timer = node.timer(self._take_step)

    def set_level(self, level: float | None) -> None:
        """Steps are `battery_interval` apart. Where each would cost an epoch, they wait for one,
        so that many batteries cause no more epochs than one."""
        if self.level is None and self._views.current:
            self.view_settled(self._views.current)  # It has not been listening for epochs.
        self.level = level
        self._wake(self)
        full = 1.0 if level is None else level
        self._wanted_step = max(step_of(full), min(self._wanted_step, step_of(full - HYSTERESIS)))
        if self._wanted_step == self.step:
            self._timer.stop()
            return
        self._timer.by(self._settled_at + self._node.settings.battery_interval)

    @property
    def pending(self) -> tuple[int, float] | None:
        """The toll that the level calls for, and when it comes, if it must wait."""
        return (STEP_TOLLS[self._wanted_step], self._timer.when) if self._timer.running else None

    def view_settled(self, view: View) -> None:
        if view.label.number and not view.living:
            self._settled_at = self._node.now

    def census_heard(self) -> None:
        if self._timer.running:
            self._take_step()

    def _take_step(self) -> None:
        self._timer.stop()
        if self._upkeep.repairing:
            self._settled_at = self._node.now
        self.step = self._wanted_step
        self._tolls.charge("battery", STEP_TOLLS[self.step])


def power_toll(node: Node, link: Link) -> Toll:
    for rule in reversed(link_rules(node.settings.power_cost)):
        if selects(rule.neighbour, link.name, link.interface, node.ip_of(link.neighbour.id)):
            return Toll(link=rule.extra)
    return Toll()
