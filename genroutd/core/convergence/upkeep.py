"""The one interface behind which local repair and epochs both stand.

The scheme decides which a router has: lineage repairs its addresses, and drift needs epochs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Protocol

from genroutd.core.base.node import Node
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Handler, Links


class UpkeepEvents(Protocol):
    def guides_moved(self) -> None:
        """A guide's parent or children may have changed."""

    def census_heard(self) -> None: ...


class Upkeep(ABC):
    repairing: bool

    def __init__(self, node: Node, links: Links, events: UpkeepEvents) -> None:
        self._node = node
        self._links = links
        self._moved: Callable[[], None] = events.guides_moved

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether this node has an address, and no work on it is pending."""

    @property
    @abstractmethod
    def at_rest(self) -> bool:
        """Whether the addresses around this node also reflect what its links now cost."""

    @property
    @abstractmethod
    def _mesh_crossing_time(self) -> float: ...

    @property
    def crossing_time(self) -> float:
        """The time to the far side of the mesh and back.

        A queue on one of our own links would delay the news of itself, so those count directly.
        """
        slowest = max((link.meter.rough_rtt_ms for link in self._links.ready), default=0)
        return max(self._mesh_crossing_time, 2 * slowest / 1000)

    @property
    def forming(self) -> bool:
        """Whether a guide has only just found its founder, so that a look-up would go astray."""
        return False

    @property
    def in_motion(self) -> bool:
        """Whether nodes around this one have lately moved, so that addresses soon go stale."""
        return self.repairing and self._links.discovery.restless

    @property
    def troubled(self) -> bool:
        """Whether a question may go unanswered for a passing reason near this node."""
        doubtful = any(link.suspect and link.in_trees for link in self._links.ready)
        return doubtful or not self.converged or self._node.timers.is_busy(self._node.now)

    @abstractmethod
    def items(self) -> Mapping[int, Handler]: ...

    @abstractmethod
    def parent(self, index: int) -> Link | None: ...

    @abstractmethod
    def children(self, index: int) -> list[Link]: ...

    @abstractmethod
    def stand(self, standings: bytes) -> None:
        """Say how willing this node is to found each chromosome."""

    @abstractmethod
    def link_came_up(self, link: Link) -> None: ...

    @abstractmethod
    def link_went_down(self, link: Link) -> None: ...

    @abstractmethod
    def link_state_changed(self, link: Link) -> None: ...

    @abstractmethod
    def link_repriced(self, link: Link) -> None: ...

    @abstractmethod
    def reconfigured(self) -> None: ...

    @abstractmethod
    def flush(self) -> None:
        """After a batch of input, tell the neighbours what has changed."""

    def reprice(self, link: Link) -> None:  # noqa: B027
        """Policy has changed what a link costs in some trees. Repair notices that by itself."""

    def start_afresh(self) -> None:  # noqa: B027
        """Make addresses that owe nothing to the last ones, as drift's digits otherwise do."""
