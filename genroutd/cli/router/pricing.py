"""`genroutd quote` and `ledger`."""

import argparse

from genroutd.cli.common.output import print_json, print_table
from genroutd.cli.router.node import add_node_flags, ask

_OFF = "Pricing is off on this node; the setting `pricing` turns it on."


def add_quote(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "ip", metavar="IP", help="a node's name or address, an anycast one, or one behind a gateway"
    )
    add_node_flags(parser)
    parser.set_defaults(handler=_quote)


def add_ledger(parser: argparse.ArgumentParser) -> None:
    add_node_flags(parser)
    parser.set_defaults(handler=_ledger)


def _quote(arguments: argparse.Namespace) -> None:
    quote = ask(arguments, "quote", ip=arguments.ip)
    if arguments.json:
        print_json(quote)
        return
    print(f"About {quote['price_per_byte']} credits a byte to {quote['ip']}.")
    if not quote["pricing"]:
        print(_OFF)


def _ledger(arguments: argparse.Namespace) -> None:
    ledger = ask(arguments, "ledger")
    if arguments.json:
        print_json(ledger)
        return
    pricing = ledger.pop("pricing")
    print_table(((key, f"{amount:,}") for key, amount in ledger.items()), ("ACCOUNT", "CREDITS"))
    if not pricing:
        print(_OFF)
