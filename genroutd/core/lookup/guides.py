"""The guide trees: this node's parent and children in one chromosome."""

from genroutd.core.base.node import Signal
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.neighbours.link import Link


class Guide:
    def __init__(self, index: int, upkeep: Upkeep) -> None:
        self.index = index
        self.parent: Link | None = None
        self.moved: Signal[[]] = Signal()  # The parent or the children may have changed.
        self._upkeep = upkeep
        upkeep.moved.connect(self._on_move)

    @property
    def children(self) -> list[Link]:
        return self._upkeep.method.children(self.index)

    def _on_move(self) -> None:
        self.parent = self._upkeep.method.parent(self.index)
        self.moved()
