"""The one interface behind which both address schemes stand."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from genroutd.core.addresses.address import Address, decode_address, decode_route, encode_route
from genroutd.core.addresses.distance import FEW, FewDistances, ManyDistances
from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node
from genroutd.core.base.settings import MAX_COST
from genroutd.core.neighbours.link import Link
from genroutd.wire.packet import ROUTE_BUDGET, SEAL_SIZE


class Scores(NamedTuple):
    """One number an address, in the order of the table's rows. Lower is nearer."""

    distance: list[float]
    tie: list[float]
    weighted: bool  # Whether `distance` is in units of link cost.

    @property
    def nearer(self) -> list[int]:
        """The rows that are nearer than the first, counted from the second."""
        here, *others = self.distance
        return [place for place, distance in enumerate(others) if distance < here]


class Table:
    """Addresses, packed so that all are scored against a destination in one step."""

    def __init__(self, addresses: Sequence[Address]) -> None:
        kind = FewDistances if len(addresses) <= FEW else ManyDistances
        self._trees = kind([address.chromosomes for address in addresses])
        # By route and whether guided. Flows from many sources to one node often share a route.
        self.recent: Cache[tuple[bytes, bool], Scores] = Cache(min(128, 1024 // len(addresses) + 1))

    def score(self, destination: Address, *, guided: bool) -> Scores:
        """Score by the scheme's evaluation function or, if `guided`, by chromosomes."""
        return Scores(*self._trees.distances(destination.chromosomes), weighted=True)

    def along_each(self, destination: Address) -> dict[int, list[float]]:
        """For each of its chromosomes, by index, return each address's distance along it."""
        return self._trees.along_each(destination.chromosomes)


class Scheme(ABC):
    """Chromosomes are grown for every scheme. A scheme says how many, and what else there is."""

    chromosomes: int
    digit_bytes = 0
    needs_guide = False  # Whether the evaluation function can meet a dead end in a whole mesh.

    def __init__(self, node: Node) -> None:
        self._node = node
        self.route_budget = ROUTE_BUDGET - SEAL_SIZE * node.member
        self._passing: Callable[[Link, Link], float] | None = None

    def weigh_genes(self, passing: Callable[[Link, Link], float] | None) -> None:
        """Give policy's weight, 1 by default, for passing a gene from one neighbour to another."""
        self._passing = passing

    @abstractmethod
    def table(self, addresses: Sequence[Address]) -> Table: ...

    @property
    def unknown(self) -> Address:
        """An address that is infinitely far from all others."""
        return Address(b"", (None,) * self.chromosomes)

    @property
    def busy(self) -> bool:
        """Whether genes of the scheme's own are still at work."""
        return False

    def lose(self, neighbour: int, digits: bytes) -> None:  # noqa: B027
        """A link has gone, to a neighbour with these digits."""

    def open(self, *, fresh: bool) -> None:  # noqa: B027
        """An epoch has begun: accept genes. A `fresh` one owes nothing to the last."""

    def build(self, links: Sequence[Link]) -> None:  # noqa: B027
        """Send the epoch's genes."""

    def mix(self, neighbours: Sequence[bytes]) -> None:  # noqa: B027
        """Take digits from the neighbours', to join an epoch that is past its genes."""

    def draft(self) -> bytes:
        """Return the digits of the address as they stand, sealed or not."""
        return b""

    def seal(self) -> bytes:
        """Stop the genes, and return the digits of the address."""
        return b""

    def permanent_address(self, node_id: int, founded: int) -> Address:
        """What anyone can tell, with no look-up, of a permanent node's address."""
        return Address(b"", tuple(b"" if i == founded else None for i in range(self.chromosomes)))

    def unpack_digits(self, packed: bytes) -> list[int]:
        return []

    def route(self, table: Table, theirs: Address) -> bytes:
        """Choose the chromosomes for a packet: those along which the destination is nearest.

        The first row of `table` is our address. In a tie, those in which the other rows are
        nearer leave more first hops to choose from.
        """
        merits = {
            index: (distances[0], sum([min(one, MAX_COST) for one in distances]))
            for index, distances in table.along_each(theirs).items()
        }
        best_first = sorted(merits, key=merits.__getitem__)
        return encode_route(theirs, best_first, self._node.settings.carried, self.route_budget)

    def decode_address(self, values: object) -> Address:
        return decode_address(values, self.digit_bytes, self.chromosomes)

    def decode_route(self, route: bytes) -> Address:
        return decode_route(route, self.digit_bytes, self.chromosomes)
