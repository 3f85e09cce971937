"""A real mesh, as the page sees it through one node's `map`."""

import dataclasses
import time
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from genroutd import __version__
from genroutd.core.base.settings import Settings
from genroutd.daemon.control.client import request
from genroutd.daemon.reports.mesh_map import UNANSWERED, Row, rate_of
from genroutd.topology.positions import project
from genroutd.view import page
from genroutd.view.history import History
from genroutd.view.sample import (
    MAX_NODES,
    LinkSample,
    NeighbourSample,
    NodeSample,
    Sample,
    check_size,
)
from genroutd.view.scoring import Scorer

MAP_WITHIN_S, TRACE_WITHIN_S = 300, 15


class RealMesh:
    least_interval_s, nodes_a_second, probes_a_second = 2.0, 20.0, 1.0
    title = "the mesh"

    def __init__(self, socket: Path) -> None:
        self._socket = socket
        self._last = Sample(0, (), ())

    async def settings(self) -> Settings:
        return Settings().updated(await request(self._socket, "settings"))

    async def sample(self, scorer: Scorer, picked: str | None) -> Sample:
        found = await request(self._socket, "map", timeout=MAP_WITHIN_S)
        self._last = sample_of(found, scorer, self._last)
        return self._last

    async def trace(self, source: NodeSample, target: NodeSample) -> dict[str, Any]:
        ends = {"source": source.ip, "ip": target.ip}
        return dict(await request(self._socket, "trace_from", timeout=TRACE_WITHIN_S, **ends))


def saved_page(found: Row, settings: Mapping[str, Any]) -> str:
    scorer = Scorer(Settings().updated(settings))
    history = History(scorer)
    history.add(sample_of(found, scorer, Sample(0, (), ())))
    when = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime())
    made_by = {"version": __version__, "inputs": {"command": "map", "asked": found["ip"]}}
    about = {"title": f"the mesh, {when}", "scheme": scorer.settings.scheme, "made_by": made_by}
    return page.saved_page(about, history)


def sample_of(found: Row, scorer: Scorer, last: Sample) -> Sample:
    """Nodes keep their places from `last`, and what has gone stays as stopped or down."""
    check_size(len(found["nodes"]))
    nodes = {old.name: _stopped(old) for old in last.nodes} | _nodes(found, scorer)
    places = {name: place for place, name in enumerate(list(nodes)[:MAX_NODES])}
    links = {frozenset(old[:2]): old._replace(state="down") for old in last.links}
    loads: dict[tuple[int, int], int] = defaultdict(int)
    for row in sorted(found["links"], key=lambda row: -row["cost"]):  # The cheapest stands.
        if row["source"] in places and row["target"] in places:
            a, b = places[row["source"]], places[row["target"]]
            state = "silent" if {"suspect", "blocked"} & set(row["traits"]) else "up"
            shape = rate_of(row) or 0, _rough(row["delay_ms"]), row["loss"], row["reverse_loss"]
            links[frozenset((a, b))] = LinkSample(a, b, state, *shape)
            loads[a, b] += row["load_bps"]
            loads[b, a] += row["reverse_load_bps"] or 0
    return Sample(0, tuple(map(nodes.__getitem__, places)), tuple(links.values()), load_bps=loads)


def _rough(value: float) -> float:
    return float(f"{value:.2g}")


def _stopped(node: NodeSample) -> NodeSample:
    return dataclasses.replace(node, state="stopped", address=None, neighbours=None)


def _nodes(found: Row, scorer: Scorer) -> dict[str, NodeSample]:
    around: dict[str, list[NeighbourSample]] = defaultdict(list)
    for link in found["links"]:
        suspect = "suspect" in link["traits"]
        around[link["source"]].append(NeighbourSample(link["target"], link["cost"], suspect))
        around[link["target"]].append(
            NeighbourSample(link["source"], link["reverse_cost"], suspect)
        )
    degrees = ((row["ip"], row["position"]) for row in found["nodes"] if row.get("position"))
    placed = {ip: {"latitude": north, "longitude": east} for ip, (north, east) in degrees}
    project(list(placed.values()))
    nodes = {}
    for row in found["nodes"]:
        ip, view, state = row["ip"], row.get("view") or {}, row["state"]
        facts = [UNANSWERED.get(state) or f"version {row['version']}", row.get("ipv4")]
        if state == "answered":
            state = "converged" if row["converged"] else "converging"
        nodes[ip] = NodeSample(
            ip,
            state,
            ip,
            (placed[ip]["x"], placed[ip]["y"]) if ip in placed else None,
            view.get("epoch", 0),
            view.get("epoch_tag"),
            scorer.read_address(view["packed"]) if view else None,
            neighbours=tuple(around[ip]),
            label=row["name"],
            facts=tuple(filter(None, [*facts, *row.get("prefixes", ())])),
        )
    return nodes
