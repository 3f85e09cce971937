"""The guide trees: this node's parent and children in one chromosome."""

from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.neighbours.link import Link


class Guide:
    def __init__(self, index: int, upkeep: Upkeep) -> None:
        self.index = index
        self.parent: Link | None = None
        self._upkeep = upkeep

    @property
    def children(self) -> list[Link]:
        return self._upkeep.children(self.index)

    def follow(self) -> None:
        self.parent = self._upkeep.parent(self.index)
