"""What a node remembers of the look-ups that have passed it: the way back, and what it has done.

They are forgotten by age as well as by number. A node near a guide's founder sees most of the
mesh's look-ups, and would otherwise keep thousands that are long over.
"""

import itertools
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from genroutd.core.base.bounded import Cache, Recent
from genroutd.core.base.node import Node
from genroutd.core.neighbours.link import Link

MAX_TRAILS = 4096
KEPT_FOR = 100.0  # At least, and at most twice that. No search lasts as long.

A = TypeVar("A")


class Trails(Generic[A]):
    def __init__(self, node: Node) -> None:
        self._node = node
        # By a look-up's number: the link to its asker, or for our own whom to tell of an answer.
        self._ways: Cache[int, Link | Callable[[A], None] | None] = Cache(MAX_TRAILS)
        self._young = 0  # Trails laid since the timer was set.
        self._handled = Recent(MAX_TRAILS)
        self._timer = node.timer(self._age)

    def __contains__(self, number: int) -> bool:
        return number in self._ways

    def __getitem__(self, number: int) -> Link | Callable[[A], None] | None:
        return self._ways[number]

    def lay(self, number: int, way: Link | Callable[[A], None] | None) -> None:
        self._ways.put(number, way)
        self._young += 1
        self._timer.by(self._node.now + KEPT_FOR)

    def forget(self, link: Link) -> None:
        """A closed link leads nowhere, and its trails would keep all its queues in memory."""
        for number in [number for number, way in self._ways.items() if way is link]:
            del self._ways[number]

    def is_new(self, deed: Hashable) -> bool:
        return self._handled.is_new(deed)

    def _age(self) -> None:
        for number in list(itertools.islice(self._ways, max(len(self._ways) - self._young, 0))):
            del self._ways[number]
        self._young = 0
        self._handled.age()
        if self._ways:
            self._timer.at(self._node.now + KEPT_FOR)
