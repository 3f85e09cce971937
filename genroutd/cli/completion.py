"""`genroutd completion`."""

import argparse
from pathlib import Path

import shtab

from genroutd.cli.main import build_parser


def add_completion(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=shtab.SUPPORTED_SHELLS, help="the shell to complete for")
    parser.set_defaults(handler=_completion)


def _completion(arguments: argparse.Namespace) -> None:
    parser = build_parser()
    _mark_paths(parser)
    print(shtab.complete(parser, arguments.shell))


def _mark_paths(parser: argparse.ArgumentParser) -> None:
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                _mark_paths(command)
        elif action.metavar == "DIR":
            vars(action)["complete"] = shtab.DIRECTORY
        elif action.type is Path or action.metavar in ("FILE", "PATH", "TOPOLOGY"):
            vars(action)["complete"] = shtab.FILE
