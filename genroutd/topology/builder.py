"""Turn the untidy nodes and links of any format into one tidy graph, noting each repair."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import networkx as nx

from genroutd.errors import InputError
from genroutd.topology import positions
from genroutd.topology.attributes import NODE_KEYS, flatten, is_blank
from genroutd.topology.figures import LinkFigures
from genroutd.units import parse_number

if TYPE_CHECKING:
    Map: TypeAlias = nx.Graph[str]
else:
    Map = nx.Graph

FORMAT_VERSION = 1
MAX_DEPTH = 64
MAX_LINKS = 1_000_000
MAX_NODES = 2_000_000
MAX_NAME = 1_000

# What pasting from a web page or a spreadsheet leaves in a name, unseen.
_INVISIBLE = str.maketrans("\xa0\u202f", "  ", "\u200b\ufeff")


def node_name(value: object) -> str:
    """Return an id as text, so that 7, 7.0 and "7" are one node."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"a node's id must be text or a number, not {value!r:.60}")
    name = str(value).strip()
    if not name.isascii():
        name = unicodedata.normalize("NFC", name).translate(_INVISIBLE).strip()
        if any(unicodedata.category(character) == "Cs" for character in name):
            raise InputError(f"the id {name!r:.60} is not valid Unicode")
    if not 0 < len(name) <= MAX_NAME:
        raise InputError(f"a node's id must have from 1 to {MAX_NAME:,} characters")
    return name


