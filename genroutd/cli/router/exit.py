"""`genroutd exit`."""

import argparse

from genroutd.cli.common.output import print_json, print_table
from genroutd.cli.router.node import add_node_flags, ask, words


def add_exit(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("name", nargs="?", metavar="NAME", help="send all traffic by this member")
    choice.add_argument("--off", action="store_true", help="use no exit")
    choice.add_argument("--reset", action="store_true", help="do as the config says")
    add_node_flags(parser)
    parser.set_defaults(handler=_exit)


def _exit(arguments: argparse.Namespace) -> None:
    chosen = arguments.name or arguments.off or arguments.reset
    name = "" if arguments.off else arguments.name
    answer = ask(arguments, "exit", **({"name": name} if chosen else {}))
    if arguments.json:
        print_json(answer)
        return
    print(f"Exit: {answer['exit'] or 'none'}.")
    if answer["exits"] and not chosen:
        print_table(((e["name"], words(e["prefixes"])) for e in answer["exits"]), ("NAME", "FOR"))
