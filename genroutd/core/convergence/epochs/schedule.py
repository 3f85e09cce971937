"""When to start an epoch: after a change, by period, or because one has stalled."""

from collections.abc import Callable
from math import inf

from genroutd.core.base.node import Node

LONGEST_REST = 5.0
PATIENCE_SHAKEN = 2.0  # The link that brought the present phase is lost, and maybe the leader too.
PATIENCE = 60.0


class Schedule:
    def __init__(self, node: Node, start: Callable[[bool], None]) -> None:
        """`start` is told whether the epoch is to be fresh."""
        self._node = node
        self._start = start
        self.afresh = False  # While set, an epoch that this node starts owes nothing to the last.
        self._wanted_at = inf
        self._running = self._shaken = False
        self._began = self._progress_at = self._settled_at = self._rested_at = node.now
        self._stalls = 0
        self._stopped = True  # Until an epoch settles, `epoch_period` starts none.
        self._period_share = 1.0
        self._timer = node.timer(self._on_timer)

    @property
    def wanted(self) -> bool:
        return self._wanted_at != inf

    def want(self, delay: float = 0.0) -> None:
        """Ask for an epoch. One that is running finishes first, so that churn cannot starve it."""
        node = self._node
        hold_down = node.settings.hold_down * (1 + node.rng.random())
        self._wanted_at = min(self._wanted_at, node.now + delay + hold_down)
        self.arm()

    def set_afresh(self, afresh: bool) -> None:
        self.afresh = afresh

    def satisfy(self) -> None:
        self._wanted_at = inf

    def stop(self) -> None:
        """No epoch is running or wanted."""
        self._wanted_at, self._running, self._shaken = inf, False, False
        self._timer.stop()
        self._stopped = True

    def shake(self) -> None:
        self._shaken = self._running
        self.arm()

    def enter_phase(self) -> None:
        self._shaken = False
        self.progress()

    def supersede(self) -> None:
        """Another node has given up on the running epoch: all must grow more patient with it."""
        if self._running and self._node.now - self._progress_at >= PATIENCE_SHAKEN / 2:
            self._stalls += 1

    def progress(self) -> None:
        self._progress_at = self._node.now
        if not self._running:
            self._running, self._began = True, self._node.now
        self.arm()

    def settle(self) -> None:
        now = self._settled_at = self._node.now
        self._rested_at = now + min((now - self._began) / 2, LONGEST_REST)
        self._running = self._shaken = self._stopped = False
        self._stalls = 0
        self._period_share = 1 + self._node.rng.random() / 10
        self.arm()

    def arm(self) -> None:
        if self._running:
            patience = PATIENCE_SHAKEN if self._shaken else PATIENCE
            self._timer.at(self._progress_at + patience * 2 ** min(self._stalls, 5))
        else:
            period = (
                self._node.settings.epoch_period * self._period_share * (not self._stopped) or inf
            )
            self._timer.at(max(min(self._wanted_at, self._settled_at + period), self._rested_at))

    def _on_timer(self) -> None:
        if self._running:
            self._stalls += 1
            self._shaken = False
            self._node.counters["epochs_stalled"] += 1
        self._start(self.afresh or (not self._running and self._wanted_at > self._node.now))
