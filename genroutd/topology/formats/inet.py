"""The output of the Inet generator: the two counts, then the nodes, then the links."""

import re

from genroutd.errors import InputError
from genroutd.topology.builder import MapBuilder
from genroutd.topology.formats.delimited import numbered_lines
from genroutd.topology.positions import from_kilometres


def read(text: str, builder: MapBuilder) -> None:
    lines = numbered_lines(text)
    first, line = next(lines, ("line 1", ""))
    if not (counts := re.fullmatch(r"(\d{1,9})\s+(\d{1,9})", line)):
        raise InputError(f"{first}: expected the numbers of nodes and links")
    nodes, links, rows = int(counts[1]), int(counts[2]), 0
    for rows, (place, line) in enumerate(lines, 1):
        if len(cells := line.split()) != 3:
            raise InputError(f"{place}: a row of an Inet map has three numbers")
        if rows <= nodes:
            builder.add_node(place, cells[0], from_kilometres(place, cells[1], cells[2]))
        else:  # Its weight is only the distance between its ends.
            builder.add_link(place, cells[0], cells[1], {})
    if rows != nodes + links:
        raise InputError(
            f"{first}: as an Inet map, this promises {nodes:,} nodes and {links:,} links, "
            f"but {rows:,} rows follow"
        )
