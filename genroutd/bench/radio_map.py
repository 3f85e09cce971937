"""The lossy map that the benchmark runs on: a user's, or a generated one."""

import hashlib
import json
import os
import random
from pathlib import Path

import networkx as nx

from genroutd.errors import InputError
from genroutd.textfile import read_text
from genroutd.topology import Map, load, quality_as_loss
from genroutd.topology.best_paths import BestPaths, round_trip_chance
from genroutd.topology.builder import MapBuilder
from genroutd.topology.formats import jsonmap
from genroutd.topology.loading import MAX_BYTES

_DEGREE = 6
_KINDS = {(0.95, 1.0): 0.55, (0.7, 0.95): 0.3, (0.15, 0.7): 0.15}  # Qualities, and their share.


def generated(nodes: int) -> Map:
    """Return scattered radios. Most links are good, some poor, and a few hopeless."""
    graph, rng = load(f"geometric:{nodes}:{_DEGREE}"), random.Random(0)
    for a, b, link in graph.edges(data=True):
        (kind,) = rng.choices(list(_KINDS), list(_KINDS.values()))
        link["quality"] = {a: rng.uniform(*kind), b: rng.uniform(*kind)}
    return quality_as_loss(graph)


def read(spec: str) -> Map:
    """Return the largest part of a map, with its qualities as losses."""
    whole = load(spec)
    graph = _wifi_only(spec) or whole
    parts: list[set[str]] = list(nx.connected_components(graph))
    largest = min(parts, key=lambda part: (-len(part), min(part)))
    graph.remove_nodes_from(set(graph) - largest)
    graph = quality_as_loss(graph)
    if all(round_trip_chance(link) == 1 for *_, link in graph.edges(data=True)):
        raise InputError(f"{spec}: no link of its largest part has a loss, or a quality under 1")
    if not BestPaths(graph).usable_pairs(1, random.Random(0)):
        raise InputError(f"{spec}: no pair of nodes could answer even half of its pings")
    return graph


def describe(graph: Map) -> str:
    """Name a map so that results from another are not mixed with its own."""
    links = sorted(
        (*sorted(ends), round_trip_chance(link)) for *ends, link in graph.edges(data=True)
    )
    digest = hashlib.sha256(repr(links).encode()).hexdigest()[:8]
    return f"{graph.name}, {len(graph)} nodes, {len(links)} links ({digest})"


def _wifi_only(spec: str) -> Map | None:
    """Freifunk's files give each link a `type`, which a map does not keep. Most others are VPNs."""
    if not os.path.isfile(spec):
        return None
    try:
        document = json.loads(read_text(Path(spec), MAX_BYTES))
        links = [link for link in document["links"] if link.get("type") == "wifi"]
    except (InputError, ValueError, RecursionError, LookupError, TypeError, AttributeError):
        return None  # It has been read as a map already, so this is just another format.
    if not links:
        return None
    builder = MapBuilder()
    jsonmap.read(json.dumps(document | {"links": links}), builder)
    return builder.finish(Path(spec).stem)
