"""The `lab` commands that build a testbed: `up`, `demo` and `play`."""

import argparse
import asyncio
import dataclasses
import shlex
import time
from collections import defaultdict
from typing import TYPE_CHECKING

from genroutd.cli.common.mapflags import add_reading_flags
from genroutd.cli.common.output import add_json_flag, print_json, print_table
from genroutd.cli.common.settings import acting_settings, add_settings_flags
from genroutd.cli.lab.output import ProgressLine, percent, print_report, print_weakly_linked
from genroutd.errors import InputError
from genroutd.lab import Lab, LabOptions, NodeOptions, Router

if TYPE_CHECKING:
    from genroutd.topology import Map

_TOPOLOGY = "a file, a bundled map such as demo, or a generator such as line:10 or grid:7x7"


def add_build_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_daemon_flags(parser)
    add("--seed", type=int, default=0, metavar="N", help="seed of a generated map (default: 0)")
    add("--radio", action="store_true", help="one shared channel in place of a cable a link")
    add("--control-first", action="store_true", help="let CS6 go first on links with a rate")
    add("--hidden-rates", action="store_true", help="shape each link on a bridge within it")
    add("--private", action="store_true", help="make the nodes members of a private mesh")
    add("--quality-as-loss", action="store_true", help="turn the map's link quality into loss")
    add_reading_flags(parser)
    add("--router", metavar="COMMAND", help="run this shell command in place of genroutd")
    add(
        "--router-address",
        metavar="COMMAND",
        help="prints a node's IPv6 address, for a router that chooses its own",
    )


def add_daemon_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_settings_flags(parser)
    add_timeout_flag(parser)
    add("--args", default="", metavar="WORDS", help="more arguments for every node's router")
    add(
        "--node-args",
        nargs=2,
        action="append",
        default=[],
        metavar=("NODE", "WORDS"),
        help="more arguments for one node's router, as '--config a.toml'; may be repeated",
    )


def add_timeout_flag(parser: argparse.ArgumentParser) -> None:
    def seconds(text: str) -> float:
        if not 0 < float(text) <= 1e6:
            raise argparse.ArgumentTypeError("must be above 0 and at most 1000000")
        return float(text)

    meaning = "how long to wait for convergence (default: 120)"
    parser.add_argument("--timeout", type=seconds, default=120, metavar="SECONDS", help=meaning)


