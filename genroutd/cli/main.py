"""The `genroutd` command: find the subcommand, run it, and turn failures into exit statuses."""

import argparse
import gc
import importlib
import io
import os
import sys
from collections.abc import Container, Sequence
from typing import NoReturn

from genroutd import __version__
from genroutd.errors import GenroutdError

# Command: (module, summary). The module's `add_<command>(parser)` declares the arguments and sets
# `handler`. Only the chosen command's module is imported, which keeps the daemon small.
ROUTER_GROUPS = {
    "set up a router": {
        "run": ("router.run", "run the daemon in the foreground"),
        "members": ("router.members.commands", "make a private mesh, and manage its members"),
        "join": ("router.members.join", "join by an invitation, and enable the service"),
        "keygen": ("router.config", "make a shared key"),
        "config": ("router.config", "check a config file"),
        "register": ("router.names", "tell systemd-resolved of the mesh's names"),
        "completion": ("completion", "print a shell completion script"),
    },
    "look at a running router": {
        "status": (
            "router.status",
            "show who a node is, whether it is connected, and what is wrong",
        ),
        "doctor": ("router.doctor", "explain why a node has no neighbours or no route"),
        "neighbours": ("router.node", "list a daemon's neighbours"),
        "map": ("router.mesh_map", "ask the whole mesh for its nodes and links"),
        "trace": ("router.node", "send a probe and show the nodes that it crosses"),
        "resolve": ("router.names", "find a node by its name"),
        "distance": ("router.distance", "rank nodes by the distance that their addresses give"),
        "quote": ("router.pricing", "show the price of sending to a node"),
        "ledger": ("router.pricing", "show what a node has paid and earned"),
        "decode": ("router.decode", "print the genes and packets in a pcap file"),
    },
    "change a running router": {
        "reload": ("router.node", "make a daemon read its config and key again"),
        "policy": ("router.policy", "show or change a running node's part in routing"),
        "drain": ("router.policy", "move transit traffic off a node before maintenance"),
        "exit": ("router.exit", "choose the member by which all traffic leaves, or list them"),
        "unguard": ("router.unguard", "let traffic for the mesh's prefixes leave by other routes"),
    },
}
STUDY_GROUPS = {
    "try a mesh on one machine": {
        "sim": ("study.sim", "simulate a map in virtual time"),
        "forecast": ("study.forecast", "find a map's weak spots, and try a new link on its twin"),
        "lab": ("lab.commands", "run a testbed of real daemons in network namespaces"),
        "topology": ("study.topology", "describe and convert maps"),
        "tune": ("study.tune", "recommend settings for a map"),
    },
    "study the protocol": {
        "sweep": ("study.sweep", "simulate a grid of maps, settings and seeds"),
        "experiment": ("study.experiment", "rerun an experiment and draw its plot"),
        "faults": ("study.faults", "check the protocol under seeded random fault schedules"),
        "bench": ("study.bench", "measure genroutd beside babeld and Yggdrasil"),
        "paper": ("study.paper", "rerun the paper's tables"),
        "appendix": ("study.appendix", "check the paper's appendices; export the distance graph"),
    },
}
GROUPS = ROUTER_GROUPS | STUDY_GROUPS
COMMANDS = {name: entry for group in GROUPS.values() for name, entry in group.items()}

DESCRIPTION = "A mesh routing daemon with no routing table."
WHERE_TO_START = """\
where to start:
  genroutd sim demo        simulate a small mesh; needs no root
  genroutd lab demo        build it of real daemons, in network namespaces
  genroutd members -h      make a private mesh, and invite its nodes
  genroutd run -h          as root, join a mesh on an interface
  genroutd status          see how a running router is doing
"""


class _Parser(argparse.ArgumentParser):
    def _check_value(self, action: argparse.Action, value: object) -> None:
        """Answer a misspelt command, or any other choice, with the nearest right one."""
        if isinstance(value, str) and action.choices and value not in action.choices:
            from genroutd.core.base.settings import suggestion

            if hint := suggestion(value, list(action.choices)):
                raise argparse.ArgumentError(action, f"invalid choice: {value!r}{hint}")
        super()._check_value(action, value)


class _MainParser(_Parser):
    def format_help(self) -> str:
        parts = [self.format_usage(), DESCRIPTION + "\n"]
        for title, group in GROUPS.items():
            lines = (f"  {name:<12}{summary}\n" for name, (_, summary) in group.items())
            parts.append(f"{title}:\n" + "".join(lines))
        return "\n".join([*parts, WHERE_TO_START, "`genroutd COMMAND --help` explains each.\n"])


def build_parser(
    commands: Container[str] = COMMANDS, *, list_all: bool = True
) -> argparse.ArgumentParser:
    """Return the parser for `commands`. With `list_all`, it has the others' names too."""
    parser = _MainParser(prog="genroutd", description=DESCRIPTION)
    parser.add_argument("--version", action="version", version=f"genroutd {__version__}")
    subparsers = parser.add_subparsers(
        dest="command", metavar="COMMAND", required=True, parser_class=_Parser
    )
    for name, (module, summary) in COMMANDS.items():
        if not (list_all or name in commands):
            continue
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        if name in commands:
            getattr(importlib.import_module(f"genroutd.cli.{module}"), f"add_{name}")(subparser)
    return parser


def _parse(words: list[str]) -> argparse.Namespace:
    chosen = COMMANDS.keys() & words[:1]
    parser = build_parser(chosen, list_all=not chosen)
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        hint = getattr(arguments, "hint_for_unknown", "")
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    return arguments


def run() -> NoReturn:
    """The command itself. A large simulation would spend seconds on freeing its routers."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # The locale may lack a name's letters.
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    # numpy's BLAS would start a thread for each core, and nothing here multiplies matrices.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    words = list(sys.argv[1:] if argv is None else argv)
    if not words:
        more = "`genroutd --help` lists every command."
        print(f"{DESCRIPTION}\n\n{WHERE_TO_START}\n{more}", file=sys.stderr)
        return 2
    try:
        arguments = _parse(words)
        status: int | None = arguments.handler(arguments)
        sys.stdout.flush()
    except GenroutdError as error:
        print(f"genroutd: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would try the pipe again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"genroutd: {place}{error.strerror or error}", file=sys.stderr)
        return 1
    return status or 0
