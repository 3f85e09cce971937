"""`genroutd unguard`."""

import argparse
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from genroutd.cli.common.output import print_json
from genroutd.cli.router.node import add_node_flags, ask
from genroutd.core.base.prefixes import Prefix, parse_prefix
from genroutd.daemon.control.client import NotRunning
from genroutd.errors import GenroutdError, InputError


def add_unguard(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("prefixes", nargs="*", metavar="PREFIX", help="lift only these guards")
    add(
        "--state-dir",
        type=Path,
        default=Path("/var/lib/genroutd"),
        metavar="DIR",
        help="where a daemon that is not running remembers them (default: /var/lib/genroutd)",
    )
    add_node_flags(parser)
    parser.set_defaults(handler=_unguard)


def _unguard(arguments: argparse.Namespace) -> None:
    try:
        chosen = set(map(parse_prefix, arguments.prefixes))
    except ValueError as error:
        raise InputError(str(error)) from None
    try:
        lifted, running = ask(arguments, "unguard", prefixes=list(map(str, chosen))), True
    except NotRunning:
        lifted, running = list(map(str, _lift(chosen, arguments.state_dir))), False
    if arguments.json:
        print_json({"lifted": lifted})
    else:
        print(f"Lifted: {', '.join(lifted) or 'none'}.")
        if running:
            print("The running daemon keeps the guards of what it routes into the mesh.")
    if left := sorted(set(map(str, chosen)).difference(lifted)):
        raise GenroutdError(f"{', '.join(left)}: no such guard is at work; see `genroutd doctor`")


def _lift(chosen: set[Prefix], state_dir: Path) -> list[Prefix]:
    """With no prefix chosen, remove all that a daemon leaves in the kernel."""
    from genroutd.daemon.linux.guard_routes import read_guard_routes
    from genroutd.daemon.linux.instance import Instance
    from genroutd.daemon.linux.netlink import Netlink
    from genroutd.daemon.linux.nftables import Nftables
    from genroutd.daemon.linux.rules import set_rules
    from genroutd.daemon.services.access_table import table_name
    from genroutd.daemon.services.host import guard_file
    from genroutd.daemon.state import State

    with ExitStack() as stack:
        # Its lock shows that no daemon runs, and keeps one from starting meanwhile.
        state = stack.enter_context(closing(State(state_dir))) if state_dir.exists() else None
        netlink = stack.enter_context(closing(Netlink()))
        instance = state.read_instance() if state else Instance()
        protocol = instance.guard_protocol
        routes = [r for r in read_guard_routes(protocol) if r.prefix in chosen or not chosen]
        try:
            for route in routes:
                route.set(netlink, protocol, False)
            if not chosen:
                set_rules(protocol, [])
        except PermissionError:
            raise GenroutdError("lifting a guard needs CAP_NET_ADMIN; try sudo") from None
        guards = (route for route in routes if route.table != instance.outside_table)
        lifted = {route.prefix for route in guards if not route.interface}
        for table in () if chosen else (instance.firewall_table, table_name(instance)):
            with suppress(OSError), closing(Nftables(table)) as kernel:
                kernel.write(None)
        if state:
            lifted.update(guard_file.forget(state, chosen))
    return sorted(lifted)
