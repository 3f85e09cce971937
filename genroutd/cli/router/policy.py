"""`genroutd policy` and `drain`."""

import argparse
import shlex
import sys
from collections.abc import Sequence
from typing import Any

from genroutd.cli.common.output import print_json, print_table, printable
from genroutd.cli.router.node import add_node_flags, ask
from genroutd.errors import InputError

CLEAR = "clear"


def add_policy(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "A change lasts until the next reload or restart; the config file takes the same keys. "
        "A neighbour is given by its name, its IPv6 address, or the interface to it."
    )
    add = parser.add_argument
    add("--transit", choices=("on", "off"), help="carry packets for other nodes, or refuse them")
    add("--transit-cost", type=int, metavar="COST", help="-9 to 500: attract or repel transit")
    add(
        "--pair",
        nargs=3,
        action="append",
        metavar=("X", "Y", "RULE"),
        help=f"transit between two neighbours: refuse, a cost from -9 to 500, or {CLEAR}",
    )
    add("--genes-produced", type=float, metavar="SHARE", help="0 to 10 times the usual genes")
    add("--genes-applied", type=float, metavar="SHARE", help="0 to 1 of the genes received")
    add(
        "--power-cost",
        nargs=2,
        action="append",
        metavar=("X", "COST"),
        help=f"the power cost of the link to a neighbour: 0 to 500, or {CLEAR}",
    )
    add("--battery", type=_level, metavar="PERCENT", help=f"the battery's level, or {CLEAR}")
    add("--backbone", choices=("off", "elect", "transit"), help="elect one; keep transit on it")
    add_node_flags(parser)
    parser.set_defaults(handler=_policy)


def add_drain(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--undo", action="store_true", help="carry transit as usual again")
    parser.add_argument(
        "--timeout",
        type=float,
        default=30.0,
        metavar="SECONDS",
        help="how long to wait for the last packet (default: 30)",
    )
    add_node_flags(parser)
    parser.set_defaults(handler=_drain)


def _level(text: str) -> float | str:
    if text.lower() == CLEAR:
        return CLEAR
    try:
        if 0 <= (percent := float(text.removesuffix("%"))) <= 100:
            return percent / 100
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r:.60} is not from 0 to 100, or {CLEAR}")


def _policy(arguments: argparse.Namespace) -> None:
    keys = ("transit_cost", "genes_produced", "genes_applied", "backbone")
    changes = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    if arguments.transit:
        changes["transit"] = arguments.transit == "on"
    for key, rules in (("pair_transit", arguments.pair), ("power_cost", arguments.power_cost)):
        if rules:
            changes[key] = _merged(ask(arguments, "policy")[key], rules)
    policy = ask(arguments, "policy", set=changes)
    if arguments.battery is not None:
        ask(arguments, "battery", level=None if arguments.battery == CLEAR else arguments.battery)
        policy = ask(arguments, "policy")
    for word in policy["unmatched"]:
        print(f"genroutd: warning: no neighbour is {printable(word)} at present", file=sys.stderr)
    if arguments.json:
        print_json(policy)
    else:
        del policy["unmatched"]
        toll, wait = policy.pop("next_battery_toll", None), policy.pop("next_battery_toll_in_s", 0)
        print_table(row for key, value in policy.items() for row in _rows(key, value))
        if toll is not None:
            print(f"The battery's toll becomes {toll} within {wait:.0f} s; see battery_interval.")


def _merged(old: list[str], new: Sequence[list[str]]) -> list[str]:
    """A new rule replaces the one for the same neighbours."""
    rules = {frozenset(shlex.split(rule)[:-1]): rule for rule in old}
    for *neighbours, value in new:
        replaced = rules.pop(frozenset(neighbours), None)
        if value.lower() != CLEAR:
            rules[frozenset(neighbours)] = shlex.join([*neighbours, value])
        elif replaced is None:
            raise InputError(f"there is no rule for {printable(' and '.join(neighbours))}")
    return list(rules.values())


def _rows(key: str, value: Any) -> list[tuple[str, object]]:
    if isinstance(value, list):
        lines = [" ".join(item) if isinstance(item, list) else item for item in value or [None]]
        return [("" if number else key, line) for number, line in enumerate(lines)]
    if isinstance(value, bool):
        return [(key, "yes" if value else "no")]
    return [(key, f"{value:.0%}" if key == "battery" and value is not None else value)]


def _drain(arguments: argparse.Namespace) -> None:
    patience = 10 + (arguments.timeout if 0 < arguments.timeout < 1e6 else 0)
    drain = ask(arguments, "drain", undo=arguments.undo, wait_s=arguments.timeout, timeout=patience)
    if arguments.json:
        print_json(drain)
    elif drain["draining"]:
        print(f"Drained in {drain['waited_s']:.1f} s. The daemon can be stopped.")
    else:
        print("This node carries transit as usual.")
