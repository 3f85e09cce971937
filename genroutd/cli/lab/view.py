"""`genroutd lab view`: serve the live page."""

import argparse
import asyncio
import contextlib

from genroutd.cli.common.serving import add_port_flag, until_ended
from genroutd.cli.lab import up
from genroutd.errors import InputError
from genroutd.lab import Lab


def add_view(parser: argparse.ArgumentParser) -> None:
    add_port_flag(parser)
    parser.add_argument(
        "--up",
        dest="topology",
        nargs="?",
        const="demo",
        metavar="TOPOLOGY",
        help="build a testbed (default: demo) with the flags below, and remove it at the end",
    )
    before = set(vars(parser.parse_args([])))
    up.add_build_flags(parser)
    unbuilt = {
        key: value for key, value in vars(parser.parse_args([])).items() if key not in before
    }
    parser.set_defaults(handler=lambda arguments: _view(arguments, unbuilt))


def _view(arguments: argparse.Namespace, unbuilt: dict[str, object]) -> None:
    for key, default in unbuilt.items():
        if arguments.topology is None and getattr(arguments, key) != default:
            raise InputError(f"--{key.replace('_', '-')} goes with --up")
    asyncio.run(_serve(arguments))


async def _serve(arguments: argparse.Namespace) -> None:
    from genroutd.view.live.server import serving
    from genroutd.view.live.testbed import Testbed

    async with contextlib.AsyncExitStack() as stack:
        if arguments.topology is None:
            lab = Lab.open(arguments.name)
        else:
            lab = await stack.enter_async_context(await up.build_from_flags(arguments))
        address = await stack.enter_async_context(serving(Testbed(lab), arguments.port))
        fate = "leaves the testbed up" if arguments.topology is None else "removes the testbed"
        await until_ended(address, f", and {fate}")
