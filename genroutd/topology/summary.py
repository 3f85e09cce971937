"""The figures that describe a map."""

from typing import Any

import networkx as nx

from genroutd.topology.attributes import SHAPE
from genroutd.topology.builder import Map

# The exact width can take a search from every node, so large maps get a lower bound.
MAX_EXACT_WORK = 20_000_000


def width(graph: Map) -> tuple[int, bool]:
    """Return the most hops between two nodes of the largest component, and if that is exact."""
    largest = max(nx.connected_components(graph), key=len)
    if len(largest) * graph.number_of_edges() <= MAX_EXACT_WORK:
        return int(nx.diameter(graph.subgraph(largest).copy(), usebounds=True)), True
    node, hops = min(largest), 0
    for _ in range(2):
        distances = nx.single_source_shortest_path_length(graph, node)
        node, hops = max(distances.items(), key=lambda item: item[1])
    return hops, False


def summarise(graph: Map) -> dict[str, Any]:
    sizes = [len(component) for component in nx.connected_components(graph)]
    links = [link for _, _, link in graph.edges(data=True)]
    hops, exact = width(graph)
    figures = {key: [link[key] for link in links if key in link] for key in SHAPE}
    figures["quality"] = [min(link["quality"].values()) for link in links if "quality" in link]
    names = {"rate": "rate_bps", "queue": "queue_packets"}
    return {
        "nodes": len(graph),
        "links": len(links),
        "components": len(sizes),
        "largest_component": max(sizes),
        "isolated_nodes": sizes.count(1),
        "mean_degree": round(2 * len(links) / len(graph), 3),
        "max_degree": max(len(graph[node]) for node in graph),
        "width_hops": hops,
        "width_exact": exact,
        "placed_nodes": sum("x" in node for _, node in graph.nodes(data=True)),
        "attributes": {
            names.get(key, key): {"links": len(values), "min": min(values), "max": max(values)}
            for key, values in figures.items()
            if values
        },
        "repairs": graph.graph.get("repairs", []),
    }
