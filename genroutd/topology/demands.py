"""Traffic for a map: who sends how much to whom, from a table or a generator."""

import os
import random
import re
from dataclasses import dataclass

import networkx as nx

from genroutd.core.base.settings import suggestion
from genroutd.errors import InputError
from genroutd.textfile import read_text
from genroutd.topology import Map
from genroutd.topology.formats.delimited import lines_of, rows_of
from genroutd.topology.labels import ids_by_title, no_such_node, node_called
from genroutd.units import parse_number, parse_rate

MAX_BYTES = 10_000_000
MAX_DEMANDS = 10_000
MAX_CONNECTIONS = 1000  # Of one demand.
LEAST_RATE = 100  # A smaller number has most likely lost its unit.
DEFAULT_CONNECTIONS = 16
GENERATORS = "random:PAIRS:RATE, gateways:COUNT:RATE or to:NODE,...:RATE"

_GENERATED = re.compile(r"(random|gateways|to):(.*):([^:]*)", re.DOTALL)
_ELASTIC = ("elastic", "tcp")
_COLUMNS = ("source", "target", "rate", "connections")
_SYNONYMS = {
    "from": "source",
    "src": "source",
    "to": "target",
    "dst": "target",
    "destination": "target",
}
_RATE_WITH_UNIT = re.compile(r"rate[\s_(\[]+(?:in )?(.*?)[)\]]?", re.IGNORECASE)


@dataclass(frozen=True)
class Demand:
    """`rate_bps` is of payload, for all connections together. With None, they are elastic."""

    source: str
    target: str
    rate_bps: float | None
    connections: int = DEFAULT_CONNECTIONS


def is_generated(spec: str) -> bool:
    return bool(_GENERATED.fullmatch(spec))


def load_demands(spec: str | os.PathLike[str], graph: Map, seed: int = 0) -> list[Demand]:
    name = os.fspath(spec)
    generated = _GENERATED.fullmatch(name)
    if not generated and re.match("random|gateways|to:", name) and not os.path.lexists(name):
        raise InputError(f"{name}: no such file; generated traffic is {GENERATORS}")
    text = "" if generated else read_text(spec, MAX_BYTES)
    try:
        demands = _generate(graph, seed, *generated.groups()) if generated else _read(text, graph)
        if not 0 < len(demands) <= MAX_DEMANDS:
            raise InputError(f"there must be from 1 to {MAX_DEMANDS:,} flows, not {len(demands):,}")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return demands


def check_demand(demand: Demand, graph: Map) -> Demand:
    for name in demand.source, demand.target:
        if name not in graph:
            raise no_such_node(graph, name)
    if demand.source == demand.target:
        raise InputError(f"{demand.source!r:.60} is both source and target")
    if demand.rate_bps is not None and not demand.rate_bps >= LEAST_RATE:
        raise InputError(
            f"a rate of {demand.rate_bps:g} bit/s is too low; give a unit, as in 2mbit"
        )
    if not 1 <= demand.connections <= MAX_CONNECTIONS:
        raise InputError(f"connections must be from 1 to {MAX_CONNECTIONS:,}")
    return demand


def _rate(text: str, unit: str = "bit") -> float | None:
    return None if text.strip().lower() in _ELASTIC else parse_rate(text, unit)


def _whole(text: str) -> int:
    if not (number := parse_number(text)).is_integer():
        raise InputError(f"{text!r:.60} is not a whole number")
    return int(number)


def _read(text: str, graph: Map) -> list[Demand]:
    first = next((line for line in lines_of(text) if line.strip()), "")
    delimiter = next((mark for mark in "\t;," if mark in first), " ")
    columns, unit, demands = list(_COLUMNS), "bit", []
    ids = ids_by_title(graph)
    for place, (line, cells) in enumerate(rows_of(text, delimiter)):
        try:
            if place == 0 and any(
                cell.lower().startswith("rate") for cell in cells if cell not in graph
            ):
                columns, unit = _header(cells)
                continue
            row = dict(zip(columns, cells, strict=False))
            if len(cells) > len(columns) or not all(row.get(key) for key in _COLUMNS[:3]):
                found = sum(map(bool, cells))
                raise InputError(f"expected {', '.join(columns):.200}; found {found} values")
            connections = _whole(row.get("connections") or str(DEFAULT_CONNECTIONS))
            source, target = (ids.get(row[end], row[end]) for end in ("source", "target"))
            demand = Demand(source, target, _rate(row["rate"], unit), connections)
            demands.append(check_demand(demand, graph))
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
        if len(demands) > MAX_DEMANDS:
            raise InputError(f"line {line}: more than the limit of {MAX_DEMANDS:,} flows")
    return demands


def _header(cells: list[str]) -> tuple[list[str], str]:
    """Return the columns, and the unit of rates that have none."""
    columns, unit = [], "bit"
    for cell in cells:
        column = _SYNONYMS.get(cell.lower(), cell.lower())
        if with_unit := _RATE_WITH_UNIT.fullmatch(cell):
            column, unit = "rate", with_unit[1].replace("_per_", "/").replace("_", "/")
            parse_rate("1", unit)
        if column in _COLUMNS and column in columns:
            raise InputError(f"the column {cell!r:.60} is repeated")
        if column not in _COLUMNS and (hint := suggestion(column[:60], list(_COLUMNS))):
            raise InputError(f"the column {cell!r:.60} is not known{hint}")
        columns.append(column)
    if missing := [column for column in _COLUMNS[:3] if column not in columns]:
        raise InputError(f"there is no column {missing[0]}")
    return columns, unit


def _generate(graph: Map, seed: int, kind: str, who: str, rate: str) -> list[Demand]:
    if kind == "to":
        pairs = _to_nearest(graph, [node_called(graph, name.strip()) for name in who.split(",")])
    elif not 0 < (count := _whole(who)) <= MAX_DEMANDS:
        raise InputError(f"the count must be from 1 to {MAX_DEMANDS:,}")
    elif kind == "gateways":
        pairs = _to_nearest(graph, sorted(graph, key=lambda name: -graph.degree[name])[:count])
    else:
        pairs = _at_random(graph, count, random.Random(f"demands {seed}"))
    return [check_demand(Demand(*pair, _rate(rate)), graph) for pair in pairs]


def _to_nearest(graph: Map, gateways: list[str]) -> list[tuple[str, str]]:
    nearest = {gateway: gateway for gateway in gateways}
    reached = list(nearest)
    for node in reached:
        for neighbour in graph[node]:
            if neighbour not in nearest:
                nearest[neighbour] = nearest[node]
                reached.append(neighbour)
    return [(node, gateway) for node, gateway in nearest.items() if node != gateway]


def _at_random(graph: Map, count: int, rng: random.Random) -> list[tuple[str, str]]:
    parts = sorted(sorted(part) for part in nx.connected_components(graph) if len(part) > 1)
    if not parts:
        raise InputError("the map has no two nodes that are connected")
    chosen = rng.choices(parts, [len(part) * (len(part) - 1) for part in parts], k=count)
    return [(a, b) for a, b in (rng.sample(part, 2) for part in chosen)]
