"""Serving a live page until the user ends it."""

import argparse
import asyncio
import signal


def add_port_flag(parser: argparse.ArgumentParser) -> None:
    meaning = "of the live page, on loopback (default: any that is free)"
    parser.add_argument("--port", type=_port, default=0, metavar="N", help=meaning)


def _port(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 6 and int(text) < 65536):
        raise argparse.ArgumentTypeError("must be from 0 to 65535")
    return int(text)


async def until_ended(address: str, and_then: str = "") -> None:
    ended = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, ended.set)
    print(f"Open {address}\nCtrl-C ends the page{and_then}.", flush=True)
    await ended.wait()
