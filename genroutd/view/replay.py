"""Run a simulation, and write it as a page that replays it or as a picture."""

import bisect
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from genroutd.outputs import write_output
from genroutd.sim.links import LinkSpec
from genroutd.sim.load.trial import START_S, Traffic
from genroutd.sim.network import Network
from genroutd.sim.report import Report
from genroutd.sim.simulation import run
from genroutd.topology import Map
from genroutd.topology.events import NodeMove, Scenario
from genroutd.view.history import History, to_json
from genroutd.view.page import build_page
from genroutd.view.picture import draw_run
from genroutd.view.plots import check_plot_format
from genroutd.view.recorder import Recorder
from genroutd.view.sample import Sample, Trip, check_size


def run_and_show(
    network: Network,
    world: Map | Scenario,
    pairs: int,
    link: LinkSpec,
    traffic: Traffic | None,
    html: Path | None,
    plot: Path | None,
) -> Report:
    """Do as `genroutd.sim.simulation.run` does, with the same report."""
    graph = world.full_graph if isinstance(world, Scenario) else world
    check_size(len(graph))
    if plot:
        check_plot_format(plot)
    duration_s = world.duration_s if isinstance(world, Scenario) else 0
    duration_s = duration_s or (START_S + traffic.seconds if traffic else 0)
    recorder = Recorder(network, len(graph), pairs, duration_s)
    report = run(network, world, pairs, link, traffic)
    samples = _placed(recorder.finish(), world, report.convergence_s)
    own_probes = recorder.probes.copy()
    if html or not own_probes:
        recorder.probe_more()
    if plot:
        draw_run(plot, recorder.scorer, samples, own_probes or recorder.probes, report)
    if html:
        about = {"title": graph.graph.get("name") or "simulation", "scheme": report.scheme}
        document = _document(about, recorder, samples, _trips(network, report, samples))
        write_output(html, build_page(document, live=False).html.encode())
    return report


def _placed(samples: Sequence[Sample], world: Map | Scenario, start_s: float) -> list[Sample]:
    """Give each sample's nodes the positions that they had then."""
    graph, events = (world.full_graph, world.events) if isinstance(world, Scenario) else (world, ())
    positions = {name: (at["x"], at["y"]) for name, at in graph.nodes(data=True) if "x" in at}
    moves = [event for event in reversed(events) if isinstance(event, NodeMove)]
    placed = []
    for sample in samples:
        while moves and start_s + moves[-1].at_s <= sample.at_s:
            move = moves.pop()
            positions[move.node] = (move.x, move.y)
        nodes = (dataclasses.replace(n, position=positions.get(n.name)) for n in sample.nodes)
        placed.append(dataclasses.replace(sample, nodes=tuple(nodes)))
    return placed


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


def _document(
    about: dict[str, Any], recorder: Recorder, samples: Sequence[Sample], trips: list[list[Trip]]
) -> str:
    history, times = History(recorder.scorer), [sample.at_s for sample in samples]
    for sample, its_trips in zip(samples, trips, strict=True):
        history.add(sample, its_trips)
    probes = [probe | {"frame": _frame_at(times, probe["at_s"])} for probe in recorder.probes]
    return f'{{"about":{to_json(about)},"history":{history.since(-1)},"probes":{to_json(probes)}}}'
