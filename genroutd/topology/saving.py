"""Write a map, and make sure that it reads back."""

from pathlib import Path

from genroutd.errors import InputError
from genroutd.textfile import decode
from genroutd.topology import formats
from genroutd.topology.builder import Map, MapBuilder


def format_of(path: str, name: str | None) -> str:
    name = name or ("json" if path == "-" else formats.by_suffix(Path(path).suffix))
    if name is None or name not in formats.WRITERS:
        known = ", ".join(formats.WRITERS)
        raise InputError(f"{path}: the suffix names no format to write; give --format ({known})")
    return name


def render(graph: Map, format_name: str) -> tuple[str, list[str]]:
    """Return the map as text, and the attributes that the format has no place for."""
    builder = MapBuilder()
    try:
        text = formats.WRITERS[format_name](graph)
        formats.FORMATS[format_name].read(decode(text.encode(), format_name), builder)
        back = builder.finish("")
    except (InputError, UnicodeError) as error:
        raise InputError(f"{format_name} cannot hold this map ({error}); use json") from None
    lost = [name for name in graph if name not in back or set(back[name]) != set(graph[name])]
    if lost or len(back) != len(graph):
        what = f"the node {lost[0]!r}" if lost else "this map"
        raise InputError(f"{format_name} cannot hold {what}; use json")
    return text, sorted(_attributes(graph) - _attributes(back))


def _attributes(graph: Map) -> set[str]:
    keys = {key for _, node in graph.nodes(data=True) for key in node}
    return keys.union(key for _, _, link in graph.edges(data=True) for key in link)
