"""The service of capacity: its parts, and which of them hears of what."""

from collections.abc import Mapping

from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Handler
from genroutd.core.services.capacity.jams import Jams
from genroutd.core.services.capacity.scouts import Scouts
from genroutd.core.services.capacity.spreading import Spreading
from genroutd.core.services.service import Parts, Service
from genroutd.wire.items import Item


class Capacity(Service):
    def __init__(self, parts: Parts) -> None:
        self._node = parts.node
        self._scouts = Scouts(parts)
        self._jams = Jams(parts.node, parts.flows, Spreading(parts, self._scouts).on_jam)

    def items(self) -> Mapping[int, Handler]:
        return {
            Item.JAM: self._jams.on_jam,
            Item.SCOUT: self._scouts.on_scout,
            Item.REPORT: self._scouts.on_report,
        }

    def link_changed(self, link: Link) -> None:
        if not link.ready:
            self._jams.forget(link)
            self._scouts.forget(link)

    def link_filled(self, link: Link) -> None:
        if not self._node.own_rules.next_hop:  # That takes the place of spreading.
            self._jams.on_full(link)

    def path_broken(self, incoming: Link | None, flow: bytes) -> None:
        self._jams.on_broken(incoming, flow)
