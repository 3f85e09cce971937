"""From a map and options to the nodes and links to build. All input is checked here, first."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from genroutd.errors import InputError
from genroutd.lab.network import limits
from genroutd.lab.options import LabOptions, LinkChange, NodeOptions

if TYPE_CHECKING:
    import networkx as nx


class Plan(NamedTuple):
    nodes: list[dict[str, Any]]
    links: list[LinkChange]
    started: list[str]


def plan(graph: "nx.Graph[Any]", options: LabOptions) -> Plan:
    # Commands that only attach to a testbed start sooner without these.
    from genroutd.daemon.config.options import load_config
    from genroutd.topology import normalise

    limits.check_size(len(graph), options.radio)
    graph = normalise(graph)
    if options.router and options.settings:
        raise InputError("settings are genroutd's: give another router's in its start command")
    if options.router and options.private:
        raise InputError("only genroutd can run a private mesh")
    if options.radio and options.hidden_rates:
        raise InputError("a radio has no cable in which to hide its rate")
    load_config(None, dict(options.settings), will_join=options.private)
    for name in options.nodes:
        if name not in graph:
            raise InputError(f"there are options for node {name!r}, which is not in the map")
    own = {name: options.nodes.get(name, NodeOptions()) for name in graph}
    state = "down" if options.links_down else "up"
    return Plan(
        nodes=[node_fields(name, own[name], graph.nodes[name]) for name in graph],
        links=[link_of(a, b, attributes, state) for a, b, attributes in graph.edges(data=True)],
        started=[name for name in graph if own[name].start],
    )


def node_fields(
    name: str, options: NodeOptions, attributes: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    placed = attributes and "x" in attributes and "y" in attributes
    return {
        "name": name,
        "arguments": [str(argument) for argument in options.arguments],
        "environment": dict(options.environment),
        "label": attributes.get("label") if attributes else None,
        "position": (attributes["x"], attributes["y"]) if attributes and placed else None,
    }


def link_of(a: str, b: str, attributes: Mapping[str, Any], state: str) -> LinkChange:
    loss_from = attributes.get("loss_from", {})
    return LinkChange(
        a,
        b,
        state=state,
        rate_bps=attributes.get("rate"),
        queue_packets=attributes.get("queue"),
        delay_ms=attributes.get("delay_ms"),
        loss=loss_from.get(a, attributes.get("loss")),
        loss_back=loss_from.get(b, attributes.get("loss")),
    )
