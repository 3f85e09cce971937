"""`genroutd lab sites`."""

import argparse
import asyncio

from genroutd.cli.common.output import add_json_flag, print_json
from genroutd.cli.lab.up import add_daemon_flags, daemon_options
from genroutd.lab import Lab
from genroutd.lab.sites import KINDS, parse_sites, up_sites


def add_sites(parser: argparse.ArgumentParser) -> None:
    kinds = "; ".join(f"{kind}, {meaning}" for kind, meaning in KINDS.items())
    meaning = f"the kinds: {kinds}; or an earlier site's name, to share its NAT"
    parser.add_argument("sites", nargs="+", metavar="NAME=KIND", help=meaning)
    add_daemon_flags(parser)
    add_json_flag(parser)
    parser.set_defaults(handler=lambda arguments: asyncio.run(_sites(arguments)))


async def _sites(arguments: argparse.Namespace) -> None:
    sites = parse_sites(arguments.sites)
    lab = await up_sites(sites, daemon_options(arguments), Lab)
    try:
        await lab.converged(arguments.timeout)
    except BaseException:
        await lab.down()
        raise
    await lab.detach()
    if arguments.json:
        print_json({"name": lab.name, "sites": {name: lab.ip(name) for name in sites}})
    else:
        print(f"Testbed {lab.name}: the hub has linked with {', '.join(sites)}.")
