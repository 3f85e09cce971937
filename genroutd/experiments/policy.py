"""How each policy changes the share of all traffic that a mesh's busiest node carries."""

import itertools
import random
from collections import Counter
from typing import TYPE_CHECKING, Any

import networkx as nx

from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.experiments.spread import mean_of
from genroutd.experiments.study import Study
from genroutd.sim.build import build_network
from genroutd.topology import Map

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCHEMES = ("lineage", "drift")
PAIRS = 150
LEVERS: dict[str, dict[str, Any]] = {
    "none": {},
    "transit_cost -5": {"transit_cost": -5},
    "transit_cost 5": {"transit_cost": 5},
    "transit off": {"transit": False},
    "drain": {},
    "pair -9": {},
    "pair 20": {},
    "pair refuse": {},
    "genes_produced 0": {"genes_produced": 0},
    "genes_produced 0.25": {"genes_produced": 0.25},
    "genes_produced 4": {"genes_produced": 4},
    "genes_applied 0": {"genes_applied": 0},
    "genes_applied 0.25": {"genes_applied": 0.25},
}


def run(study: Study) -> dict[str, Any]:
    graph, seeds = study.graph("grid:5x5"), study.seeds_or(5)
    cases = list(itertools.product(LEVERS, SCHEMES))
    calls = [
        (graph, study.settings.updated({"scheme": scheme}), lever, seed)
        for lever, scheme in cases
        for seed in seeds
    ]
    runs, rows = iter(study.map(pull, calls)), []
    for lever, scheme in cases:
        some = list(itertools.islice(runs, len(seeds)))
        rows.append({"lever": lever, "scheme": scheme, **{k: mean_of(some, k) for k in some[0]}})
    return {"rows": rows, "seeds": len(seeds)}


def pull(graph: Map, settings: Settings, lever: str, seed: int) -> dict[str, float]:
    """Change the policy of a running node, and then send packets between other nodes."""
    name, (x, y) = _busiest(graph)
    network = build_network(graph, settings, seed=seed)
    network.converge()
    values = LEVERS[lever]
    if lever.startswith("pair"):
        ips = f"{network.nodes[x].ip} {network.nodes[y].ip}"
        values = {"pair_transit": [lever.replace("pair", ips)]}
    with network.acting(name) as (router, now):
        router.reconfigure(settings.updated(values), (), now)
        router.transit.policy.drain(lever == "drain")
    network.converge()
    rng = random.Random(f"pairs {seed}")
    others = sorted(nx.node_connected_component(graph, name) - {name})
    journeys = network.deliver((a, b) for a, b in (rng.sample(others, 2) for _ in range(PAIRS)))
    paths = [journey.path for journey in journeys if journey.delivered]
    return {
        "through_node": sum(name in path for path in paths) / PAIRS,
        "through_pair": sum({x, y} in _turns(path, name) for path in paths) / PAIRS,
        "delivered": len(paths) / PAIRS,
    }


def _turns(path: list[str], name: str) -> list[set[str]]:
    return [{path[at - 1], path[at + 1]} for at in range(1, len(path) - 1) if path[at] == name]


def _busiest(graph: Map) -> tuple[str, list[str]]:
    """Return the node on the most shortest paths, and the two neighbours that it most joins."""
    centrality = nx.betweenness_centrality(graph, k=min(len(graph), 100), seed=0)
    name = max(centrality, key=centrality.__getitem__)
    around = nx.ego_graph(graph, name, radius=2)
    turns = Counter(
        tuple(sorted(turn))
        for _, ways in nx.all_pairs_shortest_path(around)
        for path in ways.values()
        for turn in _turns(path, name)
    )
    if not turns:
        raise InputError("the experiment needs a map on which some node forwards")
    return name, list(turns.most_common(1)[0][0])


def draw(result: dict[str, Any], figure: "Figure") -> None:
    panels = {"through_node": "cross the node", "through_pair": "go between the pair"}
    for axes, (key, title) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
        for shift, scheme in zip((-0.2, 0.2), SCHEMES, strict=True):
            shares = [100 * row[key] for row in result["rows"] if row["scheme"] == scheme]
            axes.barh([place + shift for place in range(len(shares))], shares, 0.4, label=scheme)
        axes.set_xlabel(f"% of packets that {title}")
    axes.set_yticks(range(len(LEVERS)), list(LEVERS))
    axes.invert_yaxis()
    axes.legend()
