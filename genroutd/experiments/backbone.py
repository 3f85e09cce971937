"""The elected backbone against a central one, and links inferred from addresses."""

import random
from typing import TYPE_CHECKING, Any

import networkx as nx

from genroutd.core.base.settings import Settings
from genroutd.core.services.transit.grouping import linked_pairs
from genroutd.errors import InputError
from genroutd.experiments.spread import mean_of
from genroutd.experiments.study import Study
from genroutd.sim.build import build_network
from genroutd.sim.network import Network
from genroutd.topology import Map

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAPS = ("geometric:50:6", "geometric:50:12", "grid:7x7", "wired20")
PAIRS = 100


def run(study: Study) -> dict[str, Any]:
    maps, seeds = (study.topology,) if study.topology else MAPS, study.seeds_or(5)
    runs = study.map(elect, [(study.graph(m, s), study.settings, s) for m in maps for s in seeds])
    rows = []
    for number, name in enumerate(maps):
        some = runs[number * len(seeds) :][: len(seeds)]
        rows.append({"map": name, **{key: mean_of(some, key) for key in some[0]}})
    return {"rows": rows, "seeds": len(seeds), "scheme": study.settings.scheme}


def elect(graph: Map, settings: Settings, seed: int) -> dict[str, float | None]:
    graph = graph.subgraph(max(nx.connected_components(graph), key=len)).copy()
    if len(graph) < 2:
        raise InputError("the experiment needs a map with a link")
    network = build_network(graph, settings.updated({"backbone": "transit"}), seed=seed)
    network.converge()
    nodes = network.nodes.items()
    members = {name for name, node in nodes if node.router and node.router.backbone.member}
    rng = random.Random(f"pairs {seed}")
    pairs = [(a, b) for a, b in (rng.sample(list(graph), 2) for _ in range(PAIRS))]
    paths = [journey.path for journey in network.deliver(pairs) if journey.delivered]
    carriers = [name for path in paths for name in path[1:-1]]
    shortest = sum(nx.shortest_path_length(graph, path[0], path[-1]) for path in paths)
    plain = build_network(graph, settings, seed=seed)
    plain.converge()
    return {
        "nodes": len(graph),
        "members": len(members),
        "central_greedy": len(greedy_backbone(graph)),
        "valid": nx.is_dominating_set(graph, members) and nx.is_connected(graph.subgraph(members)),
        "delivered": len(paths) / PAIRS,
        "on_backbone": _share(sum(name in members for name in carriers), len(carriers)),
        "stretch": _share(sum(len(path) - 1 for path in paths), shortest),
        **_inference(plain, graph),
    }


def greedy_backbone(graph: Map) -> set[str]:
    """Grow a tree from the best-linked node, always by the node that covers the most new ones."""
    members: set[str] = set()
    covered = {max(graph, key=lambda name: len(graph[name]))}
    while not members or len(covered) < len(graph):
        best = max(sorted(covered - members), key=lambda name: len(graph[name].keys() - covered))
        members.add(best)
        covered.update(graph[best])
    return members


def _inference(network: Network, graph: Map) -> dict[str, float | None]:
    inferred = [
        graph.has_edge(a.name, b.name)
        for node in network.nodes.values()
        if node.router and node.router.views.current
        for a, b in linked_pairs(
            node.router.views.current, node.router.scheme, node.router.transit.tolls
        )
    ]
    linked = sum(len(graph[a].keys() & graph[b].keys()) for a, b in graph.edges)
    return {
        "precision": _share(sum(inferred), len(inferred)),
        "recall": _share(sum(inferred), linked),
    }


def _share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def draw(result: dict[str, Any], figure: "Figure") -> None:
    rows = result["rows"]
    panels = {
        "Nodes in the backbone": ("members", "central_greedy"),
        f"Inferred links ({result['scheme']})": ("precision", "recall"),
    }
    for axes, (title, keys) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for shift, key in zip((-0.2, 0.2), keys, strict=True):
            places = [number + shift for number in range(len(rows))]
            axes.bar(places, [row[key] or 0 for row in rows], 0.4, label=key.replace("_", " "))
        axes.set_xticks(range(len(rows)), [row["map"] for row in rows], rotation=20)
        axes.set_title(title)
        axes.margins(y=0.2)
        axes.legend(ncols=2)
