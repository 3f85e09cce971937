"""Measure drift and lineage on one network, with the paper's links."""

import math
from collections.abc import Mapping

from genroutd.core.base.settings import Settings
from genroutd.experiments.paper.tables import PaperRow
from genroutd.sim.addresses import similarities
from genroutd.sim.build import build_network
from genroutd.sim.links import LinkSpec
from genroutd.sim.network import Network, Observer
from genroutd.sim.node import Node
from genroutd.sim.report import PacketRecord, packet_figures
from genroutd.sim.survey import Survey
from genroutd.topology import Map
from genroutd.wire import OUTER_HEADERS
from genroutd.wire.control import Exchange, decode_control
from genroutd.wire.items import Item

LINK = LinkSpec(rate_bps=80_000, delay_s=0)  # The paper gives 10 KB/s, and no delay.
PAIRS = 400

Figures = dict[str, float | None]


def row_settings(row: PaperRow, base: Settings) -> Settings:
    names = ("gene_length", "base", "address_length", "gene_count")
    return base.updated({"scheme": "drift", **{name: getattr(row, name) for name in names}})


def bare_gene_bytes(settings: Settings) -> int:
    """Return the size of a gene with only a position, a digit and a mask bit for each place."""
    bits = (settings.address_length - 1).bit_length() + (settings.base - 1).bit_length() + 1
    return math.ceil(settings.gene_length * bits / 8)


class GeneClock(Observer):
    """Times the genes alone, from the first that is sent to the last that is pasted.

    With `gene_bytes`, a gene takes that much of a link, and all other control traffic nothing.
    """

    def __init__(self, network: Network, gene_bytes: int | None) -> None:
        self.bytes = 0
        self._network = network
        self._gene_bytes = gene_bytes
        self._first = self._last = 0.0
        self._pasted: dict[Node, int] = {}
        network.control_size = self._size
        network.observers.append(self)

    @property
    def seconds(self) -> float:
        return self._last - self._first

    def received(self, node: Node, size: int) -> None:
        pasted = node.router.counters["genes_applied"] if node.router else 0
        if pasted > self._pasted.get(node, 0):
            self._pasted[node], self._last = pasted, self._network.now

    def _size(self, datagram: bytes) -> int:
        message = decode_control(datagram)
        items = message.items if isinstance(message, Exchange) else ()
        genes = sum(item[0] == Item.GENE for item in items)
        size = (
            len(datagram) + OUTER_HEADERS if self._gene_bytes is None else genes * self._gene_bytes
        )
        if genes:
            if not self.bytes:
                self._first = self._last = self._network.now
            self.bytes += size
        return size


def measure_drift(graph: Map, settings: Settings, seed: int) -> Figures:
    """Run twice: with bare genes, as the paper seems to count them, and with real datagrams."""
    links = graph.number_of_edges()
    network = build_network(graph, settings, seed=seed, link=LINK)
    bare = GeneClock(network, bare_gene_bytes(settings))
    network.converge()

    network = build_network(graph, settings, seed=seed, link=LINK)
    real = GeneClock(network, None)
    whole = _converge(network, links)
    counters = network.router_counters()
    network.control_size = None
    packets = _send(network, graph, seed)
    alone = packet_figures([packet for packet in packets if packet.greedy])
    similar = similarities(network)
    literal = sum(
        follow_similarity(graph, similar, p.source, p.target)[-1] == p.target for p in packets
    )
    return {
        "bare_genes_ms": bare.seconds * 1000,
        "real_genes_ms": real.seconds * 1000,
        "bare_overhead_bytes_s": bare.bytes / links / bare.seconds if bare.seconds else None,
        **whole,
        "genes_unpasted": 1 - counters["genes_applied"] / max(1, counters["genes_sent"]),
        "efficiency": alone["delay_stretch"],
        "undelivered": 1 - packet_figures(packets)["delivered_greedy"],
        "undelivered_literal": 1 - literal / len(packets),
        "undelivered_guided": 1 - packet_figures(packets)["delivered"],
    }


def measure_lineage(graph: Map, settings: Settings, seed: int) -> Figures:
    network = build_network(graph, settings, seed=seed, link=LINK)
    whole = _converge(network, graph.number_of_edges())
    figures = packet_figures(_send(network, graph, seed))
    return {
        **whole,
        "efficiency": figures["delay_stretch"],
        "undelivered": 1 - figures["delivered"],
    }


def follow_similarity(
    graph: Map, similar: Mapping[str, Mapping[str, int]], source: str, target: str
) -> list[str]:
    """Return the way by section 2's rule, to the letter, until it ends or starts to circle.

    A router gives up where no neighbour is more similar than itself. The paper's rule goes on to
    the most similar neighbour even then, which can lead out of a dead end, and can loop.
    """
    path = [source]
    while path[-1] != target and path[-1] not in path[:-1]:
        path.append(max(graph[path[-1]], key=lambda n: (n == target, similar[target][n])))
    return path


def _converge(network: Network, links: int) -> Figures:
    seconds = network.converge()
    overhead = network.counters["control_bytes"] / links / seconds
    return {"convergence_ms": seconds * 1000, "overhead_bytes_s": overhead}


def _send(network: Network, graph: Map, seed: int) -> tuple[PacketRecord, ...]:
    """Test the routes on fast links, so that test packets do not congest each other's way."""
    for a, b in graph.edges:
        network.shape(a, b, rate_bps=math.inf, delay_s=0.001)
    survey = Survey(network, seed)
    survey.at_rest(PAIRS)
    return survey.records()
