"""Run a simulation, and write it as a page that replays it or as a picture."""

import bisect
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from genroutd.sim.load.trial import START_S
from genroutd.sim.network import Network
from genroutd.sim.report import Report
from genroutd.sim.simulation import Setup
from genroutd.topology import Map
from genroutd.topology.events import LinkUp, NodeMove, NodeStart, Scenario
from genroutd.topology.labels import labels_of
from genroutd.view.history import History
from genroutd.view.page import saved_page
from genroutd.view.picture import draw_run
from genroutd.view.recorder import Recorder
from genroutd.view.sample import Sample, Trip, check_size

_A_TICK = 1e-6


class Replay:
    """Runs a setup as `Setup.run` does, with the same report, and keeps what pictures need."""

    def __init__(self, setup: Setup, network: Network, made_by: Mapping[str, Any]) -> None:
        world, traffic = setup.world, setup.traffic
        self._graph = setup.graph
        check_size(len(self._graph))
        duration_s = world.duration_s if isinstance(world, Scenario) else 0
        duration_s = duration_s or (START_S + traffic.seconds if traffic else 0)
        self._network, self._made_by = network, made_by
        self._recorder = Recorder(network, len(self._graph), setup.pairs, duration_s)
        self.report = setup.run(network)
        self._start_s = network.stage_at if isinstance(world, Scenario) else 0.0
        self._samples = _as_mapped(self._recorder.finish(), world, self._start_s)
        network.enter("drawing")

    def draw(self, path: Path) -> None:
        recorder = self._recorder
        if not recorder.probes:
            recorder.probe_more()
        draw_run(path, recorder.scorer, self._samples, recorder.probes, self.report, self._made_by)

    def page(self) -> str:
        recorder, samples = self._recorder, self._samples
        recorder.probe_more()
        history, times = History(recorder.scorer), [sample.at_s for sample in samples]
        trips = _trips(self._network, self.report, samples)
        for sample, its_trips in zip(samples, trips, strict=True):
            history.add(sample, its_trips)
        about = {
            "title": self._graph.graph.get("name") or "simulation",
            "scheme": self.report.scheme,
            "start_s": round(self._start_s, 4),
            "made_by": self._made_by,
        }
        probes = [probe | {"frame": _frame_at(times, probe["at_s"])} for probe in recorder.probes]
        return saved_page(about, history, probes)


def _as_mapped(samples: Sequence[Sample], world: Map | Scenario, start_s: float) -> list[Sample]:
    """Add what routers do not know: labels, positions, and who is yet to come."""
    scenario = world if isinstance(world, Scenario) else Scenario(world, world, (), 0)
    first, graph, events = scenario.graph, scenario.full_graph, scenario.events
    positions = {name: (at["x"], at["y"]) for name, at in graph.nodes(data=True) if "x" in at}
    come = {*first, *map(frozenset, first.edges)}
    labels, waiting, mapped = labels_of(graph), list(reversed(events)), []
    for sample in samples:
        while waiting and start_s + waiting[-1].at_s <= sample.at_s + _A_TICK:
            match waiting.pop():
                case NodeMove(_, name, x, y):
                    positions[name] = x, y
                case NodeStart(_, name):
                    come.add(name)
                case LinkUp(_, a, b):
                    come.add(frozenset((a, b)))
        nodes = tuple(
            dataclasses.replace(
                node,
                position=positions.get(node.name),
                label=labels[node.name],
                state=node.state if node.name in come else "absent",
            )
            for node in sample.nodes
        )
        links = tuple(
            link if come >= {*ends, frozenset(ends)} else link._replace(state="absent")
            for link in sample.links
            for ends in [(nodes[link.a].name, nodes[link.b].name)]
        )
        mapped.append(dataclasses.replace(sample, nodes=nodes, links=links))
    return mapped


def _frame_at(times: Sequence[float], at_s: float) -> int:
    return min(bisect.bisect_left(times, at_s), len(times) - 1)


def _trips(network: Network, report: Report, samples: Sequence[Sample]) -> list[list[Trip]]:
    """Share the report's packets out among the samples."""
    times, places = [sample.at_s for sample in samples], samples[0].places
    trips: list[list[Trip]] = [[] for _ in samples]
    for packet in report.packets:
        at_s = network.journeys[0].sent_at + packet.sent_s - report.packets[0].sent_s
        path = tuple(places[name] for name in packet.path) if packet.delivered else None
        frame = _frame_at(times, at_s)
        best = samples[frame].best_chance(places[packet.source], places[packet.target])
        trips[frame].append(Trip(path, packet.shortest_hops, best))
    return trips
