"""Graphviz's DOT language: chains, subgraphs, ports, defaults and all three kinds of string."""

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from genroutd.errors import InputError
from genroutd.topology.attributes import NODE_KEYS, fold
from genroutd.topology.builder import MAX_DEPTH, Map, MapBuilder, header_record, link_record
from genroutd.topology.link_keys import is_cost, key_of_unit, link_key, looks_like_figure

MAX_ATTRIBUTES = 100

_TOKEN = re.compile(
    r"""(?:\s++|//[^\n]*+|\#[^\n]*+|/\*.*?\*/)*+
    (?: (?P<mark>--|->|[][{}=;,:+]) | (?P<quoted>"(?:[^"\\]++|\\.)*+") | (?P<html><)
      | (?P<word>-?(?:[\w.]|[^\x00-\x7f\s])++) | (?P<end>\Z) | (?P<stray>.) )""",
    re.DOTALL | re.VERBOSE,
)
_ANGLE = re.compile("[<>]")
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)
_KEYWORDS = frozenset({"strict", "graph", "digraph", "subgraph", "node", "edge"})

Record = dict[str, str]


class _Token(NamedTuple):
    kind: str  # "id", "end", a keyword or a mark.
    text: str
    line: int


def _tokens(text: str) -> Iterator[_Token]:
    position, counted, line = 0, 0, 1
    while match := _TOKEN.match(text, position):
        kind = match.lastgroup or ""
        word, start, position = match[kind], match.start(kind), match.end()
        line, counted = line + text.count("\n", counted, start), start
        if kind == "stray":
            problem = "a string is never closed" if word == '"' else f"unexpected {word!r}"
            raise InputError(f"line {line}: {problem}")
        if kind == "html":
            position = _end_of_html(text, start, line)
            yield _Token("id", text[start + 1 : position - 1], line)
        elif kind == "quoted":
            yield _Token("id", _ESCAPE.sub(_unescape, word[1:-1]), line)
        elif kind == "word":
            yield _Token(word.lower() if word.lower() in _KEYWORDS else "id", word, line)
        else:
            yield _Token(word or "end", word, line)


def _unescape(match: re.Match[str]) -> str:
    return {'"': '"', "\n": "", "\\": "\\"}.get(match[1], match[0])


def _end_of_html(text: str, start: int, line: int) -> int:
    depth = 0
    for angle in _ANGLE.finditer(text, start):
        depth += 1 if angle[0] == "<" else -1
        if depth == 0:
            return angle.end()
    raise InputError(f"line {line}: a '<' is never closed")


