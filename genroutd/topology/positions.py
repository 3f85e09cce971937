"""Bring nodes' positions to metres."""

import math
import statistics
from typing import Any

from genroutd.errors import InputError
from genroutd.units import parse_number

EARTH_RADIUS_M = 6_371_000

Node = dict[str, Any]


def from_kilometres(place: str, x: str, y: str) -> dict[str, float]:
    try:
        return {"x": 1000 * parse_number(x), "y": 1000 * parse_number(y)}
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def drop_halves(nodes: list[Node]) -> None:
    for node in nodes:
        for pair in (("x", "y"), ("latitude", "longitude")):
            if (pair[0] in node) != (pair[1] in node):
                del node[pair[0] if pair[0] in node else pair[1]]


def look_like_degrees(nodes: list[Node]) -> bool:
    """Tell whether x and y have fractions and fit on the globe, in either order."""
    points = [(node["x"], node["y"]) for node in nodes if "x" in node and "latitude" not in node]
    if len(set(points)) < 2 or all(x.is_integer() and y.is_integer() for x, y in points):
        return False
    lesser, greater = sorted(max(map(abs, axis)) for axis in zip(*points, strict=True))
    return bool(lesser <= 90 and greater <= 360)


def lengths_prove_degrees(links: list[tuple[Node, Node, float]]) -> bool:
    """Tell whether links' lengths, in km, are those of x as longitude and y as latitude."""
    ratios = [_great_circle_m(a, b) / km for a, b, km in links if km > 0 and "x" in a and "x" in b]
    return bool(ratios) and 900 < statistics.median(ratios) < 1100


def take_as_degrees(nodes: list[Node]) -> None:
    for node in nodes:
        if "x" in node and "latitude" not in node:
            node["longitude"], node["latitude"] = node["x"], node["y"]


def project(nodes: list[Node]) -> None:
    """Give x and y, in metres, to nodes that have a latitude and a longitude."""
    placed = [node for node in nodes if "latitude" in node]
    if placed:
        shrink = math.cos(math.radians(statistics.fmean(node["latitude"] for node in placed)))
        for node in placed:
            node["x"] = round(EARTH_RADIUS_M * math.radians(node["longitude"]) * shrink, 1)
            node["y"] = round(EARTH_RADIUS_M * math.radians(node["latitude"]), 1)


def _great_circle_m(a: Node, b: Node) -> float:
    across, north_a, north_b = map(math.radians, (a["x"] - b["x"], a["y"], b["y"]))
    cosine = math.sin(north_a) * math.sin(north_b)
    cosine += math.cos(north_a) * math.cos(north_b) * math.cos(across)
    return EARTH_RADIUS_M * math.acos(max(-1.0, min(1.0, cosine)))
