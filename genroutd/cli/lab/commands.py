"""`genroutd lab`: the commands that use, change and remove a testbed."""

import argparse
import asyncio
import dataclasses
import os
import signal
import sys

from genroutd.cli.common.output import add_json_flag, print_json, printable
from genroutd.cli.lab import sites, up, view
from genroutd.cli.lab.output import (
    ProgressLine,
    describe,
    print_report,
    print_status,
    print_weakly_linked,
    status_document,
)
from genroutd.errors import InputError
from genroutd.lab import Lab, LinkChange
from genroutd.lab.supervisor import launcher
from genroutd.units import parse_delay_ms, parse_loss, parse_rate


def add_lab(parser: argparse.ArgumentParser) -> None:
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, add, summary in (
        ("demo", up.add_demo, "build a testbed, show it at work, and remove it"),
        ("up", up.add_up, "build a testbed, and leave it running once it has converged"),
        ("status", _add_status, "list the nodes and links"),
        ("check", _add_check, "send real packets between pairs of nodes"),
        ("exec", _add_exec, "run a command on a node"),
        ("link", _add_link, "cut, heal, shape or add a link"),
        ("node", _add_node, "kill, stop, start, restart or add a node"),
        ("wait", _add_wait, "wait until the routers have converged"),
        ("sites", sites.add_sites, "build a hub and sites behind NATs, and leave them up"),
        ("play", up.add_play, "play a scenario of timed events, and measure delivery"),
        ("view", view.add_view, "serve a live page that shows the testbed"),
        ("down", _add_down, "remove all that `up` made"),
    ):
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        subparser.add_argument("--name", default="lab", help="the testbed's name (default: lab)")
        add(subparser)


def _add_status(parser: argparse.ArgumentParser) -> None:
    add_json_flag(parser)
    parser.set_defaults(handler=_status)


def _status(arguments: argparse.Namespace) -> None:
    lab = Lab.open(arguments.name)
    if arguments.json:
        print_json(status_document(lab))
    else:
        print_status(lab)


