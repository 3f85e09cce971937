"""The flags that say what a member is given."""

import argparse
import datetime
import ipaddress
import time

from genroutd.core.base.access_rules import is_group
from genroutd.core.base.identity import is_valid_id
from genroutd.core.base.settings import SettingError, Settings
from genroutd.core.members.certificate import MAX_GRANTS, MAX_GROUPS, Certificate
from genroutd.daemon.config.options import load_config
from genroutd.daemon.services.destination import parse_destination
from genroutd.errors import InputError

DAY_S = 86_400
# The flags that take something away, with the field that each empties.
REMOVALS = {"ipv4": "ipv4", "announce": "prefixes", "anycast": "anycast", "group": "groups"}


def add_terms(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--ip", metavar="ADDRESS", help="the IPv6 address that an existing node has, to keep it")
    add("--ipv4", metavar="ADDRESS/LENGTH", help="its address in the nodes' IPv4 network")
    add("--announce", action="append", metavar="PREFIX", help="let it announce within this")
    add("--anycast", action="append", metavar="ADDRESS", help="let it serve this anycast address")
    add("--group", action="append", metavar="GROUP", help="put it in this group; may be repeated")
    add("--expires", metavar="YYYY-MM-DD", help="its last day, in UTC, or never (the default)")


def checked_name(text: str) -> str:
    name = load_config(None, {"name": text}).name
    try:
        if isinstance(parse_destination(name), str):
            return name
    except InputError:
        pass
    raise InputError(f"{text!r:.80} cannot be a name, since it is empty or looks like an address")


def with_terms(certificate: Certificate, arguments: argparse.Namespace, prefix: str) -> Certificate:
    """What the flags do not give stays as it was."""
    given = {key: v for key in ("ipv4", "announce", "anycast") if (v := getattr(arguments, key))}
    try:
        settings = Settings(prefix=prefix).updated(given)
    except SettingError as error:
        raise InputError(f"--{error}") from None
    for flag, field in REMOVALS.items():
        if getattr(arguments, f"no_{flag}", False):
            if getattr(arguments, flag):
                raise InputError(f"--{flag} replaces what it has, so leave --no-{flag} out")
            certificate = certificate._replace(**{field: Certificate._field_defaults[field]})
    changed = certificate.granting(settings)._replace(
        groups=_groups(arguments.group) if arguments.group else certificate.groups,
        node=certificate.node if arguments.ip is None else _identity(arguments.ip, prefix),
        expires=certificate.expires if arguments.expires is None else last_day(arguments.expires),
    )
    if len(changed.prefixes) + len(changed.anycast) > MAX_GRANTS:
        advice = "a prefix allows all that lie within it"
        raise InputError(f"a member has at most {MAX_GRANTS} prefixes and addresses; {advice}")
    return changed


def _identity(text: str, prefix: str) -> int:
    try:
        address = ipaddress.IPv6Address(text.strip())
    except ValueError:
        raise InputError(f"--ip: {text!r:.60} is not an IPv6 address") from None
    node_id = int.from_bytes(address.packed[8:])
    if address not in ipaddress.IPv6Network(prefix) or not is_valid_id(node_id):
        raise InputError(f"--ip: {address} is no node's address in {prefix}")
    return node_id


def last_day(text: str) -> int:
    if text.strip().lower() == "never":
        return 0
    try:
        day = datetime.date.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"--expires: {text!r:.60} is neither YYYY-MM-DD nor never") from None
    end = ((day - datetime.date(1970, 1, 1)).days + 1) * DAY_S - 1
    if end < time.time():
        raise InputError(f"--expires: {day} has passed")
    return end


def _groups(given: list[str]) -> tuple[str, ...]:
    groups = tuple(dict.fromkeys(text.strip().lower() for text in given))
    for group in groups:
        if not is_group(group):
            raise InputError(f"--group: {group!r:.60} is not 1 to 32 letters, digits, _ . or -")
    if len(groups) > MAX_GROUPS:
        raise InputError(f"a member is in at most {MAX_GROUPS} groups")
    return groups
