"""`genroutd distance`."""

import argparse

from genroutd.cli.common.output import print_json, print_table
from genroutd.cli.router.node import PATIENCE, add_node_flags, ask
from genroutd.errors import GenroutdError


def add_distance(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "ips",
        nargs="+",
        metavar="IP",
        help="a node's name or address, an anycast one, or one behind a gateway",
    )
    add_node_flags(parser)
    parser.set_defaults(handler=_distance)


def _distance(arguments: argparse.Namespace) -> None:
    ranking = ask(arguments, "distance", ips=arguments.ips, timeout=PATIENCE)
    if arguments.json:
        print_json(ranking)
    else:
        rows = (
            (
                row.get("name", row["ip"]),
                "not found" if row["distance"] is None else f"{row['distance']:g}",
            )
            for row in ranking
        )
        print_table(rows, ("IP", "DISTANCE"))
    if ranking[0]["distance"] is None:
        raise GenroutdError("none of these addresses can be reached; `genroutd doctor IP` says why")
