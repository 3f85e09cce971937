"""The scheme `lineage`: an address is nothing but chromosomes."""

from collections.abc import Sequence

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.scheme import Scheme, Table
from genroutd.core.base.node import Node


class Lineage(Scheme):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.chromosomes = node.settings.chromosomes

    def table(self, addresses: Sequence[Address]) -> Table:
        return Table(addresses)
