"""Read a scenario file: a map, how its nodes move, and timed events. docs/scenarios.md has it."""

import contextlib
import functools
import os
import random
from collections.abc import Mapping
from pathlib import Path

import networkx as nx
import numpy as np

from genroutd.errors import InputError
from genroutd.textfile import read_text
from genroutd.topology import mobility
from genroutd.topology.actions import MAX_DURATION_S, Action, read_actions, read_shape, seconds
from genroutd.topology.attributes import SHAPE
from genroutd.topology.builder import Map, node_name
from genroutd.topology.events import Scenario
from genroutd.topology.loading import bundled, file_of, load
from genroutd.topology.ns2 import read_trace, refuse_trace
from genroutd.topology.radio import Points, range_for_links
from genroutd.topology.table import Table, text, within
from genroutd.topology.timeline import Timeline
from genroutd.units import parse_number, parse_seconds

FORMAT_VERSION = 1
MAX_BYTES = 10_000_000
MAX_COUNT = 100_000
TAIL_S = 10.0  # How long a scenario with no duration runs after its last event.

_MODELS = {
    "step": ("nodes", "width_m", "height_m", "step_m"),
    "waypoint": ("nodes", "width_m", "height_m", "min_speed_m_s", "max_speed_m_s", "pause_s"),
    "ns2": ("file",),
}
_metres = within(parse_number, 0.001, 1e9)
_speed = within(parse_number, 0.001, 1e5)
_interval = within(parse_seconds, 0.001, MAX_DURATION_S)


def load_scenario(
    path: str | os.PathLike[str], graph: Map | None = None, seed: int = 0
) -> Scenario:
    """Read a scenario file, or a bundled scenario by name. `graph` replaces the file's map."""
    file = _find(path)
    content = read_text(file, MAX_BYTES)
    try:
        refuse_trace(content, file.name, "a scenario")
        return _read(Table.parse(content), file, graph, seed)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def files_of(path: str) -> list[Path]:
    """Return a scenario's file and those that it names, even a map that another replaces."""
    files = [file := _find(path)]
    # A pipe can be read only once. What is wrong with a file is for `load_scenario` to say.
    if file.is_file():
        with contextlib.suppress(InputError):
            top = Table.parse(read_text(file, MAX_BYTES))
            if spec := top.get("topology", text):
                files.append(file_of(_beside(file, spec)))
            if trace := top.table("mobility").get("file", text):
                files.append(file.parent / trace)
    return files


def _find(path: str | os.PathLike[str]) -> Path:
    file = Path(path)
    return file if os.path.isfile(file) else bundled(".toml").get(str(path).lower(), file)


def _read(top: Table, file: Path, graph: Map | None, seed: int) -> Scenario:
    top.need("version", _check_version)
    top.allow(("version", "topology", "duration_s", "link", "radio", "mobility", "event"))
    radio, link, events = top.table("radio"), top.table("link"), top.tables("event")
    radio.allow(("range_m", "links"))
    link.allow(SHAPE)
    actions = [action for event in events for action in read_actions(event)]
    if graph is None and "topology" in top:
        graph = top.need("topology", lambda spec: load(_beside(file, text(spec)), seed=seed))
    if graph is None and "mobility" not in top:
        raise top.error("topology", "is missing; name a map here or on the command line")
    graph = nx.Graph(name=file.stem, repairs=[]) if graph is None else graph.copy()
    duration_s = top.get("duration_s", seconds)

    if "mobility" in top:
        tracks, times, duration_s = _movement(top, file, graph, random.Random(seed))
        for name, track in tracks.items():
            graph.add_node(name, x=track[0][1], y=track[0][2])
        _refuse_placing(events, tracks)
        actions = _sampled(tracks, times, top.table("mobility")) + actions
    if duration_s is None:
        duration_s = max((action.at_s for action in actions), default=0) + TAIL_S
    for event in events:
        if event.need("at_s", seconds) > duration_s:
            raise event.error("at_s", f"is after the scenario's end at {duration_s:g} s")

    on_radio = "radio" in top or "mobility" in top
    joining = {e.need("node", node_name) for e in events if _action(e) == "join"}
    range_m = _range(radio, graph, needed="mobility" in top)
    timeline = Timeline(
        graph, late=joining & set(graph), radio=on_radio, range_m=range_m, shape=read_shape(link)
    )
    for action in sorted(actions, key=lambda action: action.at_s):
        if action.at_s <= duration_s:
            timeline.now = action.at_s
            try:
                action.step(timeline)
            except InputError as error:
                raise action.source.error("", error) from None
    return Scenario(
        timeline.graph, timeline.full_graph, tuple(timeline.events), duration_s, on_radio
    )


