"""`genroutd decode`."""

import argparse
import contextlib
import json
import sys
from collections.abc import Iterator
from typing import Any

from genroutd.cli.common.output import add_json_flag, printable
from genroutd.daemon.reports.capture import read_capture
from genroutd.errors import InputError


def add_decode(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a pcap or pcapng file; - for standard input")
    add_json_flag(parser)
    parser.set_defaults(handler=_decode)


def _decode(arguments: argparse.Namespace) -> None:
    source = sys.stdin.fileno() if arguments.file == "-" else arguments.file
    with contextlib.ExitStack() as stack:
        try:
            capture = stack.enter_context(open(source, "rb"))
        except OSError as error:
            raise InputError(f"{arguments.file}: {error.strerror}") from None
        try:
            (_print_json if arguments.json else _print_lines)(read_capture(capture))
        except InputError as error:
            raise InputError(f"{arguments.file}: {error}") from None


def _print_json(datagrams: Iterator[dict[str, Any]]) -> None:
    """Print a list as it comes, since a capture may be larger than memory."""
    print("[", end="")
    try:
        for number, datagram in enumerate(datagrams):
            print("," if number else "", json.dumps(datagram), sep="\n", end="")
    finally:
        print("\n]")


def _print_lines(datagrams: Iterator[dict[str, Any]]) -> None:
    start = None
    for datagram in datagrams:
        time = datagram.pop("time_s")
        start = time if start is None else start
        frame, source, target, kind = map(datagram.pop, ("frame", "from", "to", "type"))
        items = datagram.pop("items", ())
        print(f"{frame} {time - start:.6f} {source} > {target} {kind} {_fields(datagram)}")
        for item in items:
            print(f"    {item.pop('item')} {_fields(item)}")
        sys.stdout.flush()
    if start is None:
        print("The capture holds no datagram to genroutd's ports.")


def _fields(values: dict[str, Any]) -> str:
    shown = {key: value for key, value in values.items() if value not in ("", [])}
    return printable(" ".join(f"{key}={value}" for key, value in shown.items()))
