"""Making an authority, and new members."""

import argparse
import random
import secrets
import sys
import time

from genroutd.cli.common.output import print_json, printable
from genroutd.cli.router.members.folder import PASSPHRASE, new_passphrase, open_folder
from genroutd.cli.router.members.listing import describe
from genroutd.cli.router.members.terms import DAY_S, checked_name, with_terms
from genroutd.core.base.identity import new_id
from genroutd.core.base.settings import Settings
from genroutd.core.members.authority import Authority, MemberKeys
from genroutd.core.members.certificate import KEY_SIZE, Certificate
from genroutd.daemon.config.options import load_config
from genroutd.daemon.members import member_file
from genroutd.daemon.members.authority_folder import AuthorityFolder
from genroutd.daemon.members.authority_secret import recovery_key
from genroutd.daemon.members.documents import from_hex
from genroutd.daemon.members.invitation import MAX_HUBS
from genroutd.errors import InputError
from genroutd.units import split_quantity

LONGEST_DAYS = 90
_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": DAY_S}


def init(arguments: argparse.Namespace) -> None:
    prefix, file = Settings(prefix=arguments.prefix).prefix, arguments.passphrase_file
    passphrase = new_passphrase(file, PASSPHRASE) if arguments.passphrase or file else ""
    recovery = new_recovery_key(arguments)
    is_new = AuthorityFolder.create(
        arguments.dir, prefix, passphrase, recovery.public if recovery else b""
    )
    folder = printable(arguments.dir)
    done = f"Made {folder}" if is_new else f"{folder} is made already, and has no member yet"
    print(f"{done}. Keep it secret, and back it up: it alone can add and expel members.")
    if recovery:
        print(f"Move {printable(arguments.recovery_key)} to another place. It wins over a thief.")
    print(f"Next, for each node: genroutd members invite {folder} NAME")


def new_recovery_key(arguments: argparse.Namespace) -> Authority | None:
    path = arguments.recovery_key
    if path and path.resolve().is_relative_to(arguments.dir.resolve()):
        raise InputError(f"{path}: a thief of the folder would have it too; keep it outside")
    return recovery_key(path, create=True) if path else None


def invite(arguments: argparse.Namespace) -> None:
    number, unit = split_quantity(arguments.valid_for)
    if not 1 <= (seconds := number * _UNITS.get(unit, 0)) <= LONGEST_DAYS * DAY_S:
        raise InputError(f"--valid-for: must be as 30m, 12h or 7d, up to {LONGEST_DAYS}d")
    hubs = load_config(None, {"peers": arguments.peers}).peers
    if len(hubs) > MAX_HUBS:
        raise InputError(f"--peer: an invitation holds at most {MAX_HUBS} hubs")
    with open_folder(arguments) as folder:
        base = Certificate(b"", b"", new_id(random.SystemRandom()), checked_name(arguments.name))
        terms = with_terms(base, arguments, folder.prefix)
        invitation = folder.invite(terms, int(time.time() + seconds), hubs)
    if arguments.json:
        print_json(describe(invitation.certificate, folder.prefix) | {"line": invitation.line()})
        return
    print(invitation.line())
    if sys.stderr.isatty():
        text = f"It is secret, and works once, within {arguments.valid_for}. On that node, as root:"
        print(f"{text}\n  genroutd join LINE IFACE", file=sys.stderr)


def add(arguments: argparse.Namespace) -> None:
    secret = b"" if arguments.public_key is not None else secrets.token_bytes(KEY_SIZE)
    keys = MemberKeys(secret).public if secret else _public_key(arguments.public_key)
    with open_folder(arguments) as folder:
        name = checked_name(arguments.name)
        # The same command again, perhaps after a kill, finds its work done.
        written = folder.handed_out(arguments.file)
        if written and written.membership.secret and secret:
            keys = written.certificate.key, written.certificate.signing_key
        before = next((member for member in folder.members if member.key == keys[0]), None)
        base = before or Certificate(*keys, new_id(random.SystemRandom()), name)
        certificate = with_terms(base._replace(name=name, join_by=0), arguments, folder.prefix)
        is_new = not written or written.certificate.terms != certificate.terms
        if is_new:
            folder.add(certificate, secret, arguments.file)
    described = describe(certificate, folder.prefix)
    if arguments.json:
        print_json(described)
        return
    file, ip = printable(arguments.file), described["ip"]
    done = f"Wrote {file}" if is_new else f"{file} is written already"
    print(f"{done} for {printable(name)}, at {ip}. Move it to that node, and keep it secret.")
    own_key = "" if secret else " --member-key-file KEY"
    print(f"There: genroutd run IFACE --member-file {file}{own_key}")
    if before and is_new:
        print("Its earlier certificate ends once any member hears of this one.")


def _public_key(text: str) -> tuple[bytes, bytes]:
    both = from_hex(text)
    if len(both) != 2 * KEY_SIZE:
        advice = "`genroutd members key` prints it"
        raise InputError(f"--public-key: must be {4 * KEY_SIZE} hex digits; {advice}")
    return both[:KEY_SIZE], both[KEY_SIZE:]


def key(arguments: argparse.Namespace) -> None:
    if not arguments.file.exists():
        member_file.create_secret(arguments.file)
    public = b"".join(MemberKeys(member_file.read_secret(arguments.file)).public).hex()
    if arguments.json:
        print_json({"public_key": public})
    else:
        print(public)
