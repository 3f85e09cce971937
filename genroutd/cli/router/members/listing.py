"""Showing the members, and who of them is online."""

import argparse
import ipaddress
import time
from typing import Any

from genroutd.cli.common.output import print_json, print_table
from genroutd.cli.router.members.folder import catch_up, open_folder
from genroutd.cli.router.node import PATIENCE, ask, words
from genroutd.core.base.prefixes import parse_prefix
from genroutd.core.members.certificate import Certificate
from genroutd.daemon.config.keys import fingerprint
from genroutd.daemon.members import member_file
from genroutd.daemon.members.authority_folder import AuthorityFolder
from genroutd.daemon.reports.member import describe_member
from genroutd.errors import InputError

_AT_ONCE = 128


def describe(member: Certificate, prefix: str, state: str | None = None) -> dict[str, Any]:
    """Only the authority's folder knows the `state`."""
    ip = ipaddress.IPv6Address(member.packed_ip(parse_prefix(prefix)))
    known = {"state": state} if state else {}
    return {"name": member.name, "ip": str(ip)} | known | describe_member(member)


def _state(member: Certificate, folder: AuthorityFolder) -> str:
    if folder.is_revoked(member):
        return "revoked"
    if not member.key:
        return "used twice" if folder.register.is_disputed(member.invitation) else "invited"
    return "expired" if member.has_expired(time.time()) else "member"


def list_members(arguments: argparse.Namespace) -> None:
    asks = arguments.online or arguments.socket
    with open_folder(arguments) as folder:
        if asks:
            catch_up(arguments, folder)
        members = folder.in_force(time.time())
        rows = [describe(one, folder.prefix, _state(one, folder)) for one in members]
    keys = ["name", "state", "ip", "ipv4", "groups", "expires"]
    if asks:
        _call_roll(arguments, rows)
        keys += "online", "version"
    if arguments.json:
        print_json(rows)
    elif rows:
        table = ([words(row[key]) or "-" for key in keys] for row in rows)
        print_table(table, [key.upper() for key in keys])
        if not asks and any(row["state"] == "invited" for row in rows):
            print("With --online or --socket, a daemon says who has joined.")
    else:
        print("No members yet. `genroutd members invite` makes one.")


def _call_roll(arguments: argparse.Namespace, rows: list[dict[str, Any]]) -> None:
    called = [row["ip"] for row in rows if row["state"] in ("member", "invited")]
    versions: dict[str, str | None] = {}
    for part in (called[at : at + _AT_ONCE] for at in range(0, len(called), _AT_ONCE)):
        answers = ask(arguments, "roll_call", ips=part, timeout=PATIENCE)
        versions |= dict(zip(part, answers, strict=True))
    for row in rows:
        version = versions.get(row["ip"]) if row["state"] != "revoked" else None
        row |= {"online": bool(version), "version": version}


def show(arguments: argparse.Namespace) -> None:
    if arguments.name is not None:
        with open_folder(arguments) as folder:
            handle = folder.require(arguments.name).handle
        member = next(one for one in folder.in_force(time.time()) if one.handle == handle)
        shown, authority = (
            describe(member, folder.prefix, _state(member, folder)),
            folder.public,
        )
    elif arguments.dir.is_dir():
        raise InputError(f"{arguments.dir}: is a folder, so give a NAME too")
    else:
        file = member_file.read_member_file(arguments.dir)
        member, authority = file.certificate, file.membership.authority
        shown = describe(member, file.prefix)
    public = member.key + member.signing_key
    shown |= {"authority": fingerprint(authority), "public_key": public.hex()}
    if arguments.json:
        print_json(shown)
    else:
        print_table((key, words(value)) for key, value in shown.items() if value)
