"""GraphML, read as a stream by expat. No entity is expanded and nothing outside is fetched."""

import re
from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

import networkx as nx

from genroutd.errors import InputError
from genroutd.topology.builder import MAX_DEPTH, Map, MapBuilder, header_record, link_record

_OWN_ENTITY = re.compile(r"&(?!(?:amp|lt|gt|quot|apos);)[^\W\d][\w.-]{0,99};")
_OWNERS = ("graph", "node", "edge", "key")


@dataclass
class _Element:
    tag: str
    place: str
    attributes: dict[str, str]
    record: dict[str, str] = field(default_factory=dict)
    text: list[str] = field(default_factory=list)


class _Reader:
    def __init__(self, text: str, builder: MapBuilder) -> None:
        self._builder = builder
        # expat refuses blank lines before the XML declaration.
        self._text = text.lstrip()
        self._skipped = text.count("\n", 0, len(text) - len(self._text))
        self._open: list[_Element] = []
        self._key_names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}, "graph": {}}
        self._graphs = 0
        self._parser = expat.ParserCreate("utf-8")
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = lambda text: self._open[-1].text.append(text)
        self._parser.EntityDeclHandler = lambda name, *_: self._refuse_entity(name)
        self._parser.StartDoctypeDeclHandler = self._doctype

    def read(self) -> None:
        try:
            self._parser.Parse(self._text.encode(), True)
        except expat.ExpatError as error:
            place = f"line {error.lineno + self._skipped}, column {error.offset + 1}"
            raise InputError(f"{place}: {expat.ErrorString(error.code)}") from None

    def _place(self) -> str:
        return f"line {self._parser.CurrentLineNumber + self._skipped}"

    def _refuse_entity(self, name: str) -> NoReturn:
        raise InputError(f"{self._place()}: XML entities are not expanded; write {name!r:.60} out")

    def _doctype(self, *_: object) -> None:
        # Given a DTD that it has not read, expat would drop unknown entities without a word.
        if entity := _OWN_ENTITY.search(self._text):
            self._refuse_entity(entity[0])

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag, place = name.rpartition(":")[2].lower(), self._place()
        if not self._open and tag != "graphml":
            raise InputError(f"{place}: the root is <{name:.60}>; this is not GraphML")
        if len(self._open) > MAX_DEPTH:
            raise InputError(f"{place}: nested deeper than the limit of {MAX_DEPTH}")
        if tag == "hyperedge":
            raise InputError(f"{place}: a hyperedge is not a link; write it as edges")
        # Hand-written files put a link's figures in the tag itself.
        record = dict(attributes) if tag == "edge" else {}
        attributes = {key.lower(): value for key, value in attributes.items()}
        if tag == "graph" and len(self._open) == 1:
            self._graphs += 1
            if self._graphs > 1:
                raise InputError(f"{place}: a second graph; a map is one")
            self._builder.directed = attributes.get("edgedefault") == "directed"
        self._open.append(_Element(tag, place, attributes, record))

    def _end(self, _: str) -> None:
        element = self._open.pop()
        tag, attributes = element.tag, element.attributes
        owner = next((outer for outer in reversed(self._open) if outer.tag in _OWNERS), None)
        if tag == "key":
            self._declare(element)
        elif owner is None:
            if tag == "graph":
                self._builder.read_header(element.record)
            elif tag in ("node", "edge"):
                raise InputError(f"{element.place}: this {tag} is not in a graph")
        elif tag in ("data", "default"):
            key = attributes.get("key", "")
            owner.record[self._key_names.get(key, key)] = "".join(element.text).strip()
        elif tag == "nodelabel":  # This and the geometry are yEd's.
            owner.record.setdefault("label", "".join(element.text).strip())
        elif tag == "geometry":
            owner.record |= {key: attributes[key] for key in ("x", "y") if key in attributes}
        elif tag in ("node", "edge") and self._open[-1].tag == "graph":
            self._add(element)
        elif tag in ("node", "edge") and self._open[-1] is owner:
            raise InputError(f"{element.place}: this {tag} is not directly in a graph")

    def _declare(self, key: _Element) -> None:
        identifier = key.attributes.get("id", "")
        name = self._key_names[identifier] = key.attributes.get("attr.name", identifier)
        for kind, defaults in self._defaults.items():
            if "" in key.record and key.attributes.get("for", "all") in (kind, "all"):
                defaults[name] = key.record[""]

    def _add(self, element: _Element) -> None:
        ends = []
        for key in ("id",) if element.tag == "node" else ("source", "target"):
            if key not in element.attributes:
                raise InputError(f"{element.place}: this {element.tag} has no {key}")
            ends.append(element.attributes[key])
        record = self._defaults[element.tag] | element.record
        if element.tag == "node":
            self._builder.add_node(element.place, ends[0], record)
        else:
            self._builder.add_link(element.place, ends[0], ends[1], record)


def read(text: str, builder: MapBuilder) -> None:
    _Reader(text, builder).read()


def write(graph: Map) -> str:
    plain: Map = nx.Graph(**header_record(graph))
    plain.add_nodes_from(graph.nodes(data=True))
    plain.add_edges_from((a, b, link_record(a, b, link)) for a, b, link in graph.edges(data=True))
    lines = nx.generate_graphml(plain, named_key_ids=True)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + "\n".join(lines).rstrip() + "\n"
