"""Addresses from the look-ups and answers that pass a busy node.

In a crowd of look-ups, many are for the same nodes. A node that is short of time therefore keeps
what passes for a moment, and uses it for its own packets. An idle node does not, since the
holder's own answer is fresher.
"""

from typing import Any, NamedTuple

from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node

MAX_OVERHEARD = 256
KEPT_FOR = 2.0


class Heard(NamedTuple):
    tag: int
    address: tuple[Any, ...]  # As it came, and not yet checked.
    at: float


class Overheard:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._heard: Cache[int, Heard] = Cache(MAX_OVERHEARD)
        self._timer = node.timer(self._heard.clear)

    def note(self, node_id: int, tag: int, address: tuple[Any, ...]) -> bool:
        node = self._node
        if node_id == node.id or not node.timers.is_busy(node.now):
            return False
        self._heard.put(node_id, Heard(tag, address, node.now))
        self._timer.at(node.now + KEPT_FOR)
        return True

    def get(self, node_id: int) -> Heard | None:
        heard = self._heard.get(node_id)
        return heard if heard and self._node.now < heard.at + KEPT_FOR else None
