"""The scheme `drift`: the paper's random addresses, made alike by genes (section 3).

A gene carries a segment of one node's address to its neighbours, which copy it and may pass it on.
So near nodes come to share more than far ones, and that similarity stands in for distance.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.drift import genes
from genroutd.core.addresses.drift.digits import Packing
from genroutd.core.addresses.drift.evaluation import Evaluation, find_evaluation, similarity
from genroutd.core.addresses.drift.genes import Gene
from genroutd.core.addresses.scheme import Scheme, Scores, Table
from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import MAX_LINKS, Links

GUIDES = 2
LONGEST_BUILD = 120.0  # Genes die by themselves; this only bounds a neighbour that never stops.


class SimilarityTable(Table):
    def __init__(self, addresses: Sequence[Address], packing: Packing, evaluate: Evaluation):
        super().__init__(addresses)
        self._packing = packing
        self._evaluate = evaluate
        self._words = packing.words([one.digits or bytes(packing.size) for one in addresses])
        self._unknown = np.array([0 if one.digits else np.inf for one in addresses])

    def score(self, destination: Address, *, guided: bool) -> Scores:
        if guided:
            return super().score(destination, guided=True)
        packing = self._packing
        target = packing.words([destination.digits])
        if self._evaluate is similarity:
            nearness = packing.similarity(self._words, target)
        else:
            nearness = self._evaluate(packing.unpack(self._words), packing.unpack(target)[0])
        distance = self._unknown - np.asarray(nearness, np.float64)
        return Scores(distance.tolist(), [0.0] * len(distance), weighted=False)


class Drift(Scheme):
    chromosomes = GUIDES
    needs_guide = True

    def __init__(self, node: Node, links: Links) -> None:
        super().__init__(node)
        settings = node.settings
        self._links = links
        self._packing = Packing(settings.address_length, settings.base)
        self._evaluate = find_evaluation(settings.evaluation, settings.address_length)
        self.digit_bytes = self._packing.size
        self._digits = self._random_digits()
        self._mixed_with: set[int] = set()  # Neighbours whose links have had their genes.
        self._lost: Cache[int, bytes] = Cache(MAX_LINKS)
        self._sealed = True
        self._began = 0.0
        self._quiet = node.timer(lambda: None)

    def table(self, addresses: Sequence[Address]) -> Table:
        return SimilarityTable(addresses, self._packing, self._evaluate)

    @property
    def busy(self) -> bool:
        return self._quiet.running

    def lose(self, neighbour: int, digits: bytes) -> None:
        self._lost.put(neighbour, digits)

    def open(self, *, fresh: bool) -> None:
        self._sealed, self._began = False, self._node.now
        if fresh or self._node.settings.permanent:
            self._digits = self._random_digits()
        if fresh:
            self._mixed_with.clear()
            self._lost.clear()

    def build(self, links: Sequence[Link]) -> None:
        """Only links that have changed get genes: genes without end make all addresses equal."""
        node, settings = self._node, self._node.settings
        here = {link.neighbour.id for link in links}
        for neighbour, digits in self._lost.items():
            if neighbour not in here and not settings.permanent:
                self._remove_similarity(digits, links)
        self._lost.clear()
        whole, part = divmod(settings.gene_count * settings.genes_produced, 1)
        for link in links:
            if link.neighbour.id not in self._mixed_with:
                for _ in range(int(whole) + (node.rng.random() < part)):
                    self._send(link, genes.new_gene(self._digits, settings.gene_length, node.rng))
        self._mixed_with = here

    def mix(self, neighbours: Sequence[bytes]) -> None:
        """Section 4.3.1. One digit in four stays our own, so that no neighbour equals us."""
        rng = self._node.rng
        if neighbours and not self._node.settings.permanent:
            rows = [self.unpack_digits(digits) for digits in neighbours]
            for position in range(len(self._digits)):
                if rng.random() < 0.75:
                    self._digits[position] = rng.choice(rows)[position] % self._node.settings.base

    def draft(self) -> bytes:
        return self._packing.pack(self._digits)

    def seal(self) -> bytes:
        self._sealed = True
        self._quiet.stop()
        return self.draft()

    def permanent_address(self, node_id: int, founded: int) -> Address:
        digits = self._packing.pack(self._permanent_digits(node_id))
        return super().permanent_address(node_id, founded)._replace(digits=digits)

    def unpack_digits(self, packed: bytes) -> list[int]:
        digits: list[int] = self._packing.unpack(self._packing.words([packed]))[0].tolist()
        return digits

    def _random_digits(self) -> bytearray:
        node, settings = self._node, self._node.settings
        if settings.permanent:
            return self._permanent_digits(node.id)
        return bytearray(node.rng.randrange(settings.base) for _ in range(settings.address_length))

    def _permanent_digits(self, node_id: int) -> bytearray:
        settings = self._node.settings
        stream = hashlib.shake_128(node_id.to_bytes(8)).digest(settings.address_length)
        return bytearray(byte % settings.base for byte in stream)

    def _remove_similarity(self, lost: bytes, links: Sequence[Link]) -> None:
        """Section 3.1, point 8: change what we shared with a lost neighbour, and spread that."""
        node, settings = self._node, self._node.settings
        theirs = self.unpack_digits(lost)
        shared = [at for at, digit in enumerate(theirs) if self._digits[at] == digit]
        node.rng.shuffle(shared)
        node.counters["digits_removed"] += len(shared)
        for at in shared:
            self._digits[at] = (theirs[at] + node.rng.randrange(1, settings.base)) % settings.base
        for start in range(0, len(shared), settings.gene_length):
            gene = genes.copy_gene(self._digits, shared[start : start + settings.gene_length])
            for link in links:
                self._send(link, gene)

    def on_gene(self, sender: Link, item: tuple[Any, ...]) -> None:
        node, settings, rng = self._node, self._node.settings, self._node.rng
        gene = genes.decode_gene(item, settings.address_length, settings.base)
        if self._sealed or node.now > self._began + LONGEST_BUILD:
            node.counters["genes_late"] += 1
            return
        self._stay_awake(sender)
        if not settings.permanent and self._chance(settings.genes_applied):
            genes.paste(gene, self._digits)
            node.counters["genes_applied"] += 1
        gene = genes.age(gene, rng)
        if not gene.mask:
            return
        if rng.random() < settings.distribution:
            others = [
                link
                for link in self._links.ready
                if link is not sender and not (link.theirs.roaming or link.poor or link.suspect)
            ]
            if others and self._passing:
                weights = [self._passing(sender, link) for link in others]
                others = rng.choices(others, weights) if self._chance(max(weights)) else []
            if others:
                self._send(rng.choice(others), gene)
                return
        if self._chance(settings.genes_produced):
            self._send(sender, genes.reciprocate(gene, self._digits, rng))

    def _chance(self, share: float) -> bool:
        return share >= 1 or self._node.rng.random() < share

    def _send(self, link: Link, gene: Gene) -> None:
        self._node.counters["genes_sent"] += 1
        link.send_once(gene.encode())
        self._stay_awake(link)

    def _stay_awake(self, link: Link) -> None:
        until = self._node.now + link.meter.timeout
        if not self._quiet.running or until > self._quiet.when:
            self._quiet.at(until)