def _check_version(version: object) -> None:
    if type(version) is int and version > FORMAT_VERSION:
        raise InputError(f"is newer than this genroutd, which reads {FORMAT_VERSION}; upgrade")
    if type(version) is not int or version != FORMAT_VERSION:
        raise InputError(f"must be {FORMAT_VERSION}")


def _range(radio: Table, graph: Map, *, needed: bool) -> float | None:
    if "links" in radio:
        points = [(node["x"], node["y"]) for _, node in graph.nodes(data=True) if "x" in node]
        if "range_m" in radio:
            raise radio.error("links", "cannot go with range_m")
        return radio.need("links", lambda links: range_for_links(np.array(points), _count(links)))
    if "range_m" in radio or (needed and "range_m" not in graph.graph):
        return radio.need("range_m", _metres)
    return float(graph.graph["range_m"]) if needed else None


def _count(value: object) -> int:
    number = within(parse_number, 1, MAX_COUNT)(value)
    if not number.is_integer():
        raise InputError(f"must be a whole number, not {value!r}")
    return int(number)


def _action(event: Table) -> str:
    return event.need("action", text).lower()


def _beside(file: Path, spec: str) -> str:
    beside = file.parent / spec
    return str(beside) if os.path.isfile(beside) else spec


def _refuse_placing(events: list[Table], tracks: Mapping[str, mobility.Track]) -> None:
    for event in events:
        if "x" in event and event.need("node", node_name) in tracks:
            raise event.error("x", "cannot place a node that [mobility] moves")


def _movement(
    top: Table, file: Path, graph: Map, rng: random.Random
) -> tuple[dict[str, mobility.Track], list[float], float]:
    """Return the nodes' tracks, the times at which to sample them, and the duration."""
    table = top.table("mobility")
    model = table.choice("model", _MODELS)
    table.allow(("model", "interval_s", *_MODELS[model]))
    interval_s = table.need("interval_s", _interval) if model == "step" else None
    interval_s = interval_s or table.get("interval_s", _interval) or 0.5

    if model == "ns2":
        tracks = table.need("file", lambda name: read_trace(file.parent / text(name)))
        if graph and (strangers := [name for name in tracks if name not in graph]):
            raise table.error("file", f"node {strangers[0]} of the trace is not on the map")
        duration_s = top.get("duration_s", seconds)
        if duration_s is None:
            duration_s = min(max(track[-1][0] for track in tracks.values()), MAX_DURATION_S)
        return tracks, mobility.sample_times(duration_s, interval_s, len(tracks)), duration_s

    duration_s = top.need("duration_s", seconds)
    width_m = table.need("width_m", _metres)
    area = mobility.Area(width_m, table.get("height_m", _metres) or width_m)
    starts = _starts(table, graph, area, rng)
    times = mobility.sample_times(duration_s, interval_s, len(starts))
    if model == "step":
        step_m = table.need("step_m", _metres)
        tracks = {name: mobility.steps(at, area, times, step_m, rng) for name, at in starts.items()}
        return tracks, times, duration_s

    fastest = table.need("max_speed_m_s", _speed)
    # Speeds near 0 would trap ever more nodes on slow legs, so the default stays clear of it.
    slowest = table.get("min_speed_m_s", within(_speed, 0.001, fastest)) or fastest / 10
    pause_s = table.get("pause_s", seconds) or 0.0
    limit = mobility.MAX_POSITIONS // len(starts)
    tracks = {
        name: mobility.waypoints(at, area, duration_s, (slowest, fastest), pause_s, rng, limit)
        for name, at in starts.items()
    }
    return tracks, times, duration_s


def _starts(
    table: Table, graph: Map, area: mobility.Area, rng: random.Random
) -> dict[str, mobility.Point]:
    if not graph:
        return {str(index): area.random_point(rng) for index in range(table.need("nodes", _count))}
    starts = {
        name: (node["x"], node["y"]) if "x" in node else area.random_point(rng)
        for name, node in graph.nodes(data=True)
    }
    for name, (x, y) in starts.items():
        if not area.holds((x, y)):
            raise table.error("width_m", f"the map puts {name!r} at ({x:g}, {y:g}), outside")
    return starts


def _sampled(
    tracks: Mapping[str, mobility.Track], times: list[float], source: Table
) -> list[Action]:
    def place(points: Points, timeline: Timeline) -> None:
        timeline.place({name: (x, y) for name, (x, y) in zip(tracks, points.tolist(), strict=True)})

    samples = mobility.sample(list(tracks.values()), times)
    return [Action(time, functools.partial(place, points), source) for time, points in samples]
