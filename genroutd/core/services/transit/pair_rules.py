"""Pair rules: transit between two given neighbours, both ways (section 3.1, point 6).

Three things bring a rule about. No tree passes between the two for free. Each of the two is told
the other's address, and so knows which packets would pass. And a refusal is enforced here.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from genroutd.core.addresses.address import Address, encode_route
from genroutd.core.addresses.distance import Floats
from genroutd.core.addresses.scheme import Scheme, Scores, Table
from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node
from genroutd.core.base.rules import LEAST_EXTRA, pair_rules, selects
from genroutd.core.base.settings import HOP
from genroutd.core.convergence.views import EPOCH_TAGS, View, Views
from genroutd.core.forwarding.chooser import Chooser
from genroutd.core.forwarding.flows import Flows
from genroutd.core.forwarding.forwarder import Forwarder
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.core.services.transit.tolls import REFUSING, Toll, Tolls
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item
from genroutd.wire.packet import GUIDED, WATERMARKED, Packet

MAX_PAIRS = 4096
MAX_HEARD = 1024  # Turns of all neighbours, in all the epochs kept.
MAX_PACKETS = 1024  # Whose incoming links are remembered.


class _Heard(NamedTuple):
    """A neighbour's rule for packets from us to one of its neighbours."""

    surcharge: int
    onward_cost: int
    table: Table  # Of that node's address alone.


def _tag_of(view: View) -> int:
    """A living view has one tag here, whatever changes in it."""
    return EPOCH_TAGS if view.living else view.tag


def named(node: Node, links: Links, word: str) -> list[Link]:
    """Return the links that a rule's word selects."""
    ip_of = node.ip_of
    return [w for w in links.ready if selects(word, w.name, w.interface, ip_of(w.neighbour.id))]


class PairRules:
    """Our own rules."""

    def __init__(
        self,
        node: Node,
        links: Links,
        scheme: Scheme,
        views: Views,
        flows: Flows,
        chooser: Chooser,
        forwarder: Forwarder,
        tolls: Tolls,
    ) -> None:
        self._node = node
        self._links = links
        self._scheme = scheme
        self._views = views
        self._flows = flows
        self._chooser = chooser
        self._forwarder = forwarder
        self._tolls = tolls
        self._surcharges: dict[tuple[Link, Link], int] = {}
        self._extras: dict[Link, list[int]] = {}
        self._came_by: Cache[tuple[int, int], Link] = Cache(MAX_PACKETS)

    def toll_of(self, link: Link) -> Toll:
        return Toll(extras=tuple(self._extras.get(link, ())))

    def deters(self, incoming: Link | None, link: Link) -> bool:
        return incoming is not None and self._surcharges.get((incoming, link), 0) > 0

    def bias(self, packet: Packet) -> Floats | None:
        return self._open_ways(packet) if self._flows.barred else None

    def follow_rules(self) -> None:
        rules = pair_rules(self._node.settings.pair_transit)
        before, self._surcharges, self._extras = self._surcharges, {}, {}
        for number, rule in enumerate(rules):
            surcharge = REFUSING if rule.extra is None else rule.extra
            sides = [named(self._node, self._links, word) for word in rule[:2]]
            if len(self._surcharges) + 2 * len(sides[0]) * len(sides[1]) > MAX_PAIRS:
                problem = f"it would make more than {MAX_PAIRS // 2} pairs"
                self._node.log("policy", f"ignoring {str(rule)!r}: {problem}", warning=True)
                continue
            for x in sides[0]:
                for y in sides[1]:
                    if x.neighbour.id != y.neighbour.id:
                        self._surcharges[x, y] = self._surcharges[y, x] = surcharge
            if surcharge > 0 and all(sides):
                self._weigh_trees(number, sides, surcharge)
        for x, y in before.keys() - self._surcharges.keys():
            x.send(pack(Item.TURN, y.neighbour.id, 0), (Item.TURN, y.neighbour.id))
            x.channel.forget((Item.TURN, y.neighbour.id))
        if before != self._surcharges:
            barred = (pair for pair, extra in self._surcharges.items() if extra == REFUSING)
            self._flows.bar(frozenset(barred))
            self._scheme.weigh_genes(self._passing if self._surcharges else None)
            self._tolls.update()
            self.tell()

    def _weigh_trees(self, number: int, sides: list[list[Link]], surcharge: int) -> None:
        """One side's links bear the surcharge in half of the trees, the other's in the rest."""
        count = self._scheme.chromosomes
        bit = number % max(count.bit_length() - 1, 1)  # So that two rules leave some tree free.
        for side, links in enumerate(sides):
            for link in links:
                extras = self._extras.setdefault(link, [0] * count)
                for index in range(count):
                    if index >> bit & 1 == side:
                        extras[index] = max(extras[index], surcharge)

    def _passing(self, x: Link, y: Link) -> float:
        """The paper's lever: genes passed from x to y make all three alike."""
        return HOP / (HOP + self._surcharges.get((x, y), 0))

    def tell(self) -> None:
        view = self._views.newest
        for (x, y), surcharge in self._surcharges.items():
            if view and y in view.neighbours:
                where = (y.tree_cost, _tag_of(view), view.neighbours[y])
                x.send(
                    pack(Item.TURN, y.neighbour.id, surcharge, *where), (Item.TURN, y.neighbour.id)
                )

    def _open_ways(self, packet: Packet) -> Floats:
        """A packet that comes back from a search, or has waited here, is barred as at first."""
        incoming, barred = self._forwarder.incoming, self._flows.barred
        number = packet.source, packet.sequence
        if incoming and number not in self._came_by and any(x is incoming for x, _ in barred):
            self._came_by.put(number, incoming)
        first, links = self._came_by.get(number), self._views.ways.links
        return np.where([(incoming, y) in barred or (first, y) in barred for y in links], np.inf, 0)

    def narrow(self, packet: Packet, view: View) -> bool:
        """Every nearer neighbour is barred: keep only a chromosome along which one is not.

        A route with one chromosome is narrowed no further, so this cannot loop.
        """
        if not self._flows.barred:
            return False
        address, ways = self._scheme.decode_route(packet.route), self._views.ways
        carried = [index for index, packed in enumerate(address.chromosomes) if packed is not None]
        unbarred = self._open_ways(packet) == 0
        if len(carried) < 2 or unbarred.all():
            return False
        usable, options = unbarred & ways.working & ways.transit, []
        for index in carried:
            route = encode_route(address, [index], 1)
            scores = self._chooser.score(replace(packet, route=route), view)
            if usable[scores.nearer].any():
                options.append((scores.distance[0], route))
        if options:
            self._node.counters["routes_narrowed"] += 1
            packet.route = min(options)[1]
            packet.flags |= GUIDED
        return bool(options)