class _Reader:
    def __init__(self, text: str, builder: MapBuilder) -> None:
        self._builder = builder
        self._tokens = _tokens(text)
        self._next = next(self._tokens)
        self._subgraphs: dict[str, dict[str, None]] = {}

    def read(self) -> None:
        self._builder.declares_nodes = False
        self._accept("strict")
        self._builder.directed = self._accept("digraph")
        if not self._builder.directed:
            self._expect("graph")
        if self._next.kind == "id":
            self._identifier()
        self._block({"node": {}, "edge": {}}, 0)
        self._accept(";")
        if self._next.kind != "end":
            raise InputError(f"line {self._next.line}: more follows the graph; a map is one graph")

    def _accept(self, kind: str) -> bool:
        if self._next.kind != kind:
            return False
        self._next = next(self._tokens)
        return True

    def _expect(self, kind: str) -> str:
        token = self._next
        if not self._accept(kind):
            wanted = "a name" if kind == "id" else repr(kind)
            found = f"{token.text!r:.60}" if token.kind != "end" else "the end of the file"
            raise InputError(f"line {token.line}: expected {wanted}, not {found}")
        return token.text

    def _identifier(self) -> str:
        parts = [self._expect("id")]
        while self._accept("+"):
            parts.append(self._expect("id"))
        return "".join(parts)

    def _attributes(self, defaults: Record | None = None) -> Record:
        record = dict(defaults or {})
        while self._accept("["):
            while not self._accept("]"):
                key = self._identifier()
                value = self._identifier() if self._accept("=") else "true"
                # Only what a map uses is kept, as defaults are copied to every node and link.
                if _is_used(key) and value != "\\N":
                    record[fold(key)] = value
                if len(record) > MAX_ATTRIBUTES:
                    raise InputError(
                        f"line {self._next.line}: over the limit of {MAX_ATTRIBUTES} figures"
                    )
                if not self._accept(","):
                    self._accept(";")
        return record

    def _block(self, inherited: Mapping[str, Record], depth: int) -> dict[str, None]:
        """Read statements in braces, and return the nodes that they name, in order."""
        if depth > MAX_DEPTH:
            raise InputError(f"line {self._next.line}: nested deeper than the limit of {MAX_DEPTH}")
        defaults = dict(inherited)
        named: dict[str, None] = {}
        self._expect("{")
        while not self._accept("}"):
            kind = self._next.kind
            if self._accept("node") or self._accept("edge"):
                defaults[kind] = self._attributes(defaults[kind])
            elif self._accept("graph"):
                self._builder.read_header(self._attributes())
            elif not self._accept(";"):
                named |= dict.fromkeys(self._statement(defaults, depth))
        return named

    def _statement(self, defaults: Mapping[str, Record], depth: int) -> list[str]:
        place, is_subgraph = f"line {self._next.line}", self._next.kind != "id"
        first = None if is_subgraph else self._identifier()
        if first is not None and self._accept("="):
            self._builder.read_header({first: self._identifier()})
            return []
        chain = [self._end(first, defaults, depth)]
        while self._accept("--") or self._accept("->"):
            chain.append(self._end(None, defaults, depth))
        record = self._attributes()
        if len(chain) == 1 and record and not is_subgraph:
            for name in chain[0]:
                self._builder.add_node(place, name, record)
        for sources, targets in itertools.pairwise(chain):
            for a, b in itertools.product(sources, targets):
                self._builder.add_link(place, a, b, defaults["edge"] | record)
        return list(itertools.chain(*chain))

    def _end(self, first: str | None, defaults: Mapping[str, Record], depth: int) -> list[str]:
        """Read one end of a link: a subgraph, or nodes with commas between them."""
        if first is None and self._next.kind in ("subgraph", "{"):
            members: dict[str, None] = {}
            if self._accept("subgraph") and self._next.kind == "id":
                members = self._subgraphs.setdefault(self._identifier(), {})
            if self._next.kind == "{":
                members |= self._block(defaults, depth + 1)
            return list(members)
        names: list[str] = []
        while not names or self._accept(","):
            place = f"line {self._next.line}"
            names.append(self._identifier() if names or first is None else first)
            if not self._builder.has_node(names[-1]):
                self._builder.add_node(place, names[-1], defaults["node"])
            while self._accept(":"):  # A port only says where to draw the line.
                self._identifier()
        return names


def _is_used(key: str) -> bool:
    key = fold(key)
    of_links = link_key(key) or key_of_unit(key) or looks_like_figure(key) or is_cost(key)
    return bool(of_links) or key in NODE_KEYS or key in ("pos", "genroutdformat", "rangem")


def read(text: str, builder: MapBuilder) -> None:
    _Reader(text, builder).read()


def write(graph: Map) -> str:
    lines = [f"graph{_attribute_list(header_record(graph))}"]
    for name, node in graph.nodes(data=True):
        record = {key: value for key, value in node.items() if key not in ("x", "y")}
        if "x" in node:
            record["pos"] = f"{node['x']},{node['y']}"
        lines.append(_quoted(name) + _attribute_list(record))
    for a, b, link in graph.edges(data=True):
        lines.append(f"{_quoted(a)} -- {_quoted(b)}{_attribute_list(link_record(a, b, link))}")
    return "graph {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"


def _quoted(value: object) -> str:
    return '"' + str(value).replace("\\", "\\\\").replace('"', '\\"') + '"'


def _attribute_list(record: Mapping[str, Any]) -> str:
    pairs = ", ".join(f"{key}={_quoted(value)}" for key, value in record.items())
    return f" [{pairs}]" if pairs else ""
