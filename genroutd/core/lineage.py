"""The scheme `lineage`: an address is nothing but chromosomes."""

from collections.abc import Sequence

from genroutd.core.address import Address
from genroutd.core.node import Node
from genroutd.core.scheme import Scheme, Table


class Lineage(Scheme):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.chromosomes = node.settings.chromosomes

    def table(self, addresses: Sequence[Address]) -> Table:
        return Table(addresses)
