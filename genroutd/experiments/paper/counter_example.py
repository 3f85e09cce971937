"""The smallest network on which the paper's delivery guarantee (3.1, point 2) fails.

With three nodes or fewer, every packet starts at the target's neighbour or is forced to one. So
four in a line is the least.
"""

import itertools
from typing import Any

from genroutd.core.base.settings import Settings
from genroutd.experiments.paper.measure import follow_similarity
from genroutd.sim.addresses import similarities
from genroutd.sim.build import build_network
from genroutd.topology import load

TOPOLOGY = "line:4"
SEEDS = 100


def find_loop(settings: Settings, seed: int) -> dict[str, Any] | None:
    """Converge, and return a pair between which a packet would circle by the paper's rule."""
    graph = load(TOPOLOGY)
    network = build_network(graph, settings, seed=seed)
    network.converge()
    similar = similarities(network)
    for source, target in itertools.permutations(graph, 2):
        path = follow_similarity(graph, similar, source, target)
        # A tie might be broken the other way, so only a strictly wrong choice counts.
        scores = [similar[target][name] for name in graph]
        if path[-1] != target and len(set(scores)) == len(scores):
            return {"seed": seed, "target": target, "similarity": similar[target], "path": path}
    return None


def counter_example(settings: Settings) -> dict[str, Any]:
    loops = [loop for seed in range(SEEDS) if (loop := find_loop(settings, seed))]
    first = loops[0] if loops else None
    return {"topology": TOPOLOGY, "seeds": SEEDS, "looping": len(loops), "first": first}