class MapBuilder:
    """Collects nodes and links in any order. A `place` says where in the file each stands."""

    def __init__(self, *, declares_nodes: bool = True) -> None:
        self.declares_nodes = declares_nodes
        self.directed = False
        self.range_m: float | None = None
        self._nodes: dict[str, dict[str, Any]] = {}
        self._owners: dict[str, set[str]] = {}
        self._links: list[tuple[str, str, str, dict[str, Any]]] = []
        self._lengths: list[tuple[str, str, float]] = []
        self._in_metres = False
        self._repairs: Counter[str] = Counter()
        self._first: dict[str, str] = {}
        self._figures = LinkFigures(self.repaired)

    def repaired(self, what: str, place: str) -> None:
        self._repairs[what] += 1
        self._first.setdefault(what, place)

    def read_header(self, record: Mapping[Any, Any]) -> None:
        """Take what the file says of the whole map."""
        header = flatten(record)
        version = header.get("genroutdformat", FORMAT_VERSION)
        if str(version).strip().removesuffix(".0") != str(FORMAT_VERSION):
            raise InputError(
                f"the map is in format {version!r:.20}, and this genroutd reads format "
                f"{FORMAT_VERSION}; upgrade genroutd"
            )
        self._figures.note_defaults(header)
        self._in_metres |= "genroutdformat" in header
        if "rangem" in header:
            self.range_m = parse_number(header["rangem"])

    def has_node(self, name: str) -> bool:
        return name in self._nodes

    def add_node(self, place: str, identifier: object, record: Mapping[Any, Any]) -> None:
        name = self._name(place, identifier)
        flat = flatten(record)
        if isinstance(position := flat.get("pos"), str):
            position = position.rstrip("!").split(",")
        if isinstance(position, list | tuple) and len(position) in (2, 3):
            flat = {"x": position[0], "y": position[1]} | flat
        values = self._node_values(place, flat)
        if str(flat.get("isgateway")).lower() in ("true", "1"):
            values["is_gateway"] = 1
        if name in self._nodes and self.declares_nodes:
            self.repaired("repeated ids merged", f"{place}, {name!r}")
        self._nodes.setdefault(name, {}).update(values)
        if len(self._nodes) > MAX_NODES:
            raise InputError(f"{place}: more than the limit of {MAX_NODES:,} nodes")
        if isinstance(aliases := flat.get("localaddresses"), list):
            for alias in aliases:
                if not is_blank(alias):
                    self._owners.setdefault(self._name(place, alias), set()).add(name)

    def add_link(self, place: str, a: object, b: object, record: Mapping[Any, Any]) -> None:
        if len(self._links) == MAX_LINKS:
            raise InputError(f"{place}: more than the limit of {MAX_LINKS:,} links")
        flat = flatten(record) if record else {}
        values = self._figures.read(place, flat)
        self._links.append((place, self._name(place, a), self._name(place, b), values))
        if isinstance(length := flat.get("dist"), int | float) and abs(length) < 1e9:  # TopoHub.
            self._lengths.append((node_name(a), node_name(b), length))

    def finish(self, name: str) -> Map:
        graph: Map = nx.Graph(name=name)
        graph.add_nodes_from(self._nodes.items())
        for place, source, target, values in self._links:
            a, b = self._resolve(graph, place, source), self._resolve(graph, place, target)
            if a == b:
                self.repaired("self-links dropped", f"{place}, {a!r}")
            elif graph.has_edge(a, b):
                if not self.directed:
                    self.repaired("parallel links merged", f"{place}, {a!r} to {b!r}")
                _merge(graph.edges[a, b], _directed(a, b, values))
            else:
                graph.add_edge(a, b, **_directed(a, b, values))
        if not graph:
            raise InputError("no nodes and no links")
        for a, b, link in graph.edges(data=True):
            if len(quality := link.get("quality", {})) == 1:
                quality.update(dict.fromkeys((a, b), *quality.values()))
        if not self.declares_nodes:
            self._note_near_names(graph)
        self._place(graph)
        if self.range_m is not None:
            graph.graph["range_m"] = self.range_m
        graph.graph["repairs"] = [
            f"{what}: {count:,} (first: {self._first[what]})"
            for what, count in self._repairs.items()
        ]
        return graph

    def _place(self, graph: Map) -> None:
        nodes = [node for _, node in graph.nodes(data=True)]
        positions.drop_halves(nodes)
        if not self._in_metres and self.range_m is None and positions.look_like_degrees(nodes):
            at = graph.nodes
            links = [(at[a], at[b], km) for a, b, km in self._lengths if a in at and b in at]
            if positions.lengths_prove_degrees(links):
                positions.take_as_degrees(nodes)
                what = "positions taken as degrees, which the links' lengths bear out"
            else:
                what = "positions that look like degrees taken as metres; name degrees lon and lat"
            self.repaired(what, "the whole file")
        positions.project(nodes)

    def _note_near_names(self, graph: Map) -> None:
        spellings: dict[str, str] = {}
        for name in graph:
            if (first := spellings.setdefault(name.casefold(), name)) != name:
                self.repaired("names that differ only in case kept apart", f"{first!r}, {name!r}")

    def _name(self, place: str, identifier: object) -> str:
        try:
            return node_name(identifier)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    def _node_values(self, place: str, flat: dict[str, Any]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, value in flat.items():
            if key in NODE_KEYS and not is_blank(value):
                attribute, parse = NODE_KEYS[key]
                try:
                    values.setdefault(attribute, parse(value))
                except InputError as error:
                    self.repaired("unreadable positions dropped", f"{place}, {error}")
        return values

    def _resolve(self, graph: Map, place: str, name: str) -> str:
        if name in graph:
            return name
        owners = sorted(self._owners.get(name, ()))
        if len(owners) > 1:
            raise InputError(
                f"{place}: {name!r} is an address of both {owners[0]!r} and {owners[1]!r}"
            )
        if owners:
            self.repaired("addresses replaced by their node's id", f"{place}, {name!r}")
            return owners[0]
        if self.declares_nodes and self._nodes:
            self.repaired("undeclared nodes added", f"{place}, {name!r}")
        graph.add_node(name)
        return name


def _directed(a: str, b: str, values: dict[str, Any]) -> dict[str, Any]:
    """Key quality by the sender's name, as an undirected graph forgets which end was the source."""
    both = values.pop("quality", None)
    ways = {a: values.pop("source_tq", both), b: values.pop("target_tq", both)}
    if quality := {end: share for end, share in ways.items() if share is not None}:
        values["quality"] = quality
    if "source_loss" in values or "target_loss" in values:
        usual = values.get("loss", 0.0)
        there, back = (values.pop(key, usual) for key in ("source_loss", "target_loss"))
        values |= {"loss_from": {a: there, b: back}, "loss": 1 - ((1 - there) * (1 - back)) ** 0.5}
    return values


def _merge(link: dict[str, Any], parallel: dict[str, Any]) -> None:
    """Keep the best of each figure: a router would use the better of two parallel links."""
    for key, value in parallel.items():
        if key == "quality":
            quality = link.setdefault(key, {})
            quality.update({end: max(share, quality.get(end, 0)) for end, share in value.items()})
        elif key == "loss_from":
            known = link.get(key) or dict.fromkeys(value, link.get("loss", 1.0))
            link[key] = {end: min(share, known[end]) for end, share in value.items()}
        else:
            link[key] = (max if key in ("rate", "queue") else min)(value, link.get(key, value))


def normalise(graph: "nx.Graph[Any]") -> Map:
    """Return any networkx graph as a map: undirected, simple, named by text, and checked."""
    builder = MapBuilder()
    builder.directed = graph.is_directed()
    builder.range_m = graph.graph.get("range_m")
    if len({str(node) for node in graph}) < len(graph):
        twice = Counter(map(str, graph)).most_common(1)[0][0]
        raise InputError(f"two nodes have the name {twice!r} when written as text")
    for node, record in graph.nodes(data=True):
        builder.add_node(f"node {node!r}", str(node), record)
    for a, b, record in graph.edges(data=True):
        builder.add_link(f"link {a!r} to {b!r}", str(a), str(b), link_record(a, b, record))
    tidy = builder.finish(str(graph.name))
    for a, b, record in graph.edges(data=True):
        if (ways := record.get("loss_from")) and a != b:
            tidy.edges[node_name(str(a)), node_name(str(b))]["loss_from"] = dict(ways)
    return tidy


def header_record(graph: Map) -> dict[str, Any]:
    """Return what a file says of the whole map."""
    reach = {"range_m": graph.graph["range_m"]} if "range_m" in graph.graph else {}
    return {"genroutd_format": FORMAT_VERSION, **reach}


def link_record(a: object, b: object, link: Mapping[str, Any]) -> dict[str, Any]:
    """Return a link's attributes as a file holds them, from `a` to `b`."""
    record = {key: value for key, value in link.items() if key != "loss_from"}
    if isinstance(quality := record.get("quality"), Mapping):
        del record["quality"]
        record |= {"source_tq": quality.get(a), "target_tq": quality.get(b)}
    return record
