"""Finding other nodes with this one's identity, as a cloned disk makes: look yourself up.

One address cannot serve two. So of two members, the one that started later *stands aside*: it keeps
its links, but sends and answers nothing until the other has gone.
"""

from collections.abc import Callable

from genroutd.core.base.bounded import Cache, Rate
from genroutd.core.base.node import Node
from genroutd.core.base.patterns import node_pattern
from genroutd.core.convergence.views import View
from genroutd.core.lookup.search import Search, Searches
from genroutd.wire.lookups import Answer

MAX_CLONES = 16
FIRST_CHECK = 0.5
CHECKS_A_SECOND = 10  # In the whole mesh.
RECHECK = 20.0
SAME_START = 2.0  # Within this, the boots decide, since an answer takes time.
YIELDING_TIME = 1.0
ADVICE = "remove the state directory of one of them, and start it again"
MEMBERS_ADVICE = "they use one membership; give one of them its own, by `genroutd members invite`"
FORGOTTEN_AFTER = 2.5 * RECHECK


class Clones:
    def __init__(
        self, node: Node, searches: Searches, moved: Callable[[], None], yielded: Callable[[], None]
    ) -> None:
        """`moved` is told when this node steps aside or back, and `yielded` when its twin has."""
        self._moved = moved
        self._yielded = node.timer(yielded)
        self._return = node.timer(lambda: self._stand_aside(False))
        self._node = node
        self._searches = searches
        self._seen: Cache[int, tuple[str, float]] = Cache(MAX_CLONES)  # By boot.
        self._size = 1
        self._prompted = Rate(2 / RECHECK, 1)
        self._timer = node.timer(self._check)

    def names(self) -> list[str]:
        now = self._node.now
        return [name for name, when in self._seen.values() if now - when < FORGOTTEN_AFTER]

    def on_settled(self, view: View) -> None:
        """When two meshes meet, the smaller at least doubles, and its nodes check.

        Under repair exact summaries show a clone, and `on_twin` is called.
        """
        if view.size >= 2 * self._size and not view.living:
            checkers = 1 if view.joined_late else view.size
            spread = self._node.rng.random() * checkers / CHECKS_A_SECOND
            self._timer.by(self._node.now + FIRST_CHECK + spread)
        self._size = max(view.size, 1)

    def on_twin(self) -> None:
        if self._prompted.allows(self._node.now):
            self._timer.by(self._node.now)

    def _check(self) -> None:
        ours = node_pattern(self._node.id)
        Search(self._searches, ours, answered=self._on_answer, attempt=self._attempt)
        if self.names():
            self._timer.by(self._node.now + RECHECK)

    def _attempt(self, search: Search) -> None:
        """Silence is the usual outcome. Each guide is asked once, as a clone may have split one."""
        search.ask()
        if search.tries + 1 >= len(self._searches.directory.guides):
            search.stop()

    def _on_answer(self, answer: Answer) -> None:
        if answer.node == self._node.id and answer.boot != self._node.boot:
            if self._node.member and answer.uptime_ms:
                self._decide(answer)
            self.report(answer.boot, answer.name)
            self._timer.by(self._node.now + RECHECK)

    def _decide(self, twin: Answer) -> None:
        node = self._node
        lead = twin.uptime_ms / 1000 - (node.now - node.started_at)
        yields = lead > 0 if abs(lead) > SAME_START else twin.boot < node.boot
        self._stand_aside(yields)
        if yields:
            self._return.at(node.now + FORGOTTEN_AFTER)
        elif twin.boot not in self._seen:  # It may have taken our sessions meanwhile.
            self._yielded.at(node.now + YIELDING_TIME)

    def _stand_aside(self, aside: bool) -> None:
        if aside != self._node.aside:
            self._node.aside = aside
            text = "stands aside until the other has gone" if aside else "takes part again"
            self._node.log("clone", f"this node {text}", warning=aside)
            self._moved()

    def report(self, boot: int, name: str) -> None:
        node = self._node
        if boot not in self._seen:
            node.log(
                "clone",
                f"{name!r:.80} has the same identity as this node, {node.name!r:.80} ({node.ip}): "
                + (MEMBERS_ADVICE if node.member else ADVICE),
                warning=True,
            )
        self._seen.put(boot, (name, node.now))
