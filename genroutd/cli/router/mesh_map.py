"""`genroutd map`."""

import argparse
import asyncio
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from genroutd.cli.common.output import print_json, print_table, printable
from genroutd.cli.common.serving import add_port_flag, until_ended
from genroutd.cli.router.node import MAP_PATIENCE, add_node_flags, ask
from genroutd.daemon.control.client import default_socket
from genroutd.daemon.reports import mesh_map
from genroutd.daemon.reports.mesh_map import Row, title_of
from genroutd.errors import InputError
from genroutd.outputs import check_outputs, write_output
from genroutd.units import format_rate

NODE_COLUMNS = "NODE", "IP", "STATE", "VERSION", "POSITION", "PREFIXES"
LINK_COLUMNS = "LINK FROM", "TO", "COST", "LOSS", "DELAY", "RATE", "LOAD", ""


def add_map(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_node_flags(parser)
    add("--netjson", dest="json", action="store_true", help="the same: a NetJSON NetworkGraph")
    add("--meshviewer", action="store_true", help="print meshviewer's JSON")
    add("--html", type=Path, metavar="FILE", help="write a page that stands alone")
    add("--view", action="store_true", help="serve a live page, which changes nothing")
    add_port_flag(parser)
    parser.set_defaults(handler=_map)


def _map(arguments: argparse.Namespace) -> None:
    if arguments.json + arguments.meshviewer + arguments.view > 1:
        raise InputError("choose one of --json, --meshviewer and --view")
    if arguments.html if arguments.view else arguments.port:
        raise InputError("--port goes with --view, and --html does not")
    if arguments.view:
        asyncio.run(_serve(arguments))
        return
    check_outputs([arguments.html])
    found = ask(arguments, "map", timeout=MAP_PATIENCE)
    if arguments.html:
        from genroutd.view.live.mesh import saved_page

        write_output(arguments.html, saved_page(found, ask(arguments, "settings")).encode())
    if arguments.json or arguments.meshviewer:
        print_json((mesh_map.as_netjson if arguments.json else mesh_map.as_meshviewer)(found))
    elif not arguments.html:
        _print_tables(found)
    for state, words in mesh_map.UNANSWERED.items():
        if names := [title_of(node) for node in found["nodes"] if node["state"] == state]:
            print(printable(f"genroutd: warning: {words}: {', '.join(names)}"), file=sys.stderr)
    if unseen := mesh_map.unseen(found):
        print(f"genroutd: warning: about {unseen} more lie behind those", file=sys.stderr)


async def _serve(arguments: argparse.Namespace) -> None:
    from genroutd.view.live.mesh import RealMesh
    from genroutd.view.live.server import serving

    async with serving(RealMesh(arguments.socket or default_socket()), arguments.port) as address:
        await until_ended(address)


def _print_tables(found: Row) -> None:
    titles = {node["ip"]: title_of(node) for node in found["nodes"]}
    nodes = (
        (
            *(node["name"] or "-", node["ip"], node["state"], node.get("version", "-")),
            ",".join(map(str, node.get("position") or "-")),
            " ".join(node.get("prefixes", ())) or "-",
        )
        for node in found["nodes"]
    )
    print_table(sorted(nodes), NODE_COLUMNS)
    print()
    links = ((titles[w["source"]], titles[w["target"]], *_figures(w)) for w in found["links"])
    print_table(sorted(links), LINK_COLUMNS)


def _figures(link: Row) -> list[str]:
    def rate(bps: float | None) -> str:
        return "-" if bps is None else format_rate(bps)

    def both_ways(key: str, show: Callable[[Any], str]) -> str:
        return " / ".join(dict.fromkeys(map(show, (link[key], link[f"reverse_{key}"]))))

    return [
        both_ways("cost", str),
        both_ways("loss", "{:.0%}".format),
        f"{link['delay_ms']:.1f} ms",
        both_ways("rate_bps", rate),
        both_ways("load_bps", rate),
        ", ".join(link["traits"]),
    ]
