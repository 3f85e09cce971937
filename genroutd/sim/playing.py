"""Play a scenario's events on a simulated network."""

from functools import partial

from genroutd.sim.build import DEFAULT_LINK, link_spec, populate
from genroutd.sim.links import LinkSpec
from genroutd.sim.network import Network
from genroutd.topology.events import (
    Event,
    LinkChange,
    LinkDown,
    LinkUp,
    NodeKill,
    NodeStart,
    NodeStop,
    Scenario,
)


def set_stage(network: Network, scenario: Scenario, link: LinkSpec = DEFAULT_LINK) -> None:
    """Build all that the scenario ever has, with what comes later dead or cut."""
    populate(network, scenario.full_graph, link)
    for a, b in scenario.full_graph.edges:
        if not scenario.graph.has_edge(a, b):
            network.cut(a, b)
    for name in scenario.full_graph:
        if name not in scenario.graph:
            network.kill(name)


def play(network: Network, scenario: Scenario, link: LinkSpec = DEFAULT_LINK) -> None:
    """Put the events in the calendar, with the scenario's time 0 now."""
    for event in scenario.events:
        network.at(network.now + event.at_s, partial(_apply, network, event, link))


def _apply(network: Network, event: Event, default: LinkSpec) -> None:
    match event:
        case LinkDown():
            network.cut(event.a, event.b, carrier=not event.silent)
        case LinkUp():
            network.heal(event.a, event.b)
        case LinkChange():
            shape = {key: getattr(event, key) for key in ("rate", "delay_ms", "loss", "queue")}
            spec = link_spec(shape, default)
            fields = {key: getattr(spec, key) for key in ("rate_bps", "delay_s", "loss", "queue")}
            network.shape(event.a, event.b, **fields)
        case NodeKill():
            network.kill(event.node)
        case NodeStop():
            network.stop(event.node)
        case NodeStart():
            network.restart(event.node, event.keep_state)
