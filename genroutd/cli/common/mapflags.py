"""Flags that say how a map's file is to be read."""

import argparse

_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


def add_reading_flags(parser: argparse.ArgumentParser, format_flag: str = "--format") -> None:
    parser.add_argument(
        format_flag,
        dest="map_format",
        type=str.lower,
        metavar="FORMAT",
        help="the map's format, such as edges or brite (default: told from the file)",
    )
    parser.add_argument(
        "--delimiter",
        type=lambda text: _NAMED_DELIMITERS.get(text.lower(), text),
        metavar="CHARACTER",
        help="what parts the cells of an edge list; also tab or space",
    )
    parser.add_argument("--encoding", metavar="NAME", help="the map's code page, such as cp1251")
