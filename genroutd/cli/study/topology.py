"""`genroutd topology`: describe and convert maps."""

import argparse
import sys
from pathlib import Path

from genroutd.cli.common.inputs import inputs_of
from genroutd.cli.common.mapflags import add_reading_flags
from genroutd.cli.common.output import add_json_flag, print_json, print_table, printable
from genroutd.outputs import check_outputs, write_output
from genroutd.topology import Map, load, quality_as_loss, scenario
from genroutd.topology.events import Scenario
from genroutd.topology.formats import WRITERS
from genroutd.topology.saving import format_of, render
from genroutd.topology.summary import summarise
from genroutd.units import format_rate

TOPOLOGY_HELP = (
    "a map file, a bundled map such as demo, or a generator: "
    "line:10, ring:10, star:10, grid:7x7, geometric:250"
)


def map_from_flags(
    arguments: argparse.Namespace, spec: str | None = None, seed: int | None = None
) -> Map:
    return load_map(
        spec or arguments.topology,
        getattr(arguments, "seed", 0) if seed is None else seed,
        format=arguments.map_format,
        delimiter=arguments.delimiter,
        encoding=arguments.encoding,
    )


def load_map(spec: str, seed: int = 0, **reading: str | None) -> Map:
    """Load a map, and warn of what was repaired."""
    graph = load(spec, seed=seed, **reading)
    for repair in graph.graph["repairs"]:
        _warn(f"{spec}: {repair}")
    return graph


def load_scenario(path: str, graph: Map | None = None, seed: int = 0) -> Scenario:
    """Load a scenario, and warn of what was repaired in the map that it names."""
    loaded = scenario.load_scenario(path, graph, seed)
    for repair in loaded.graph.graph["repairs"] if graph is None else ():
        _warn(f"{path}: topology: {repair}")
    return loaded


def add_map_arguments(parser: argparse.ArgumentParser, format_flag: str = "--format") -> None:
    parser.add_argument("topology", metavar="TOPOLOGY", help=TOPOLOGY_HELP)
    parser.add_argument("--seed", type=int, default=0, help="seed of all randomness (default: 0)")
    add_reading_flags(parser, format_flag)


def check_map_output(arguments: argparse.Namespace) -> None:
    if arguments.output != "-":
        check_outputs([Path(arguments.output)], inputs_of(arguments))


def write_map(path: str, text: str) -> None:
    if path == "-":
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())  # A map is UTF-8 in any locale.
    else:
        write_output(Path(path), text.encode())


def add_topology(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    summary = "count a map's nodes, links and components, and say what was repaired"
    info = actions.add_parser("info", help=summary, description=summary)
    add_map_arguments(info)
    add_json_flag(info)
    info.set_defaults(handler=_info)

    summary = "write a map, tidied, in another format"
    convert = actions.add_parser("convert", help=summary, description=summary)
    add_map_arguments(convert, "--input-format")
    convert.add_argument("output", metavar="OUTPUT", help="the file to write, or - to print")
    convert.add_argument(
        "--format", choices=WRITERS, type=str.lower, help="default: by OUTPUT's suffix; json for -"
    )
    convert.add_argument(
        "--quality-as-loss", action="store_true", help="replace each link's quality by a loss"
    )
    convert.set_defaults(handler=_convert)


def _warn(text: str) -> None:
    print(printable(f"genroutd: warning: {text}"), file=sys.stderr)


def _info(arguments: argparse.Namespace) -> None:
    info = summarise(map_from_flags(arguments))
    if arguments.json:
        print_json(info)
        return
    rows = [(key, info[key]) for key in ("nodes", "links", "components")]
    if info["components"] > 1:
        rows += [("largest component", info["largest_component"])]
        rows += [("isolated nodes", info["isolated_nodes"])]
    rows += [
        ("degree", f"mean {info['mean_degree']:.2f}, most {info['max_degree']}"),
        ("width", f"{'' if info['width_exact'] else 'at least '}{info['width_hops']} hops"),
        ("nodes with a position", info["placed_nodes"]),
    ]
    for key, figures in info["attributes"].items():
        show = format_rate if key == "rate_bps" else "{:.4g}".format
        spread = f"{show(figures['min'])} to {show(figures['max'])}"
        rows.append((key.removesuffix("_bps"), f"{spread}, on {figures['links']} links"))
    print_table(rows)


def _convert(arguments: argparse.Namespace) -> None:
    check_map_output(arguments)
    format_name = format_of(arguments.output, arguments.format)
    graph = map_from_flags(arguments)
    text, dropped = render(
        quality_as_loss(graph) if arguments.quality_as_loss else graph, format_name
    )
    if dropped := [key for key in dropped if key != "loss_from"]:
        _warn(f"{format_name} has no place for {', '.join(dropped)}")
    write_map(arguments.output, text)
