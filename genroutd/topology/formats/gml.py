"""GML. networkx's reader refuses repeated labels and parallel links, which real files have."""

import html
import re
from collections.abc import Iterator, Mapping
from typing import Any

from genroutd.errors import InputError
from genroutd.topology.attributes import fold
from genroutd.topology.builder import MAX_DEPTH, Map, MapBuilder, header_record, link_record
from genroutd.topology.link_keys import link_key

_GAP = r"(?:\s++|#[^\n]*+)*+"
_ITEM = re.compile(
    rf'{_GAP}(?P<item>\]|(?P<key>[A-Za-z_][\w.-]*+){_GAP}(?P<value>\[|"[^"]*+"|[^\s\[\]"#]++)|.|\Z)'
)
_INTEGER = re.compile(r"[-+]?[0-9]{1,30}")
_ENTITY = re.compile(r"&#?\w{1,32};")
_ENDS = ("id", "source", "target")


def read(text: str, builder: MapBuilder) -> None:
    lists: list[tuple[str, int, dict[str, Any]]] = [("", 1, {})]  # Key, line and contents.
    graphs = 0
    names: dict[object, object] = {}
    for line, key, value in _items(text):
        if value == "[":
            if len(lists) > MAX_DEPTH:
                raise InputError(f"line {line}: nested deeper than the limit of {MAX_DEPTH}")
            if len(lists) == 1 and key == "graph" and (graphs := graphs + 1) > 1:
                raise InputError(f"line {line}: a second graph; a map is one")
            lists.append((key, line, {}))
        elif key:
            record, scalar = lists[-1][2], _scalar(value)
            if record.setdefault(key, scalar) != scalar and key in _ENDS and len(lists) == 3:
                raise InputError(f"line {line}: a second {key}; is a bracket missing?")
        elif len(lists) == 1:
            raise InputError(f"line {line}: a ']' that closes nothing")
        else:
            key, line, record = lists.pop()
            outer_key, _, outer = lists[-1]
            if key in ("node", "edge"):
                if outer_key != "graph" or len(lists) != 2:
                    raise InputError(f"line {line}: this {key} is not directly in the graph")
                if key == "node" and "genroutd_format" in outer:
                    # GML's ids are numbers, so files that we write have the name as the label.
                    names[str(record.get("id"))] = record.pop("label", record.get("id"))
                _add(builder, f"line {line}", key, record, names)
            elif key == "graph" and len(lists) == 1:
                builder.read_header(record)
                builder.directed = record.get("directed") == 1
            else:
                outer.setdefault(key, record)
    if len(lists) > 1:
        raise InputError(f"line {lists[-1][1]}: the '[' of {lists[-1][0]} is never closed")
    if not graphs:
        raise InputError("found no 'graph ['; this is not GML")


def _items(text: str) -> Iterator[tuple[int, str, str]]:
    """Yield the line, key and value of each pair. A closing bracket has no key."""
    line, counted = 1, 0
    for match in _ITEM.finditer(text):
        start = match.start("item")
        line, counted = line + text.count("\n", counted, start), start
        item, key, value = match.groups()
        if key:
            # The case of a unit, as in `rate_MBps`, tells bytes from bits.
            yield line, fold(key) if link_key(fold(key)) else key.lower(), value
        elif item == "]":
            yield line, "", item
        elif item:
            found = text[start : start + 30].partition("\n")[0]
            raise InputError(f"line {line}: expected a key and its value, not {found!r}")


def _scalar(token: str) -> str | int:
    if token[0] == '"':
        return _ENTITY.sub(lambda entity: html.unescape(entity[0]), token[1:-1])
    return int(token) if _INTEGER.fullmatch(token) else token


def _add(
    builder: MapBuilder, place: str, kind: str, record: dict[str, Any], names: dict[object, object]
) -> None:
    ends = []
    for key in ("id",) if kind == "node" else ("source", "target"):
        if key not in record:
            raise InputError(f"{place}: this {kind} has no {key}")
        ends.append(names.get(str(record[key]), record[key]))
        del record[key]
    if kind == "node":
        builder.add_node(place, ends[0], record)
    else:
        builder.add_link(place, ends[0], ends[1], record)


def write(graph: Map) -> str:
    numbers = {name: number for number, name in enumerate(graph)}
    lines = [_pairs(header_record(graph))]
    for name, node in graph.nodes(data=True):
        rest = {"name" if key == "label" else key: value for key, value in node.items()}
        lines.append(f"node [ {_pairs({'id': numbers[name], 'label': name, **rest})} ]")
    for a, b, link in graph.edges(data=True):
        record = {"source": numbers[a], "target": numbers[b], **link_record(a, b, link)}
        lines.append(f"edge [ {_pairs(record)} ]")
    return "graph [\n" + "".join(f"  {line}\n" for line in lines) + "]\n"


def _pairs(record: Mapping[str, Any]) -> str:
    return " ".join(f"{key} {_token(value)}" for key, value in record.items())


def _token(value: object) -> str:
    if isinstance(value, str):
        return '"' + re.sub(r'[^ -~]|["&]', lambda match: f"&#{ord(match[0])};", value) + '"'
    # A real number needs its point: 1e-05 is not GML.
    return re.sub(r"^(-?\d+)e", r"\1.0e", repr(value))