def _add_check(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--pairs", type=int, metavar="N", help="try a sample of N pairs (default: every pair)")
    add("--seed", type=int, default=0, metavar="N", help="seed of the sample (default: 0)")
    add("--ping", action="store_true", help="send ICMPv6 echoes, not the daemons' probes")
    add_json_flag(parser)
    parser.set_defaults(handler=_check)


def _check(arguments: argparse.Namespace) -> int:
    from genroutd.lab.check import check

    if arguments.pairs is not None and arguments.pairs < 1:
        raise InputError(f"--pairs must be at least 1, not {arguments.pairs}")
    lab = Lab.open(arguments.name)
    with ProgressLine() as progress:
        report = asyncio.run(
            check(
                lab, arguments.pairs, by_ping=arguments.ping, seed=arguments.seed, progress=progress
            )
        )
    if arguments.json:
        print_json(dataclasses.asdict(report) | {"passed": report.passed})
    else:
        print_report(report)
    return 0 if report.passed else 1


def _add_exec(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("node", metavar="NODE", help="the node's name")
    parser.add_argument("words", nargs="+", metavar="COMMAND", help="the command, after --")
    parser.set_defaults(
        handler=_exec, hint_for_unknown="; put -- before a command that has options"
    )


def _exec(arguments: argparse.Namespace) -> None:
    words = arguments.words
    # Older Pythons drop each `--` from a command's own words, so take them as they were typed.
    if "--" in sys.argv:
        typed = sys.argv[sys.argv.index("--") + 1 :]
        if [word for word in typed if word != "--"] == [word for word in words if word != "--"]:
            words = typed
    command = Lab.open(arguments.name).command(arguments.node, words)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and a command inherits that.
    os.execvp(command[0], command)


def _add_link(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("a", nargs="?", metavar="A", help="the node at one end")
    add("b", nargs="?", metavar="B", help="the node at the other end")
    add("--all", action="store_true", help="change every link")
    states = parser.add_mutually_exclusive_group()
    for state, meaning in (
        ("down", "drop the carrier"),
        ("silent", "lose every frame, but keep the carrier"),
        ("up", "undo --down or --silent; between unlinked nodes, make a link"),
    ):
        states.add_argument(
            f"--{state}", dest="state", action="store_const", const=state, help=meaning
        )
    add("--rate", metavar="R", help="each way, as 10mbit or 10KB/s; 0 for no limit")
    add("--queue", type=int, metavar="PACKETS", help="queue in front of the rate (default: 100)")
    add("--loss", metavar="PERCENT", help="frames lost each way")
    add("--one-way", action="store_true", help="apply --loss from A to B only")
    add("--delay", metavar="MS", help="each way")
    parser.set_defaults(handler=_link)


def _link(arguments: argparse.Namespace) -> None:
    if (arguments.a is not None) if arguments.all else (arguments.b is None):
        raise InputError("name the two ends of a link, or give --all")
    if arguments.one_way and arguments.loss is None:
        raise InputError("--one-way needs --loss")
    rate, loss, delay = arguments.rate, arguments.loss, arguments.delay
    share = None if loss is None else parse_loss(loss, "%")
    values = {
        "state": arguments.state,
        "rate_bps": None if rate is None else 0 if rate == "0" else parse_rate(rate),
        "queue_packets": arguments.queue,
        "delay_ms": None if delay is None else parse_delay_ms(delay),
        "loss": share,
        "loss_back": None if arguments.one_way else share,
    }
    lab = Lab.open(arguments.name)
    if arguments.all:
        asyncio.run(lab.set_links(LinkChange(link.a, link.b, **values) for link in lab.links))
        print(f"{len(lab.links)} links changed.")
        return
    change = LinkChange(lab.node(arguments.a).name, lab.node(arguments.b).name, **values)
    if not lab.link(change.a, change.b) and change.state != "up":
        raise InputError(f"{change.a!r} and {change.b!r} have no link; --up makes one")
    asyncio.run(lab.set_links([change]))
    link = lab.link(change.a, change.b)
    assert link
    print(describe(link))


def _add_node(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("node", metavar="NODE", help="the node's name")
    actions = parser.add_mutually_exclusive_group(required=True)
    for action, meaning in (
        ("kill", "end its router without warning"),
        ("stop", "stop its router cleanly"),
        ("start", "start its router"),
        ("restart", "stop its router cleanly, and start it"),
    ):
        actions.add_argument(
            f"--{action}", dest="action", action="store_const", const=action, help=meaning
        )
    actions.add_argument(
        "--join", nargs="*", metavar="NEIGHBOUR", help="add the node, linked to these"
    )
    parser.add_argument(
        "--fresh", action="store_true", help="start without its state, so with a new identity"
    )
    parser.set_defaults(handler=lambda arguments: asyncio.run(_node(arguments)))


async def _node(arguments: argparse.Namespace) -> None:
    if arguments.fresh and arguments.action not in ("start", "restart"):
        raise InputError("--fresh goes with --start or --restart")
    lab, name = Lab.open(arguments.name), arguments.node
    name = lab.node(name).name if arguments.action else name
    match arguments.action:
        case "kill":
            await lab.kill(name)
        case "stop":
            await lab.stop(name)
        case "start":
            await lab.start(name, keep_state=not arguments.fresh)
        case "restart":
            await lab.restart(name, keep_state=not arguments.fresh)
        case _:
            await lab.join(name, arguments.join)
    node = lab.node(name)
    print(printable(f"{name}: running as {node.ip}" if node.running else f"{name}: stopped"))


def _add_wait(parser: argparse.ArgumentParser) -> None:
    up.add_timeout_flag(parser)
    add_json_flag(parser)
    parser.set_defaults(handler=_wait)


def _wait(arguments: argparse.Namespace) -> None:
    lab = Lab.open(arguments.name)
    with ProgressLine() as progress:
        asyncio.run(lab.converged(arguments.timeout, progress))
    if arguments.json:
        print_json({"name": lab.name, "converged": True, "weakly_linked": lab.weakly_linked()})
    else:
        print_weakly_linked(lab.weakly_linked())


def _add_down(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(handler=_down)


def _down(arguments: argparse.Namespace) -> None:
    if launcher.remove(arguments.name):
        print(f"Testbed {arguments.name} is removed.")
    else:
        print(f"No testbed named {arguments.name} is up.")
