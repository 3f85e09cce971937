"""A node's own say in how much it carries (section 3.1, point 6), and emptying it of transit."""

from typing import NamedTuple

from genroutd.core.addresses import chromosome
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.base.node import Node
from genroutd.core.base.settings import HOP, SHUNNED
from genroutd.core.convergence import founders
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.convergence.views import View, Views
from genroutd.core.neighbours.link import Link, Profile
from genroutd.core.neighbours.links import Links
from genroutd.core.services.transit.tolls import DRAINING, FREE, REFUSING, Toll, Tolls


class _Levers(NamedTuple):
    produced: float = 1.0
    applied: float = 1.0
    pairs: tuple[str, ...] = ()


class Policy:
    def __init__(
        self, node: Node, links: Links, scheme: Scheme, views: Views, upkeep: Upkeep, tolls: Tolls
    ) -> None:
        self._node = node
        self._links = links
        self._scheme = scheme
        self._views = views
        self._upkeep = upkeep
        self._tolls = tolls
        self.draining = False
        self._levers = _Levers()

    def drain(self, draining: bool = True) -> None:
        """Make this node the last resort. It goes on forwarding, so that nothing is lost."""
        self.draining = draining
        self._tolls.charge("drain", DRAINING * draining)

    @property
    def in_effect(self) -> bool:
        """Whether the addresses in use were made with this node shunned as it now is."""
        return self._upkeep.at_rest and self._links.settled

    def dependants(self) -> list[Link]:
        """Return the links to those who have no way round this node, once it is drained."""
        view = self._views.current
        if view is None:
            return []
        trees = [index for index, packed in enumerate(view.own.chromosomes) if packed]
        found = [self._upkeep.children(index) or self._far_round(view, index) for index in trees]
        return min(found, key=len, default=[])

    def _far_round(self, view: View, index: int) -> list[Link]:
        """Return the neighbours whose way round, in one tree, crosses another draining node."""
        depths = {
            link: chromosome.depth(packed)
            for link, address in view.neighbours.items()
            if (packed := address.chromosomes[index]) is not None
            and self._tolls.on(link) - self._tolls.amount < DRAINING - HOP
        }
        far = min(depths.values(), default=0) + 2 * DRAINING - SHUNNED
        return [link for link, depth in depths.items() if depth > far]

    def follow_settings(self) -> None:
        settings = self._node.settings
        self._tolls.charge("refusal", 0 if settings.transit else REFUSING)
        self._tolls.charge("transit_cost", settings.transit_cost)
        levers = _Levers(settings.genes_produced, settings.genes_applied, settings.pair_transit)
        if levers == self._levers:
            return
        self._levers = levers
        if not self._scheme.needs_guide:
            self._tolls.update()
            self.stand()
        elif self._views.current:
            # Digits keep what earlier genes made of them, unless an epoch starts afresh.
            self._upkeep.start_afresh()

    def refuse(self, profile: Profile) -> Profile:
        return profile._replace(transit=profile.transit and self._node.settings.transit)

    def _beyond(self, share: float) -> list[bool]:
        """Tell for each chromosome whether it lies outside a share of them. Nodes differ."""
        count = self._scheme.chromosomes
        within = count if self._scheme.needs_guide else round(share * count)
        return [(index + self._node.id) % count >= within for index in range(count)]

    def withhold(self) -> Toll:
        """In a tree whose genes we do not produce, we are a far leaf."""
        if self._levers.produced >= 1:
            return FREE
        return Toll(extras=tuple(DRAINING * out for out in self._beyond(self._levers.produced)))

    def stand(self) -> None:
        """A founder applies no gene of its chromosome, and cannot be a leaf of it."""
        # A tree's paths meet at its founder, so a dear founder of them all would keep its transit.
        # Drift has so few guides that this happens by chance, so there any toll counts.
        toll = self._tolls.amount if self._scheme.needs_guide else self._node.settings.transit_cost
        shunned = max(self._tolls.amount // SHUNNED, int(toll > 0))
        withheld = self._beyond(self._levers.produced)
        unapplied = self._beyond(self._levers.applied)[::-1]
        standings = bytearray()
        for far, deaf in zip(withheld, unapplied, strict=True):
            reluctance = max(shunned, far * DRAINING // SHUNNED)
            eager = deaf and not reluctance
            standings.append(founders.EAGER if eager else founders.ORDINARY + reluctance)
        self._upkeep.stand(bytes(standings))
