"""The output of the BRITE generator: a section of nodes, and one of edges."""

import re

from genroutd.errors import InputError
from genroutd.topology.builder import MapBuilder
from genroutd.topology.formats.delimited import numbered_lines
from genroutd.topology.positions import from_kilometres

_SECTION = re.compile(r"(nodes|edges):\s*\(\s*(\d{1,9})\s*\):?", re.IGNORECASE)


def read(text: str, builder: MapBuilder) -> None:
    section, missing = "", {}
    for place, line in numbered_lines(text):
        if heading := _SECTION.fullmatch(line):
            section = heading[1].lower()
            missing[section] = int(heading[2])
        elif section:
            missing[section] -= 1
            (_read_node if section == "nodes" else _read_edge)(place, line.split(), builder)
    for section in ("nodes", "edges"):
        if section not in missing:
            raise InputError(f"no heading such as '{section.title()}: ( 100 )'")
        if count := missing[section]:
            wrong = "fewer" if count > 0 else "more"
            raise InputError(f"{abs(count):,} {wrong} {section} than their heading says")


def _read_node(place: str, cells: list[str], builder: MapBuilder) -> None:
    if len(cells) < 3:
        raise InputError(f"{place}: a node needs an id, x and y")
    builder.add_node(place, cells[0], from_kilometres(place, cells[1], cells[2]))


def _read_edge(place: str, cells: list[str], builder: MapBuilder) -> None:
    if len(cells) < 6:
        raise InputError(f"{place}: an edge needs an id, two nodes, length, delay and bandwidth")
    _, a, b, _, delay, bandwidth = cells[:6]
    figures = {"delay_ms": delay, "rate_mbit": bandwidth}
    # BRITE writes -1 for a figure that its model does not give.
    known = {key: cell for key, cell in figures.items() if not re.fullmatch(r"-1(\.0*)?", cell)}
    builder.add_link(place, a, b, known)
