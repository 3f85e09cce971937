"""The `genroutd` command: find the subcommand, run it, and turn failures into exit statuses."""

import argparse
import gc
import importlib
import os
import sys
from collections.abc import Container, Sequence
from typing import NoReturn

from genroutd import __version__
from genroutd.errors import GenroutdError

# Command: (module, summary). The module's `add_<command>(parser)` declares the arguments and sets
# `handler`. Only the chosen command's module is imported, which keeps the daemon small.
COMMANDS = {
    "run": ("run", "run the daemon in the foreground"),
    "status": ("node", "show a daemon's state and counters"),
    "neighbours": ("node", "list a daemon's neighbours"),
    "trace": ("node", "send a probe and show the nodes that it crosses"),
    "resolve": ("names", "find a node by its name"),
    "register": ("names", "tell systemd-resolved of the mesh's names, for a daemon that may not"),
    "reload": ("node", "make a daemon read its config and key again"),
    "doctor": ("doctor", "explain why a node has no neighbours or no route"),
    "distance": ("services", "rank nodes by the distance that their addresses give"),
    "policy": ("policy", "show or change a running node's part in routing"),
    "drain": ("policy", "move transit traffic off a node before maintenance"),
    "quote": ("pricing", "show the price of sending to a node"),
    "ledger": ("pricing", "show what a node has paid and earned"),
    "config": ("config", "check a config file"),
    "keygen": ("config", "make a shared key"),
    "members": ("members", "make a private mesh, and add and expel its members"),
    "decode": ("decode", "print the genes and packets in a pcap file"),
    "lab": ("lab", "run a testbed of real daemons in network namespaces"),
    "topology": ("topology", "describe and convert maps"),
    "sim": ("sim", "simulate a map in virtual time"),
    "faults": ("faults", "check the protocol under seeded random fault schedules"),
    "sweep": ("sweep", "simulate a grid of maps, settings and seeds"),
    "paper": ("paper", "rerun the paper's tables"),
    "appendix": ("appendix", "check the paper's appendices; export the distance graph"),
    "tune": ("tune", "recommend settings for a map"),
    "experiment": ("experiment", "rerun an experiment and draw its plot"),
    "bench": ("bench", "measure genroutd beside babeld and Yggdrasil"),
    "completion": ("completion", "print a shell completion script"),
}


def build_parser(
    commands: Container[str] = COMMANDS, *, list_all: bool = True
) -> argparse.ArgumentParser:
    """Return the parser for `commands`. With `list_all`, it has the others' names too."""
    parser = argparse.ArgumentParser(
        prog="genroutd", description="A mesh routing daemon with no routing table."
    )
    parser.add_argument("--version", action="version", version=f"genroutd {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module, summary) in COMMANDS.items():
        if not (list_all or name in commands):
            continue
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        if name in commands:
            getattr(importlib.import_module(f"genroutd.cli.{module}"), f"add_{name}")(subparser)
    return parser


def run() -> NoReturn:
    """The command itself. A large simulation would spend seconds on freeing its routers."""
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    # numpy's BLAS would start a thread for each core, and nothing here multiplies matrices.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        chosen = COMMANDS.keys() & words[:1]
        arguments = build_parser(chosen, list_all=not chosen).parse_args(words)
        status: int | None = arguments.handler(arguments)
        sys.stdout.flush()
    except GenroutdError as error:
        print(f"genroutd: {error}", file=sys.stderr)
        return error.exit_status
    except ModuleNotFoundError as error:
        if error.name != "networkx":
            raise
        advice = "the Debian package is for routers, so `pip install .` in a clone to study maps"
        print(f"genroutd: this command needs networkx; {advice}", file=sys.stderr)
        return 1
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
