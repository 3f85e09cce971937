"""Rounds, which are what `epoch_period` starts under repair.

A round is a number that spreads to all nodes, on which each chooses its parents anew.
"""

from collections.abc import Callable
from math import inf
from typing import Any

from genroutd.core.base.node import Node
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.wire import WireError
from genroutd.wire.control import MAX_NUMBER, fields, pack
from genroutd.wire.items import Item


class Rounds:
    def __init__(self, node: Node, links: Links, begun: Callable[[], None]) -> None:
        self._node = node
        self._links = links
        self._begun = begun
        self.number = 0
        self._timer = node.timer(lambda: self._begin(max(self.number, 1) + 1))
        self.schedule()

    def schedule(self) -> None:
        node = self._node
        period = 0 if node.settings.roaming else node.settings.epoch_period
        self._timer.at(node.now + period * (1 + node.rng.random() / 10) if period else inf)

    def tell(self, link: Link) -> None:
        if self.number and not self._node.settings.roaming:
            link.send(pack(Item.ROUND, self.number), Item.ROUND)

    def on_round(self, _: Link, item: tuple[Any, ...]) -> None:
        (number,) = fields(item, (int,))
        if number >= MAX_NUMBER - 2:
            raise WireError("a round out of range")
        self._begin(number)

    def _begin(self, number: int) -> None:
        if number > self.number:
            self.number = number
            self._node.counters["epochs"] += 1
            self._begun()
            self.schedule()
            for link in self._links.ready:
                self.tell(link)
