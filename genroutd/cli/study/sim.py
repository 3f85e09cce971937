"""`genroutd sim`: simulate a map in virtual time."""

import argparse
from pathlib import Path
from typing import Any

from genroutd.cli.common import simflags
from genroutd.cli.common.inputs import inputs_of, made_by
from genroutd.cli.common.mapflags import add_reading_flags
from genroutd.cli.common.output import add_json_flag, print_json, print_table
from genroutd.cli.common.settings import acting_settings, add_settings_flags
from genroutd.cli.common.simflags import percent
from genroutd.cli.study.topology import TOPOLOGY_HELP, load_scenario, map_from_flags
from genroutd.core.base.settings import Settings
from genroutd.errors import InputError
from genroutd.outputs import check_outputs, write_output
from genroutd.sim.load.trial import Traffic
from genroutd.sim.network import Network
from genroutd.sim.progress import showing_progress
from genroutd.sim.report import Report
from genroutd.sim.simulation import Setup
from genroutd.topology import Map, quality_as_loss
from genroutd.topology.demands import load_demands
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
    simflags.add_world_flags(parser)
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
    settings = Settings().updated(acting_settings(arguments))
    check_outputs([arguments.paths, arguments.html, arguments.plot], inputs_of(arguments))
    graph = graph_from_flags(arguments, arguments.topology, arguments.seed)
    setup = setup_from_flags(arguments, graph, arguments.seed)._replace(settings=settings)
    network, origin = setup.network(), made_by(arguments)
    with showing_progress(network.progress):
        if arguments.html or arguments.plot:
            report = _run_and_draw(arguments, setup, network, origin)
        else:
            report = setup.run(network)
    if arguments.paths:
        write_output(arguments.paths, report.paths_as_lines(origin).encode())
    if arguments.json:
        print_json(report.as_dict() | origin)
    else:
        _print_report(report)


def _run_and_draw(
    arguments: argparse.Namespace, setup: Setup, network: Network, origin: dict[str, Any]
) -> Report:
    from genroutd.view.plots import check_plot_format
    from genroutd.view.replay import Replay

    if arguments.plot:
        check_plot_format(arguments.plot)
    replay = Replay(setup, network, origin)
    if arguments.plot:
        replay.draw(arguments.plot)
    if arguments.html:
        write_output(arguments.html, replay.page().encode())
    return replay.report


def graph_from_flags(arguments: argparse.Namespace, spec: str | None, seed: int) -> Map | None:
    if spec is None:
        if arguments.quality_as_loss:
            raise InputError("--quality-as-loss needs a TOPOLOGY")
        return None
    graph = map_from_flags(arguments, spec, seed)
    return quality_as_loss(graph) if arguments.quality_as_loss else graph


def setup_from_flags(arguments: argparse.Namespace, graph: Map | None, seed: int) -> Setup:
    """It has the default settings."""
    link, seconds = simflags.link_from_flags(arguments), simflags.seconds_from_flags(arguments)
    world = graph if arguments.scenario is None else load_scenario(arguments.scenario, graph, seed)
    if world is None:
        raise InputError("give a TOPOLOGY, such as grid:7x7, or a --scenario")
    setup = Setup(
        world, Settings(), seed, arguments.pairs, link, arguments.radio, arguments.airtime
    )
    if arguments.traffic is not None:
        demands = load_demands(arguments.traffic, setup.graph, seed)
        setup = setup._replace(traffic=Traffic(demands, seconds))
    return setup._replace(private=arguments.private)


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
