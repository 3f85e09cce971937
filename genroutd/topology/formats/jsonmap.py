"""Node-link JSON (networkx, meshnet-lab, Meshviewer) and NetJSON NetworkGraph."""

import json
import re
from collections.abc import Iterator
from typing import Any

from genroutd.errors import InputError
from genroutd.topology.attributes import flatten
from genroutd.topology.builder import (
    MAX_LINKS,
    MAX_NODES,
    Map,
    MapBuilder,
    header_record,
    link_record,
)
from genroutd.topology.formats import mesh_dumps
from genroutd.topology.link_keys import link_key

MAX_CONTAINERS = 10_000_000  # Each costs far more memory than the two bytes that make it.


def read(text: str, builder: MapBuilder) -> None:
    document = _graph_in(_parse(text))
    if isinstance(header := document.get("graph"), dict):
        builder.read_header(header)
    builder.directed = document.get("directed") is True
    if document.get("links") and document.get("edges"):
        raise InputError("both 'links' and 'edges' are given; keep one")
    links_key = "edges" if document.get("edges") else "links"
    for place, node in _entries(document, "nodes"):
        record = flatten(node) if isinstance(node, dict) else {"id": node}
        builder.add_node(place, record.get("id", record.get("nodeid")), record)
    etx = str(document.get("metric")).lower().startswith("etx")
    if (version := document.get("genroutdmap")) is not None:
        builder.read_header({"genroutd_format": version})
    for place, link in _entries(document, links_key):
        if isinstance(link, list) and len(link) == 2:
            link = {"source": link[0], "target": link[1]}
        record = flatten(link) if isinstance(link, dict) else {}
        a, b = record.get("source", record.get("from")), record.get("target", record.get("to"))
        if a is None or b is None:
            # One end missing from the very first link is another way to name the ends.
            if (a is None and b is None) or place.endswith("[0]"):
                raise InputError(f"{place}: a link needs a 'source' and a 'target'")
            builder.repaired("links with only one end dropped", place)
            continue
        if etx and "cost" in record:
            record.setdefault("etx", record.pop("cost"))
        if version is not None:  # Costs and loads are what routers made of the links.
            record = {key: value for key, value in record.items() if link_key(key)}
        builder.add_link(place, a, b, record)


def _parse(text: str) -> Any:
    if text.count("{") + text.count("[") > MAX_CONTAINERS:
        raise InputError(f"more than the limit of {MAX_CONTAINERS:,} objects and lists")
    if re.match(r'\s*\{\s*"primary"', text):  # batadv-vis writes an object on each line.
        text = "[" + re.sub(r"\}(?=\s*+\{)", "},", text) + "]"
    try:
        return json.loads(text, object_pairs_hook=_without_conflicts)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: {error.msg}") from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except InputError:
        raise
    except ValueError:
        raise InputError("a number has too many digits") from None


def _without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        for key, value in pairs:
            if record[key] != value:
                raise InputError(f"the key {key!r:.60} is given twice, with different values")
    return record


def _graph_in(value: Any) -> dict[str, Any]:
    if dump := mesh_dumps.reshape(value):
        return dump
    if not isinstance(value, dict):
        raise InputError("expected a JSON object with 'nodes' and 'links'")
    document = flatten(value)
    if isinstance(collection := document.get("collection"), list):
        members = [flatten(member) for member in collection if isinstance(member, dict)]
        graphs = [member for member in members if "links" in member]
        if len(graphs) != 1:
            raise InputError(f"the collection holds {len(graphs)} graphs; a map is one")
        return graphs[0]
    if "links" not in document and "edges" not in document:
        raise InputError("found no 'links' or 'edges'; this is not node-link JSON or NetJSON")
    return document


def _entries(document: dict[str, Any], key: str) -> Iterator[tuple[str, Any]]:
    entries = document.get(key) or []
    if key == "nodes" and isinstance(entries, dict):
        entries = [
            (node if isinstance(node, dict) else {}) | {"id": name}
            for name, node in entries.items()
        ]
    if not isinstance(entries, list):
        raise InputError(f"'{key}' must be a list")
    if len(entries) > (limit := MAX_NODES if key == "nodes" else MAX_LINKS):
        raise InputError(f"more than the limit of {limit:,} {key}")
    return ((f"{key}[{index}]", entry) for index, entry in enumerate(entries))


def write(graph: Map) -> str:
    return _dump(
        {"directed": False, "multigraph": False, "graph": header_record(graph)},
        [{"id": name, **node} for name, node in graph.nodes(data=True)],
        [
            {"source": a, "target": b, **link_record(a, b, link)}
            for a, b, link in graph.edges(data=True)
        ],
    )


def write_netjson(graph: Map) -> str:
    nodes = []
    for name, node in graph.nodes(data=True):
        properties = dict(node)
        label = {"label": properties.pop("label")} if "label" in node else {}
        nodes.append({"id": name, **label, "properties": properties})
    return _dump(
        {"type": "NetworkGraph", "protocol": "static", "version": None, "metric": None},
        nodes,
        [
            {"source": a, "target": b, "cost": 1, "properties": link_record(a, b, link)}
            for a, b, link in graph.edges(data=True)
        ],
    )


def _dump(header: dict[str, Any], nodes: list[Any], links: list[Any]) -> str:
    """Write a line for each node and link, which people can read and diff."""
    parts = [f'  "{key}": {json.dumps(value)}' for key, value in header.items()]
    for key, entries in (("nodes", nodes), ("links", links)):
        lines = ",\n".join(f"    {json.dumps(entry, ensure_ascii=False)}" for entry in entries)
        parts.append(f'  "{key}": [\n{lines}\n  ]')
    return "{\n" + ",\n".join(parts) + "\n}\n"
