"""`genroutd config check` and `genroutd keygen`."""

import argparse
from pathlib import Path

from genroutd.cli.common.output import add_json_flag, print_json, printable
from genroutd.daemon.config import keys
from genroutd.daemon.config.consent import missing_consent
from genroutd.daemon.config.options import load_config
from genroutd.errors import InputError

_AFTER = {
    None: "Copy it to every node, and name it with --key-file.",
    "add": "Copy it to every node and reload each. Then: --rotate promote.",
    "promote": "Copy it to every node and reload each. Then: --rotate retire.",
    "retire": "Copy it to every node and reload each. That ends the rotation.",
}


def add_config(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    summary = "check a config and the files that it names; --json prints every value in effect"
    check = actions.add_parser("check", help=summary, description=summary)
    check.add_argument(
        "file",
        nargs="?",
        type=Path,
        default=Path("/etc/genroutd/genroutd.toml"),
        metavar="FILE",
        help="the config (default: /etc/genroutd/genroutd.toml)",
    )
    add_json_flag(check)
    check.set_defaults(handler=_check)


def add_keygen(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", type=Path, metavar="FILE", help="the key file (default: print the key)"
    )
    parser.add_argument(
        "--rotate",
        choices=("add", "promote", "retire"),
        help="take one of the three steps that change FILE's key without loss",
    )
    parser.set_defaults(handler=_keygen)


def _check(arguments: argparse.Namespace) -> None:
    config = load_config(arguments.file, of_host=True)
    fingerprints = [keys.fingerprint(key) for key in config.read_keys()]
    if arguments.json:
        print_json(config.flat() | {"key_fingerprints": fingerprints})
        return
    print(f"{printable(arguments.file)} is valid.")
    if not config.has_links:
        print("It names no interface or peer, so `genroutd run` must.")
    if problem := missing_consent(config):
        print(f"With no further flag, `genroutd run` refuses it: {problem}")


def _keygen(arguments: argparse.Namespace) -> None:
    if arguments.file is None:
        if arguments.rotate:
            raise InputError("--rotate needs the key FILE")
        print(keys.new_key().hex())
        return
    if arguments.rotate:
        keys.rotate(arguments.file, arguments.rotate)
    else:
        keys.create_key_file(arguments.file)
    print(f"Wrote {printable(arguments.file)}. {_AFTER[arguments.rotate]}")
