"""Finding other nodes with this one's identity, as a cloned disk makes: look yourself up."""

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
FORGOTTEN_AFTER = 2.5 * RECHECK


class Clones:
    def __init__(self, node: Node, searches: Searches) -> None:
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
            self.report(answer.boot, answer.name)
            self._timer.by(self._node.now + RECHECK)

    def report(self, boot: int, name: str) -> None:
        node = self._node
        if boot not in self._seen:
            node.log(
                "clone",
                f"{name!r:.80} has the same identity as this node, {node.name!r:.80} ({node.ip}): "
                "remove the state directory of one of them, and start it again",
                warning=True,
            )
        self._seen.put(boot, (name, node.now))
