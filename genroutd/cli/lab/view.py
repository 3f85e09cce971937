"""`genroutd lab view`: serve the live page."""

import argparse
import asyncio
import contextlib
import signal

from genroutd import extras
from genroutd.cli.lab import up
from genroutd.errors import InputError
from genroutd.lab import Lab


def add_view(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port", type=_port, default=0, metavar="N", help="on loopback (default: any that is free)"
    )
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


def _port(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 6 and int(text) < 65536):
        raise argparse.ArgumentTypeError("must be from 0 to 65535")
    return int(text)


def _view(arguments: argparse.Namespace, unbuilt: dict[str, object]) -> None:
    for key, default in unbuilt.items():
        if arguments.topology is None and getattr(arguments, key) != default:
            raise InputError(f"--{key.replace('_', '-')} goes with --up")
    extras.require("aiohttp", "view", "the live page")
    asyncio.run(_serve(arguments))


async def _serve(arguments: argparse.Namespace) -> None:
    from genroutd.view.server import serving

    async with contextlib.AsyncExitStack() as stack:
        if arguments.topology is None:
            lab = Lab.open(arguments.name)
        else:
            lab = await stack.enter_async_context(await up.build_from_flags(arguments))
        address = await stack.enter_async_context(serving(lab, arguments.port))
        ended = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, ended.set)
        fate = "leaves the testbed up" if arguments.topology is None else "removes the testbed"
        print(f"Open {address}\nCtrl-C ends the page, and {fate}.", flush=True)
        await ended.wait()
