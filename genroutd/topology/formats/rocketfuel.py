"""Rocketfuel's ISP maps: routers in `.cch`, and latencies or weights in `.intra`."""

import re

from genroutd.errors import InputError
from genroutd.topology.builder import MapBuilder
from genroutd.topology.formats.delimited import numbered_lines
from genroutd.units import parse_number

# `10 @Oslo,+Norway + bb (2) &1 -> <11> <12> {-7} =name r0`, or `-7 =name r1` for another ISP's.
_ROUTER = re.compile(
    r"(?P<id>-?\d+)\s+(?:@(?P<place>\S*)[^(]*\(\d+\)\s*(?:&\d+\s*)?->"
    r"(?P<neighbours>(?:\s*+(?:<\d+>|\{-\d+\}))*+)\s*+)?=\S*\s+r\d+"
)
_CELL = re.compile(r'"([^"]*)"|([^\s";,][^\s";]*)')


def read_routers(text: str, builder: MapBuilder) -> None:
    builder.directed = True
    for place, line in numbered_lines(text):
        router = _ROUTER.fullmatch(line.replace('"', ""))
        if not router:
            raise InputError(f"{place}: not a router of a Rocketfuel map")
        town = (router["place"] or "").replace("+", " ")
        builder.add_node(place, router["id"], {"label": town} if len(town) > 1 else {})
        for neighbour in re.findall(r"-?\d+", router["neighbours"] or ""):
            builder.add_link(place, router["id"], neighbour, {})


def read_latencies(text: str, builder: MapBuilder) -> None:
    for place, a, b, figure in _links(text, builder):
        builder.add_link(place, a, b, {"delay_ms": figure})


def read_weights(text: str, builder: MapBuilder) -> None:
    for place, a, b, _ in _links(text, builder):
        builder.repaired("weights ignored, since routers measure their own costs", place)
        builder.add_link(place, a, b, {})


def read(text: str, builder: MapBuilder, file_name: str = "") -> None:
    """Latencies and weights look alike, so only the file's name tells them apart."""
    if re.search(r"\s=\S*\s+r\d", text[:10_000]):
        read_routers(text, builder)
    elif "weight" in file_name.lower():
        read_weights(text, builder)
    else:
        if "latenc" not in file_name.lower():
            what = "figures taken as latencies; for weights, give --format rocketfuel-weights"
            builder.repaired(what, "the whole file")
        read_latencies(text, builder)


def _links(text: str, builder: MapBuilder) -> list[tuple[str, str, str, float]]:
    builder.directed, builder.declares_nodes = True, False
    links = []
    for place, line in numbered_lines(text):
        cells = [quoted or bare for quoted, bare in _CELL.findall(line)]
        try:
            a, b, figure = cells
            links.append((place, a, b, parse_number(figure)))
        except ValueError:
            raise InputError(f"{place}: expected two routers and a number") from None
    return links
