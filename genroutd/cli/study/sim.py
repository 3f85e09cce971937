"""`genroutd sim`: simulate a map in virtual time."""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any

from genroutd.cli.common import simflags
from genroutd.cli.common.inputs import inputs_of
from genroutd.cli.common.mapflags import add_reading_flags
from genroutd.cli.common.output import add_json_flag, print_json, print_table
from genroutd.cli.common.settings import add_settings_flags, settings_from_flags
from genroutd.cli.common.simflags import percent
from genroutd.cli.study.topology import TOPOLOGY_HELP, load_scenario, map_from_flags
from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.outputs import check_outputs, write_output
from genroutd.sim.load.trial import Traffic
from genroutd.sim.network import Network
from genroutd.sim.report import Report
from genroutd.sim.simulation import run
from genroutd.topology import Map, quality_as_loss
from genroutd.topology.demands import load_demands
from genroutd.topology.events import Scenario
from genroutd.units import format_rate

LINKS_SHOWN = 5


def add_sim(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("topology", nargs="?", metavar="TOPOLOGY", help=TOPOLOGY_HELP)
    add_reading_flags(parser)
    add_settings_flags(parser)
    parser.add_argument(
        "--seed", type=simflags.SEED, default=0, metavar="N", help="seed of all chance (default: 0)"
    )
    simflags.add_pairs_flag(parser)
    parser.add_argument(
        "--scenario", metavar="FILE", help="play timed events, and spread the packets over them"
    )
    parser.add_argument(
        "--radio", action="store_true", help="give each node one radio, which its neighbours share"
    )
    parser.add_argument(
        "--private", action="store_true", help="make the nodes members, and encrypt their packets"
    )
    parser.add_argument(
        "--quality-as-loss", action="store_true", help="turn the map's link quality into loss"
    )
    parser.add_argument(
        "--paths", type=Path, metavar="FILE", help="write a JSON line for each packet"
    )
    parser.add_argument(
        "--html", type=Path, metavar="FILE", help="write a page that replays the run"
    )
    simflags.add_plot_flag(parser)
    simflags.add_traffic_flags(parser)
    simflags.add_link_flags(parser)
    add_json_flag(parser)
    parser.set_defaults(handler=_sim)


def _sim(arguments: argparse.Namespace) -> None:
    settings = Settings().updated(settings_from_flags(arguments))
    link = simflags.link_from_flags(arguments)
    check_outputs([arguments.paths, arguments.html, arguments.plot], inputs_of(arguments))
    world = _load_world(arguments)
    radio = arguments.radio or (isinstance(world, Scenario) and world.radio)
    seconds, traffic = simflags.seconds_from_flags(arguments), None
    if arguments.traffic is not None:
        graph = world.full_graph if isinstance(world, Scenario) else world
        traffic = Traffic(load_demands(arguments.traffic, graph, arguments.seed), seconds)
    network = Network(
        settings,
        seed=arguments.seed,
        radio=radio,
        airtime=arguments.airtime,
        private=arguments.private,
    )
    if arguments.html or arguments.plot:
        from genroutd.view.replay import run_and_show

        report = run_and_show(
            network, world, arguments.pairs, link, traffic, arguments.html, arguments.plot
        )
    else:
        report = run(network, world, arguments.pairs, link, traffic)
    if arguments.paths:
        lines = (json.dumps(dataclasses.asdict(packet)) + "\n" for packet in report.packets)
        write_output(arguments.paths, "".join(lines).encode())
    if arguments.json:
        print_json(report.as_dict())
    else:
        _print_report(report)


def _load_world(arguments: argparse.Namespace) -> Map | Scenario:
    graph = None
    if arguments.topology is not None:
        graph = map_from_flags(arguments)
        graph = quality_as_loss(graph) if arguments.quality_as_loss else graph
    elif arguments.quality_as_loss:
        raise InputError("--quality-as-loss needs a TOPOLOGY")
    if arguments.scenario is not None:
        return load_scenario(arguments.scenario, graph, arguments.seed)
    if graph is None:
        raise InputError("give a TOPOLOGY, such as grid:7x7, or a --scenario")
    return graph


def _print_report(report: Report) -> None:
    figures = report.as_dict()
    rows = [
        ("network", f"{report.nodes:,} nodes, {report.links:,} links, {report.scheme}"),
        ("convergence", f"{report.convergence_s:.3f} s"),
        (
            "control",
            f"{report.control_bytes:,} bytes, {report.link_control_bytes or 0:,.0f} a link",
        ),
        ("delivered", f"{percent(report.delivered)} of {report.pairs:,} pairs"),
        ("by greedy steps alone", percent(report.delivered_greedy)),
    ]
    if report.delivered_best is not None and report.delivered_best < 1:
        rows.append(("the best paths would", percent(report.delivered_best)))
    if report.weakly_linked:
        rows.append(("only hopeless links reach", ", ".join(report.weakly_linked)))
    for label, key in (("stretch in hops", "stretch"), ("stretch in delay", "delay_stretch")):
        if figures[key] is not None:
            values = (figures[key + suffix] for suffix in ("", "_p99", "_worst"))
            rows.append((label, "{:.3f}, 99th percentile {:.2f}, worst {:.2f}".format(*values)))
    for label, key in (("header", "header"), ("state a node", "state")):
        if (mean := figures[f"{key}_bytes"]) is not None:
            rows.append((label, f"{mean:,.0f} bytes, worst {figures[f'{key}_worst_bytes']:,}"))
    if scenario := report.scenario:
        rows.append(("scenario", f"{scenario['duration_s']:g} s"))
        rows.append(("pings answered in 1 s", percent(scenario["answered"])))
        worst = min(scenario["timeline"], key=lambda step: step["answered"], default=None)
        if worst and worst["answered"] < 1:
            moment = f"{percent(worst['answered'])} of {worst['pings']}, from {worst['at_s']:g} s"
            rows.append(("at the worst moment", moment))
    print_table(rows)
    if report.traffic:
        print()
        _print_traffic(report.traffic)


def _print_traffic(traffic: dict[str, Any]) -> None:
    def rate(bps: float | None) -> str:
        return "-" if bps is None else format_rate(bps)

    routings = {
        "genroutd": "",
        "one shortest path": "_shortest",
        "ECMP": "_ecmp",
        "optimum": "_optimum",
    }
    rows = [
        (
            name,
            percent(traffic["delivered" + suffix]),
            rate(traffic["throughput_bps" + suffix]),
            rate(traffic.get("flow_bps" + suffix)),
            "-" if (delay := traffic.get("delay_ms" + suffix)) is None else f"{delay:.1f} ms",
            percent(traffic.get("reordered" + suffix)),
        )
        for name, suffix in routings.items()
    ]
    print_table(rows, ("ROUTING", "DELIVERED", "THROUGHPUT", "TYPICAL FLOW", "DELAY", "REORDERED"))
    print()
    fullest = sorted(traffic["links"], key=lambda link: (-(link["use"] or 0), -link["load_bps"]))
    rows_of_links = [
        (link["source"], link["target"], rate(link["load_bps"]), percent(link["use"]))
        for link in fullest[:LINKS_SHOWN]
    ]
    print_table(rows_of_links, ("FULLEST LINKS, FROM", "TO", "LOAD", "USE"))
