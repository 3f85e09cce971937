"""A search: look-ups for one pattern, repeated until the seeker has what it wants.

Nodes, names, IPv4 addresses, prefixes and clones are all found this way, on one schedule. A search
repeats quickly at first, since a tree may be mended in a moment, and then ever more slowly. It
fails only when silence means something: not before an answer could have crossed the mesh, and not
while links or addresses on the way are in doubt.
"""

from collections.abc import Callable
from math import inf

from genroutd.core.base.node import Node
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.convergence.views import View
from genroutd.core.lookup.directory import Directory
from genroutd.wire.lookups import Answer

MAX_SEARCHES = 1024  # For each kind of seeker, so that a flood of one kind starves no other.
PATIENCE = 3.0  # The silence after which a search fails, unless its seeker gives another figure.
MOST_PATIENCES = 5  # However long the doubt lasts, a search lasts no more than so many of those.
LONGEST_SEARCH = MOST_PATIENCES * PATIENCE
DETAINED_FOR = 8.0  # The link may have become slow, which takes its round trip to learn.
LEAST_CROSSING, LONGEST_CROSSING = 0.25, 30.0  # Of the mesh, there and back.
LEAST_GAP, LONGEST_FIRST_GAP, LONGEST_GAP = 0.2, 1.6, 30.0  # Between tries.
GAP_GROWTH = 1 / 3  # A gap is at least this share of the search's age.
MOMENT = 0.025  # For summaries to follow a change of the trees.
ANSWER_WEIGHT = 1 / 8
SLOWNESS_KEPT = 60.0  # After the last answer. No later one may come to show that it has passed.


class Searches:
    """The searches that are running, and what they have learnt of the mesh's pace."""

    def __init__(self, node: Node, upkeep: Upkeep, directory: Directory) -> None:
        self.node = node
        self.upkeep = upkeep
        self.directory = directory
        self.running: dict[Search, None] = {}
        self._answer_time, self._answered_at = 0.0, -inf

    @property
    def crossing_time(self) -> float:
        return min(max(LEAST_CROSSING, self.upkeep.crossing_time), LONGEST_CROSSING)

    @property
    def answer_time(self) -> float:
        return self._answer_time if self.node.now < self._answered_at + SLOWNESS_KEPT else 0.0

    def patience(self, least: float = PATIENCE) -> float:
        """Return how long an answer from a converged mesh may take."""
        return max(least, 3 * self.crossing_time, 4 * self.answer_time)

    def first_gap(self) -> float:
        timers, now = self.node.timers, self.node.now
        gap = min(max(LEAST_GAP, 1.6 * self.answer_time) + 1.6 * timers.lag(now), LONGEST_FIRST_GAP)
        # In a mesh at rest, silence at a busy node means a queue, which a repeat would lengthen.
        return gap + timers.leisure(now) * self.upkeep.at_rest

    def time_answer(self, taken: float) -> None:
        self._answer_time = self.answer_time + (taken - self.answer_time) * ANSWER_WEIGHT
        self._answered_at = self.node.now

    def on_detained(self, pattern: int) -> None:
        for search in self.running:
            if search.pattern == pattern:
                search.excuse(DETAINED_FOR)

    def on_settled(self, view: View) -> None:
        for search in self.running:
            if not view.living:  # An epoch may come and go between two tries.
                search.excuse(search.patience)
            search.hurry()


class Search:
    """It begins when the router next advances, so no callback comes while it is being made."""

    def __init__(
        self,
        searches: Searches,
        pattern: int,
        *,
        answered: Callable[[Answer], None] | None = None,
        attempt: "Callable[[Search], None] | None" = None,
        failed: Callable[[], None] | None = None,
        patience: float = PATIENCE,
        delay: float = 0.0,
    ) -> None:
        """With `answered`, every holder is asked, and their answers may outlast the search.
        `attempt` is called for each try, in place of `ask`."""
        self._searches = searches
        self._node = node = searches.node
        self.pattern = pattern
        self._answered, self._attempt, self._failed = answered, attempt or Search.ask, failed
        self._least_patience = patience
        self.began = node.now + delay
        self.tries = 0
        self.grace = 0.0  # Further time, for a holder that is there but has not given all we need.
        self._timed = False
        self._excused_until = -inf
        self._timer = node.timer(self._try)
        self._timer.at(self.began)
        searches.running[self] = None

    @property
    def running(self) -> bool:
        return self in self._searches.running

    @property
    def patience(self) -> float:
        return self._searches.patience(self._least_patience)

    def ask(self, *, handshake: bytes = b"", packet: bytes = b"") -> None:
        # A summary may hold another node's like pattern, so later tries go everywhere.
        every = bool(self._answered) or self.tries > 1
        self._searches.directory.ask(
            self.pattern,
            self.tries,
            every=every,
            answered=self._on_answer,
            handshake=handshake,
            packet=packet,
        )

    def stop(self) -> None:
        self._timer.stop()
        self._searches.running.pop(self, None)

    def excuse(self, seconds: float) -> None:
        """Silence proves nothing for so long."""
        self._excused_until = max(self._excused_until, self._node.now + seconds)

    def hurry(self) -> None:
        """The last question may have been lost among changing trees, so ask again soon."""
        if self.tries and self._node.now < self.began + LONGEST_SEARCH:
            self.tries = 1
            self._timer.by(self._node.now + MOMENT)

    def _fails_at(self) -> float:
        least = self.began + self.patience + self.grace
        most = self.began + MOST_PATIENCES * self._least_patience + self.grace
        return max(least, min(self._excused_until, most))

    def _try(self) -> None:
        searches, now = self._searches, self._node.now
        if searches.upkeep.troubled:
            self.excuse(self.patience)
        fails_at, age = self._fails_at(), now - self.began
        if now >= fails_at:
            self.stop()
            if self._failed:
                self._failed()
        elif searches.upkeep.forming and not self._answered:  # It would follow the wrong guide.
            self._timer.at(now + MOMENT)
        else:
            gap = max(searches.first_gap(), GAP_GROWTH * age, min(age, searches.crossing_time / 4))
            self._timer.at(min(now + min(gap, self.patience / 3, LONGEST_GAP), fails_at))
            self._attempt(self)
            self.tries += 1

    def _on_answer(self, answer: Answer) -> None:
        # An answer after many tries says more of faults than of the mesh's pace.
        if not self._timed and self.tries <= 2:
            self._timed = True
            self._searches.time_answer(self._node.now - self.began)
        if self._answered:
            self._answered(answer)