class Surcharges:
    """The neighbours' rules. They only choose among nearer neighbours."""

    def __init__(self, scheme: Scheme, views: Views, flows: Flows) -> None:
        self._scheme = scheme
        self._views = views
        self._flows = flows
        # By the neighbour's link, the node beyond it, and the epoch's tag.
        self._heard: Cache[tuple[Link, int, int], _Heard] = Cache(MAX_HEARD)

    def on_pair_rule(self, link: Link, item: tuple[Any, ...]) -> None:
        (beyond,) = fields(item, (int,))
        surcharge = item[2] if len(item) > 2 else None
        if type(surcharge) is not int or not LEAST_EXTRA <= surcharge <= REFUSING:
            raise WireError("not a turn")
        heard, tags = self._heard, self._views.by_tag
        news: tuple[int, int, Address] | None = None
        if surcharge:
            onward_cost, tag, values = fields(item, (int, int, tuple), 3)
            news = onward_cost, tag, self._scheme.decode_address(values)
        for key in list(heard):
            ours = key[:2] == (link, beyond)
            if not key[0].ready or (ours and (not news or key[2] not in tags)):
                del heard[key]
        if news:
            heard.put(
                (link, beyond, news[1]), _Heard(surcharge, news[0], self._scheme.table(news[2:]))
            )
        self._flows.clear()

    def bias(self, packet: Packet, scores: Scores) -> Floats | None:
        if not self._heard:
            return None
        links = self._views.ways.links
        bias = np.zeros(len(links))
        destination = self._scheme.decode_route(packet.route)
        wanted = EPOCH_TAGS if packet.flags & WATERMARKED else packet.epoch
        for (link, beyond, tag), pair in self._heard.items():
            if tag != wanted or not link.ready or link.neighbour.id == packet.destination:
                continue
            row = links.index(link)
            theirs = scores.distance[1 + row]
            onward = pair.table.score(destination, guided=scores.weighted).distance[0]
            crossing = onward + pair.onward_cost <= theirs if scores.weighted else onward < theirs
            if crossing or beyond == packet.destination:
                bias[row] = max(bias[row] or pair.surcharge, pair.surcharge)
        if scores.weighted:
            return bias
        # As with a toll, similarity keeps off the dearer ways, and the guide weighs them.
        onward_ways = self._views.ways.ids != np.uint64(packet.destination)
        return np.where((bias > min(bias.min(), 0)) & onward_ways, np.inf, 0)
