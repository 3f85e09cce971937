"""`genroutd doctor`."""

import argparse

from genroutd.cli.common.output import print_json, print_table
from genroutd.cli.router.node import PATIENCE, add_node_flags, ask
from genroutd.daemon.control.client import NotRunning
from genroutd.errors import GenroutdError, InputError


def add_doctor(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "ip", nargs="?", metavar="IP", help="also check the way to this name or address"
    )
    add_node_flags(parser)
    parser.set_defaults(handler=_doctor)


def _doctor(arguments: argparse.Namespace) -> int:
    try:
        findings = ask(arguments, "doctor", ip=arguments.ip, timeout=PATIENCE)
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
