"""`genroutd neighbours`, `trace` and `reload`, and what all that ask a daemon share."""

import argparse
from pathlib import Path
from typing import Any

from genroutd.cli.common.output import add_json_flag, print_json, print_table
from genroutd.daemon.control.client import default_socket, request_blocking
from genroutd.daemon.reports.netjson import network_graph
from genroutd.daemon.reports.ways import describe_way
from genroutd.units import format_rate

PATIENCE = 30  # Seconds, for a command that waits for several answers from the mesh in turn.
MAP_PATIENCE = 300


def add_node_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--socket",
        type=Path,
        metavar="PATH",
        help="the daemon's socket (default: $GENROUTD_SOCKET, or /run/genroutd/control.sock)",
    )
    add_json_flag(parser)


def ask(arguments: argparse.Namespace, command: str, **fields: Any) -> Any:
    return request_blocking(arguments.socket or default_socket(), command, **fields)


def add_neighbours(parser: argparse.ArgumentParser) -> None:
    add_node_flags(parser)
    parser.add_argument("--netjson", action="store_true", help="print a NetJSON NetworkGraph")
    parser.set_defaults(handler=_neighbours)


def add_trace(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "ip", metavar="IP", help="a node's name or address, an anycast one, or one behind a gateway"
    )
    add_node_flags(parser)
    parser.set_defaults(handler=_trace)


def add_reload(parser: argparse.ArgumentParser) -> None:
    add_node_flags(parser)
    parser.set_defaults(handler=_reload)


def words(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(words, value))
    if isinstance(value, dict):
        return " ".join(f"{key}={words(item)}" for key, item in value.items())
    if isinstance(value, float):
        return str(round(value, 3))
    return "-" if value is None else str(value)


def _neighbours(arguments: argparse.Namespace) -> None:
    neighbours = ask(arguments, "neighbours")
    if arguments.netjson:
        print_json(network_graph(ask(arguments, "status"), neighbours))
    elif arguments.json:
        print_json(neighbours)
    elif not neighbours:
        print("No neighbours. `genroutd doctor` says why.")
    else:
        keys = ("ip", "name", "interface", "cost", "rtt_ms", "loss", "suspect")
        rows = ([*(words(row[key]) for key in keys), *_capacity(row)] for row in neighbours)
        print_table(rows, [*(key.upper() for key in keys), "RATE", "KNOWN FROM", "LOAD"])


def _capacity(link: dict[str, Any]) -> tuple[str, str, str]:
    """A daemon that is still to be restarted after an upgrade has none of these."""
    rate = format_rate(link["rate_bps"]) if link.get("rate_bps") else "-"
    notes = "".join(f", {note}" for note in ("full", "spare") if link.get(note))
    return rate, link.get("rate_source", "-"), format_rate(link.get("load_bps", 0)) + notes


def _trace(arguments: argparse.Namespace) -> None:
    trace = ask(arguments, "trace", ip=arguments.ip, names=True, timeout=PATIENCE)
    if arguments.json:
        print_json(trace)
        return
    rows = (
        (n, hop["ip"], f"{hop['score']:g}", hop["step"], hop.get("name") or "")
        for n, hop in enumerate(trace["path"])
    )
    print_table(rows, ("HOP", "IP", "SCORE", "STEP", "NAME"))
    print(f"Answered in {trace['rtt_ms']:.1f} ms.")
    if way := trace.get("way"):
        print(f"To {describe_way(way)}.")


def _reload(arguments: argparse.Namespace) -> None:
    ask(arguments, "reload")
    if arguments.json:
        print_json({"reloaded": True})
    else:
        print("Config reloaded.")
