"""`genroutd doctor`."""

import argparse
from typing import Any

from genroutd.cli.common.output import print_json, print_table
from genroutd.cli.router.node import MAP_PATIENCE, PATIENCE, add_node_flags, ask
from genroutd.daemon.control.client import NotRunning
from genroutd.errors import GenroutdError, InputError


def add_doctor(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "ip", nargs="?", metavar="IP", help="also check the way to this name or address"
    )
    parser.add_argument("--mesh", action="store_true", help="ask every node; the worst comes first")
    add_node_flags(parser)
    parser.set_defaults(handler=_doctor)


def _findings(arguments: argparse.Namespace) -> Any:
    if not arguments.mesh:
        return ask(arguments, "doctor", ip=arguments.ip, timeout=PATIENCE)
    if arguments.ip is not None:
        raise InputError("--mesh looks at every node, and takes no IP")
    from genroutd.daemon.services.doctor.mesh import examine_mesh

    found = ask(arguments, "map", findings=True, timeout=MAP_PATIENCE)
    return [finding._asdict() for finding in examine_mesh(found)]


def _doctor(arguments: argparse.Namespace) -> int:
    try:
        findings = _findings(arguments)
    except InputError:
        raise
    except GenroutdError as error:
        findings = [{"level": "problem", "subject": "daemon", "text": str(error)}]
        if isinstance(error, NotRunning):
            from genroutd.daemon.services.doctor.guards import examine_left_guards

            findings += [finding._asdict() for finding in examine_left_guards(arguments.ip)]
    healthy = all(finding["level"] != "problem" for finding in findings)
    if arguments.json:
        print_json({"healthy": healthy, "findings": findings})
    else:
        print_table((row["level"], row["subject"], row["text"]) for row in findings)
    return 0 if healthy else 1
