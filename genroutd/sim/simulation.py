"""One whole simulation: build the network, let it converge, send packets and report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from genroutd.core.base.settings import Settings, refuse_idle
from genroutd.errors import InputError
from genroutd.sim.build import DEFAULT_LINK, populate
from genroutd.sim.garbage import rare_collections
from genroutd.sim.links import LinkSpec
from genroutd.sim.load.trial import Traffic, check_load, measure_load
from genroutd.sim.network import Network
from genroutd.sim.playing import play, set_stage
from genroutd.sim.report import DIGITS, PacketRecord, Report, packet_figures, ratio
from genroutd.sim.state import state_bytes
from genroutd.sim.survey import Survey
from genroutd.topology import Map, normalise
from genroutd.topology.best_paths import BestPaths, weakly_linked
from genroutd.topology.demands import check_demand
from genroutd.topology.events import Scenario

if TYPE_CHECKING:
    import networkx as nx

DEFAULT_PAIRS = 1000
MAX_PAIRS = 1_000_000
MAX_NODES = 100_000
NODES_WEIGHED = 200


def simulate(
    graph: "nx.Graph[Any]",
    settings: Settings | None = None,
    *,
    seed: int = 0,
    pairs: int = DEFAULT_PAIRS,
    link: LinkSpec = DEFAULT_LINK,
    radio: bool = False,
    airtime: bool = False,
    traffic: Traffic | None = None,
) -> Report:
    """Start a router on each node of `graph`, wait for convergence, and send test packets.

    `link` gives what an edge's `rate`, `delay_ms`, `loss` and `queue` do not. With `radio`, a node
    has one transmitter, which all its neighbours hear. With `airtime` too, and they take turns.
    `traffic` follows the test packets. The same arguments give the same report.
    """
    settings = settings or Settings()
    refuse_idle(settings.changed(), [settings.scheme])
    return Setup(normalise(graph), settings, seed, pairs, link, radio, airtime, traffic).run()


class Setup(NamedTuple):
    """All that a report depends on."""

    world: Map | Scenario
    settings: Settings
    seed: int
    pairs: int
    link: LinkSpec
    radio: bool = False
    airtime: bool = False
    traffic: Traffic | None = None
    private: bool = False

    @property
    def graph(self) -> Map:
        return self.world.full_graph if isinstance(self.world, Scenario) else self.world

    def network(self) -> Network:
        radio = self.radio or (isinstance(self.world, Scenario) and self.world.radio)
        return Network(
            self.settings, seed=self.seed, radio=radio, airtime=self.airtime, private=self.private
        )

    def run(self, network: Network | None = None) -> Report:
        return run(network or self.network(), self.world, self.pairs, self.link, self.traffic)


def run(
    network: Network,
    world: Map | Scenario,
    pairs: int = DEFAULT_PAIRS,
    link: LinkSpec = DEFAULT_LINK,
    traffic: Traffic | None = None,
) -> Report:
    """Simulate a map or a scenario on the empty `network`, whose observers see it all."""
    graph = world.graph if isinstance(world, Scenario) else world
    if not 0 <= pairs <= MAX_PAIRS:
        raise InputError(f"pairs must be from 0 to {MAX_PAIRS:,}, not {pairs}")
    if len(graph) > MAX_NODES:
        raise InputError(f"the simulator takes at most {MAX_NODES:,} nodes, not {len(graph):,}")
    if traffic and isinstance(world, Scenario):
        raise InputError("traffic needs a map that stands still, and cannot go with a scenario")
    for demand in traffic.demands if traffic else ():
        check_demand(demand, graph)
    with rare_collections():
        if isinstance(world, Scenario):
            set_stage(network, world, link)
        else:
            populate(network, world, link)
        if traffic:
            check_load(network, traffic)
        network.enter("converging")
        convergence_s = network.converge()
        control_bytes = network.counters["control_bytes"]
        states = _weigh(network)
        lossy = _lossy_graph(network)
        survey, scenario = Survey(network, network.seed), None
        if isinstance(world, Scenario):
            network.enter("playing")
            play(network, world, link)
            scenario = survey.throughout(pairs, world.duration_s)
        else:
            network.enter("sending test packets")
            survey.at_rest(pairs)
        packets = survey.records()
        if traffic:
            network.enter("carrying traffic")
        load = measure_load(network, traffic) if traffic else None
    return Report(
        scheme=network.settings.scheme,
        seed=network.seed,
        nodes=len(graph),
        links=graph.number_of_edges(),
        convergence_s=round(convergence_s, DIGITS),
        control_bytes=control_bytes,
        link_control_bytes=ratio(control_bytes, graph.number_of_edges()),
        **states,
        **packet_figures(packets),
        delivered_best=None if scenario else _best_share(lossy, packets),
        weakly_linked=tuple(weakly_linked(lossy)) if lossy else (),
        scenario=scenario,
        traffic=load,
        packets=packets,
    )


def _lossy_graph(network: Network) -> Map | None:
    """Return the working links with their losses, or None if none loses anything."""
    if not any(link.spec.loss for node in network.nodes.values() for link in node.links.values()):
        return None
    graph = Map()
    for a, node in network.nodes.items():
        for b, link in node.links.items():
            if node.router and link.receiver.router and not link.cut:
                graph.add_edge(
                    a, b, loss_from={a: link.spec.loss, b: link.receiver.links[a].spec.loss}
                )
    return graph


def _best_share(lossy: Map | None, packets: Sequence[PacketRecord]) -> float | None:
    if lossy is None:
        return ratio(len(packets), len(packets))
    best = BestPaths(lossy)
    return ratio(sum(best.one_way(p.source, p.target) for p in packets), len(packets))


def _weigh(network: Network) -> dict[str, Any]:
    """Return the state of an even sample of the nodes. The worst counts the largest hub too."""
    living = [node for node in network.nodes.values() if node.router]
    sample = living[:: -(-len(living) // NODES_WEIGHED) or 1]
    hubs = sorted(living, key=lambda node: len(node.links))[-1:]
    sizes = [state_bytes(node.router) for node in sample + hubs if node.router]
    return {
        "state_bytes": ratio(sum(sizes[:-1]), len(sample)),
        "state_worst_bytes": max(sizes, default=None),
    }