def add_up(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("topology", metavar="TOPOLOGY", help=_TOPOLOGY)
    add_build_flags(parser)
    add("--links-down", action="store_true", help="start the routers with every link down")
    add("--no-wait", action="store_true", help="return before the routers have converged")
    add(
        "--host",
        action="append",
        default=[],
        metavar="NODE",
        help="start no router on this node; may be repeated",
    )
    add_json_flag(parser)
    parser.set_defaults(handler=lambda arguments: asyncio.run(_up(arguments)))


def add_demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("topology", nargs="?", default="demo", metavar="TOPOLOGY", help=_TOPOLOGY)
    add_build_flags(parser)
    parser.set_defaults(handler=lambda arguments: asyncio.run(_demo(arguments)))


def add_play(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", metavar="SCENARIO", help="a scenario file, or a bundled one such as failures")
    add("--topology", metavar="TOPOLOGY", help="play it on this map, not on its own")
    add("--running", action="store_true", help="play on the testbed that is up, and leave it up")
    add("--pings", type=float, default=50, metavar="N", help="pings a second (default: 50)")
    add_build_flags(parser)
    add_json_flag(parser)
    parser.set_defaults(handler=lambda arguments: asyncio.run(_play(arguments)))


def _words(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise InputError(f"{text!r}: {error}") from None


def daemon_options(arguments: argparse.Namespace) -> LabOptions:
    own: dict[str, list[str]] = defaultdict(list)
    for name, text in arguments.node_args:
        own[name] += _words(text)
    hosts = getattr(arguments, "host", [])
    return LabOptions(
        name=arguments.name,
        settings=acting_settings(arguments),
        arguments=_words(arguments.args),
        nodes={name: NodeOptions(own[name], start=name not in hosts) for name in [*own, *hosts]},
    )


def _options(arguments: argparse.Namespace) -> LabOptions:
    if arguments.router_address and not arguments.router:
        raise InputError("--router-address needs --router")
    return dataclasses.replace(
        daemon_options(arguments),
        router=Router(arguments.router, arguments.router_address) if arguments.router else None,
        radio=arguments.radio,
        private=arguments.private,
        control_first=arguments.control_first,
        hidden_rates=arguments.hidden_rates,
        links_down=getattr(arguments, "links_down", False),
    )


def _map(arguments: argparse.Namespace) -> "Map":
    from genroutd.cli.study.topology import map_from_flags
    from genroutd.topology import quality_as_loss

    graph = map_from_flags(arguments)
    return quality_as_loss(graph) if arguments.quality_as_loss else graph


async def _build(graph: "Map", options: LabOptions, timeout: float | None) -> Lab:
    with ProgressLine() as progress:
        lab = await Lab.up(graph, options, progress)
        try:
            if timeout:
                await lab.converged(timeout, progress)
        except BaseException:
            await lab.down()
            raise
    return lab


def _summary(lab: Lab, outcome: str, started: float) -> str:
    where = ", in a user namespace" if lab.user_namespace else ""
    size = f"{len(lab.nodes)} nodes and {len(lab.links)} links"
    return f"Testbed {lab.name}: {size} {outcome} in {time.monotonic() - started:.1f} s{where}."


async def build_from_flags(arguments: argparse.Namespace) -> Lab:
    """Build a testbed that ends with this process, and say when it has converged."""
    started = time.monotonic()
    lab = await _build(_map(arguments), _options(arguments), arguments.timeout)
    print(_summary(lab, "converged", started), flush=True)
    return lab


async def _up(arguments: argparse.Namespace) -> None:
    started = time.monotonic()
    timeout = None if arguments.no_wait else arguments.timeout
    lab = await _build(_map(arguments), _options(arguments), timeout)
    await lab.detach()
    if arguments.json:
        print_json(
            {
                "name": lab.name,
                "converged": bool(timeout),
                "took_s": round(time.monotonic() - started, 3),
                "weakly_linked": lab.weakly_linked(),
            }
        )
    else:
        print(_summary(lab, "converged" if timeout else "started", started))
        print_weakly_linked(lab.weakly_linked())
        if lab.authority:
            print(f"Its authority, for `genroutd members`, is {lab.authority}")


async def _demo(arguments: argparse.Namespace) -> int:
    from genroutd.lab import demonstration
    from genroutd.lab.check import check

    async with await build_from_flags(arguments) as lab:
        answered = pinged = 0
        if reason := await demonstration.why_no_ping(lab):
            print(f"\nNo ping: {reason}. The daemons send each other real packets instead.")
        else:
            with ProgressLine() as progress:
                answered, pinged = await demonstration.ping_pairs(lab, progress)
            print(f"\nping: {answered} of {pinged} pairs answered.")
        if not lab.router:
            hops = await demonstration.long_path(lab)
            print("\nOne packet's way. Each node picks the neighbour with the best score:\n")
            rows = [(hop["name"], hop["ip"], f"{hop['score']:g}", hop["step"]) for hop in hops]
            print_table(rows, header=("node", "ip", "score", "step"))
        with ProgressLine() as progress:
            report = await check(lab, demonstration.MAX_PAIRS, progress=progress)
        print()
        print_report(report)
    print("\nThe testbed is removed. `lab up TOPOLOGY` builds one that stays.")
    return 0 if report.passed and (report.lossy or answered == pinged) else 1


async def _play(arguments: argparse.Namespace) -> None:
    from genroutd.cli.study.topology import load_scenario
    from genroutd.lab.play import play

    graph = _map(arguments) if arguments.topology else None
    scenario = load_scenario(arguments.scenario, graph, arguments.seed)
    if arguments.running:
        lab = Lab.open(arguments.name)
    else:
        options = dataclasses.replace(_options(arguments), radio=arguments.radio or scenario.radio)
        lab = await _build(scenario.graph, options, arguments.timeout)
    try:
        with ProgressLine() as progress:
            report = await play(
                lab, scenario, pings_per_s=arguments.pings, seed=arguments.seed, progress=progress
            )
    finally:
        if not arguments.running:
            await lab.down()
    if arguments.json:
        print_json(dataclasses.asdict(report))
        return
    print(f"{report.events} events played, at most {report.late_s:.2f} s late.")
    if report.answered is not None:
        print(f"{percent(report.answered)} of {report.pings} pings were answered within 1 s.")
