"""Changes that the mesh carries by itself: rights, revocations and the authority's key."""

import argparse
import time
from typing import Any

from genroutd.cli.common.output import print_json, printable
from genroutd.cli.router.members.admitting import new_recovery_key
from genroutd.cli.router.members.folder import (
    catch_up_if_online,
    hand_over,
    new_passphrase,
    open_folder,
    publish,
)
from genroutd.cli.router.members.listing import describe
from genroutd.cli.router.members.terms import DAY_S, checked_name, last_day, with_terms
from genroutd.daemon.config.keys import fingerprint
from genroutd.daemon.members.authority_folder import AuthorityFolder
from genroutd.daemon.members.authority_secret import recovery_key
from genroutd.daemon.members.revocation_list import read_register
from genroutd.errors import InputError

NEW_PASSPHRASE = "GENROUTD_NEW_PASSPHRASE"
RENEWED_DAYS = 365


def _report(
    arguments: argparse.Namespace, folder: AuthorityFolder, done: str, values: dict[str, Any]
) -> None:
    after = publish(arguments, folder)
    if arguments.json:
        print_json(values | {"spreading": not arguments.offline})
    else:
        print(printable(f"{done} {after}"))


def set_terms(arguments: argparse.Namespace) -> None:
    with open_folder(arguments) as folder:
        catch_up_if_online(arguments, folder)
        member = folder.require(arguments.name)
        if folder.is_revoked(member):
            raise InputError(f"{member.name!r:.80} has been revoked; invite it anew")
        if not member.key:
            advice = "ask a daemon that has seen it, by --socket, or revoke it and invite it anew"
            raise InputError(f"{member.name!r:.80} is not known to have joined; {advice}")
        name = member.name if arguments.new_name is None else checked_name(arguments.new_name)
        changed = with_terms(member._replace(name=name), arguments, folder.prefix)
        if changed.node != member.node:
            raise InputError("--ip: a member keeps its address; revoke it, and invite it anew")
        if is_new := changed.terms != member.terms:
            folder.change([changed])
    done = f"Changed {name}." if is_new else f"{name} has all that already."
    _report(arguments, folder, done, describe(changed, folder.prefix))


def renew(arguments: argparse.Namespace) -> None:
    today = int(time.time()) // DAY_S
    end = (today + RENEWED_DAYS + 1) * DAY_S - 1
    end = end if arguments.expires is None else last_day(arguments.expires)
    if arguments.within < 0:
        raise InputError("--within: must not be negative")
    with open_folder(arguments) as folder:
        catch_up_if_online(arguments, folder)
        soon = min((today + arguments.within + 1) * DAY_S, end or 2**63)
        ending = [m for m in folder.members if 0 < m.expires < soon and not folder.is_revoked(m)]
        # One that has expired may have been left to, so only `set` brings it back.
        due = [m for m in ending if m.key and (arguments.expired or m.expires >= time.time())]
        if due:
            folder.change(member._replace(expires=end) for member in due)
    names, left = [m.name for m in due], [m.name for m in ending if m not in due]
    done = f"Renewed {', '.join(names)}." if names else "None is due."
    if left:
        done += f" Not renewed, as expired (see --expired) or not joined: {', '.join(left)}."
    _report(arguments, folder, done, {"renewed": names, "not_renewed": left})


def revoke(arguments: argparse.Namespace) -> None:
    with open_folder(arguments) as folder:
        folder.revoke(member := folder.require(arguments.name))
    _report(arguments, folder, f"Revoked {member.name}.", {"revoked": member.name})


def rotate(arguments: argparse.Namespace) -> None:
    with open_folder(arguments) as folder:
        catch_up_if_online(arguments, folder)
        if arguments.recovery_key and folder.has_recovery_key:
            raise InputError(f"{folder.directory}: has a recovery key already; `recover` uses it")
        folder.rotate(new_recovery_key(arguments))
    _report_key(arguments, folder)


def recover(arguments: argparse.Namespace) -> None:
    """It learns nothing from the daemon, since a thief may have signed that."""
    with open_folder(arguments) as folder:
        folder.rotate(recovery_key(arguments.file), recovers=True)
    _report_key(arguments, folder)


def _report_key(arguments: argparse.Namespace, folder: AuthorityFolder) -> None:
    key, kept = fingerprint(folder.public), sum(not folder.is_revoked(m) for m in folder.members)
    done = f"The authority has the new key {key}, and keeps {kept} members. Back it up again."
    _report(arguments, folder, done, {"authority": key, "members": kept})


def passphrase(arguments: argparse.Namespace) -> None:
    with open_folder(arguments) as folder:
        file = arguments.new_passphrase_file
        folder.set_passphrase(
            str if arguments.remove else lambda: new_passphrase(file, NEW_PASSPHRASE)
        )
    print("It has no passphrase." if arguments.remove else "It is locked. Older backups are not.")


def spread(arguments: argparse.Namespace) -> None:
    known = hand_over(arguments, read_register(arguments.file).everything())
    if arguments.json:
        print_json({"revocations": known})
    else:
        print(f"The news is spreading. Revocations that the daemon has: {known}.")
