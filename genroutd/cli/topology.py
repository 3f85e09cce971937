"""`genroutd topology`: describe and convert maps."""

import sys

from genroutd.cli.output import printable
from genroutd.topology import Map, load

TOPOLOGY_HELP = (
    "a map file, a bundled map such as demo, or a generator: "
    "line:10, ring:10, star:10, grid:7x7, geometric:250"
)


def load_map(spec: str, seed: int = 0) -> Map:
    """Load a map, and warn of what was repaired."""
    graph = load(spec, seed=seed)
    for repair in graph.graph["repairs"]:
        print(printable(f"genroutd: warning: {spec}: {repair}"), file=sys.stderr)
    return graph
