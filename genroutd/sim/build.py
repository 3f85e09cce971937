"""From a map to a simulated network."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from genroutd.core.base.settings import Settings
from genroutd.sim.links import LinkSpec
from genroutd.sim.network import Network
from genroutd.topology import Map

DEFAULT_LINK = LinkSpec()


def link_spec(attributes: Mapping[str, Any], default: LinkSpec, sender: str = "") -> LinkSpec:
    """Return how a map's link behaves from `sender`. `default` fills what the map leaves out."""
    delay_ms = attributes.get("delay_ms")
    values = {
        "rate_bps": attributes.get("rate"),
        "delay_s": None if delay_ms is None else delay_ms / 1000,
        "queue": attributes.get("queue"),
        "loss": attributes.get("loss_from", {}).get(sender, attributes.get("loss")),
    }
    given = {key: value for key, value in values.items() if value is not None}
    return dataclasses.replace(default, **given) if given else default


def populate(
    network: Network,
    graph: Map,
    link: LinkSpec = DEFAULT_LINK,
    node_settings: Mapping[str, Settings] | None = None,
) -> None:
    for name in graph:
        network.add_node(name, node_settings.get(name) if node_settings else None)
    for a, b, attributes in graph.edges(data=True):
        network.add_link(a, b, link_spec(attributes, link, a), link_spec(attributes, link, b))


def build_network(
    graph: Map,
    settings: Settings | None = None,
    *,
    seed: int = 0,
    link: LinkSpec = DEFAULT_LINK,
    radio: bool = False,
    node_settings: Mapping[str, Settings] | None = None,
) -> Network:
    """Return `graph` as a network whose routers have all just started."""
    network = Network(settings, seed=seed, radio=radio)
    populate(network, graph, link, node_settings)
    return network
