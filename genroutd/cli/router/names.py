"""`genroutd resolve` and `register`."""

import argparse

from genroutd.cli.common.output import print_json, print_table
from genroutd.cli.router.node import add_node_flags, ask
from genroutd.daemon.services.names import resolved


def add_resolve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="a node's name, or one of its addresses")
    add_node_flags(parser)
    parser.set_defaults(handler=_resolve)


def add_register(parser: argparse.ArgumentParser) -> None:
    add_node_flags(parser)
    parser.set_defaults(handler=_register)


def _resolve(arguments: argparse.Namespace) -> None:
    node = ask(arguments, "resolve", name=arguments.name)
    if arguments.json:
        print_json(node)
    else:
        print_table((key, value) for key, value in node.items() if value)


def _register(arguments: argparse.Namespace) -> None:
    commands = ask(arguments, "resolvectl")
    resolved.run(commands)
    if arguments.json:
        print_json({"registered": bool(commands)})
    elif commands:
        print("systemd-resolved now asks genroutd for the mesh's names.")
    else:
        print("Nothing to do: systemd-resolved does not run here, or the daemon answers no DNS.")
