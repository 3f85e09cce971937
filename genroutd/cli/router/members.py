"""`genroutd members`: the authority of a private mesh."""

import argparse
import datetime
import ipaddress
import random
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from genroutd.cli.common.output import add_json_flag, print_json, print_table, printable
from genroutd.cli.router.node import add_node_flags, ask, words
from genroutd.core.base.identity import is_valid_id, new_id
from genroutd.core.base.prefixes import parse_prefix
from genroutd.core.base.settings import SettingError, Settings
from genroutd.core.members.authority import MemberKeys
from genroutd.core.members.certificate import KEY_SIZE, MAX_GRANTS, Certificate
from genroutd.daemon.config.keys import fingerprint
from genroutd.daemon.config.options import load_config
from genroutd.daemon.members import member_file
from genroutd.daemon.members.authority_folder import REVOCATIONS, AuthorityFolder
from genroutd.daemon.members.documents import from_hex
from genroutd.daemon.members.revocation_list import read_revocations
from genroutd.daemon.reports.member import describe_member
from genroutd.daemon.services.destination import parse_destination
from genroutd.errors import GenroutdError, InputError

_A_REQUEST = 512  # Revocations, within the control socket's limit.
_DAY_S = 86_400


def add_members(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def action(
        name: str, handler: Callable[[argparse.Namespace], None], summary: str, *positional: str
    ) -> argparse.ArgumentParser:
        meanings = {
            "DIR": "the authority's folder",
            "NAME": "the member's name, by which others find it",
            "FILE": "the file to write",
        }
        one = actions.add_parser(name, help=summary, description=summary)
        for word in positional:
            kind = str if word == "NAME" else Path
            one.add_argument(word.lower(), type=kind, metavar=word, help=meanings[word])
        one.set_defaults(handler=handler)
        return one

    init = action("init", _init, "make a private mesh's authority in a new folder", "DIR")
    init.add_argument(
        "--prefix", default=Settings().prefix, help="the mesh's /64, if not the usual"
    )

    new = action("add", _add, "write all that a new node needs into a file", "DIR", "NAME", "FILE")
    add = new.add_argument
    add("--ip", metavar="ADDRESS", help="the IPv6 address that an existing node has, to keep it")
    add("--ipv4", metavar="ADDRESS/LENGTH", help="its address in the nodes' IPv4 network")
    add("--announce", action="append", metavar="PREFIX", help="let it announce within this")
    add("--anycast", action="append", metavar="ADDRESS", help="let it serve this anycast address")
    add("--expires", metavar="YYYY-MM-DD", help="its last day, in UTC (default: never)")
    add("--public-key", metavar="HEX", help="sign a key that the node has made, or renew a member")
    add_json_flag(new)

    key = action("key", _key, "make a node's own key, unless FILE has one; print its public half")
    key.add_argument("file", type=Path, metavar="FILE", help="the key file, or a member file")
    add_json_flag(key)
    add_json_flag(action("list", _list, "list the members", "DIR"))
    show = action("show", _show, "show a member's certificate")
    show.add_argument(
        "dir", type=Path, metavar="DIR", help="the authority's folder, or a member file"
    )
    show.add_argument("name", nargs="?", metavar="NAME", help="the member, in a folder")
    add_json_flag(show)

    revoke = action(
        "revoke", _revoke, "expel a member, and tell a daemon to spread it", "DIR", "NAME"
    )
    revoke.add_argument("--offline", action="store_true", help="only record it, for `spread`")
    add_node_flags(revoke)
    spread = action("spread", _spread, "hand a list of revocations to a daemon")
    spread.add_argument("file", type=Path, metavar="FILE", help=f"the authority's {REVOCATIONS}")
    add_node_flags(spread)


def _init(arguments: argparse.Namespace) -> None:
    is_new = AuthorityFolder.create(arguments.dir, Settings(prefix=arguments.prefix).prefix)
    folder = printable(arguments.dir)
    done = f"Made {folder}" if is_new else f"{folder} is made already, and has no member yet"
    print(f"{done}. Keep it secret, and back it up: it alone can add and expel members.")
    print(f"Next, for each node: genroutd members add {folder} NAME FILE")


def _add(arguments: argparse.Namespace) -> None:
    secret = b"" if arguments.public_key is not None else secrets.token_bytes(KEY_SIZE)
    keys = MemberKeys(secret).public if secret else _public_key(arguments.public_key)
    with AuthorityFolder.open(arguments.dir) as folder:
        name = _name(arguments.name)
        # The same command again, perhaps after a kill, finds its work done.
        written = folder.handed_out(arguments.file)
        if written and written.membership.secret and secret:
            keys = written.certificate.key, written.certificate.signing_key
        before = next((member for member in folder.members if member.key == keys[0]), None)
        base = before or Certificate(*keys, new_id(random.SystemRandom()), name)
        certificate = _changed(base._replace(name=name), arguments, folder.prefix)
        is_new = not written or written.certificate != certificate
        if is_new:
            folder.add(certificate, secret, arguments.file)
    described = _describe(certificate, folder.prefix)
    if arguments.json:
        print_json(described)
        return
    file, ip = printable(arguments.file), described["ip"]
    done = f"Wrote {file}" if is_new else f"{file} is written already"
    print(f"{done} for {printable(name)}, at {ip}. Move it to that node, and keep it secret.")
    own_key = "" if secret else " --member-key-file KEY"
    print(f"There: genroutd run IFACE --member-file {file}{own_key}")
    if before and is_new:
        print("Its earlier certificate holds too, until that expires or the member is revoked.")


def _name(text: str) -> str:
    name = load_config(None, {"name": text}).name
    try:
        if isinstance(parse_destination(name), str):
            return name
    except InputError:
        pass
    raise InputError(f"{text!r:.80} cannot be a name, since it is empty or looks like an address")


def _public_key(text: str) -> tuple[bytes, bytes]:
    both = from_hex(text)
    if len(both) != 2 * KEY_SIZE:
        advice = "`genroutd members key` prints it"
        raise InputError(f"--public-key: must be {4 * KEY_SIZE} hex digits; {advice}")
    return both[:KEY_SIZE], both[KEY_SIZE:]


def _changed(certificate: Certificate, arguments: argparse.Namespace, prefix: str) -> Certificate:
    """What a renewal does not give stays as it was."""
    given = {key: v for key in ("ipv4", "announce", "anycast") if (v := getattr(arguments, key))}
    try:
        settings = Settings(prefix=prefix).updated(given)
    except SettingError as error:
        raise InputError(f"--{error}") from None
    changed = certificate.granting(settings)._replace(
        node=certificate.node if arguments.ip is None else _identity(arguments.ip, prefix),
        expires=certificate.expires if arguments.expires is None else _date(arguments.expires),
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


def _date(text: str) -> int:
    if text.strip().lower() == "never":
        return 0
    try:
        day = datetime.date.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"--expires: {text!r:.60} is neither YYYY-MM-DD nor never") from None
    end = ((day - datetime.date(1970, 1, 1)).days + 1) * _DAY_S - 1
    if end < time.time():
        raise InputError(f"--expires: {day} has passed")
    return end


def _key(arguments: argparse.Namespace) -> None:
    if not arguments.file.exists():
        member_file.create_secret(arguments.file)
    public = b"".join(MemberKeys(member_file.read_secret(arguments.file)).public).hex()
    if arguments.json:
        print_json({"public_key": public})
    else:
        print(public)


def _describe(member: Certificate, prefix: str, revoked: bool | None = None) -> dict[str, Any]:
    """Only the authority's folder knows whether it is `revoked`."""
    ip = ipaddress.IPv6Address(member.packed_ip(parse_prefix(prefix)))
    state = "expired" if member.has_expired(time.time()) else "member"
    known = {} if revoked is None else {"state": "revoked" if revoked else state}
    return {"name": member.name, "ip": str(ip)} | known | describe_member(member)


def _list(arguments: argparse.Namespace) -> None:
    with AuthorityFolder.open(arguments.dir) as folder:
        members = folder.in_force(time.time())
        rows = [_describe(one, folder.prefix, folder.is_revoked(one)) for one in members]
    if arguments.json:
        print_json(rows)
    elif rows:
        keys = "name", "state", "ip", "ipv4", "expires"
        print_table(([words(row[key]) for key in keys] for row in rows), [k.upper() for k in keys])
    else:
        print("No members yet. `genroutd members add` makes one.")


def _show(arguments: argparse.Namespace) -> None:
    if arguments.name is not None:
        with AuthorityFolder.open(arguments.dir) as folder:
            key = folder.require(arguments.name).key
        member = next(one for one in folder.in_force(time.time()) if one.key == key)
        shown, authority = (
            _describe(member, folder.prefix, folder.is_revoked(member)),
            folder.public,
        )
    elif arguments.dir.is_dir():
        raise InputError(f"{arguments.dir}: is a folder, so give a NAME too")
    else:
        file = member_file.read_member_file(arguments.dir)
        member, authority = file.certificate, file.membership.authority
        shown = _describe(member, file.prefix)
    public = member.key + member.signing_key
    shown |= {"authority": fingerprint(authority), "public_key": public.hex()}
    if arguments.json:
        print_json(shown)
    else:
        print_table((key, words(value)) for key, value in shown.items() if value)


def _revoke(arguments: argparse.Namespace) -> None:
    with AuthorityFolder.open(arguments.dir) as folder:
        member = folder.require(arguments.name)
        folder.revoke(member)
    later = f"run `genroutd members spread` on any member, with {folder.directory / REVOCATIONS}"
    if not arguments.offline:
        try:
            _hand_over(arguments, folder.revocations)
        except GenroutdError as error:
            raise GenroutdError(f"{error}. It is recorded: try again, or {later}") from None
    if arguments.json:
        print_json({"revoked": member.name, "spreading": not arguments.offline})
    else:
        after = f"To tell the mesh, {later}." if arguments.offline else "The news is spreading."
        print(printable(f"Revoked {member.name}. {after}"))


def _spread(arguments: argparse.Namespace) -> None:
    known = _hand_over(arguments, read_revocations(arguments.file))
    if arguments.json:
        print_json({"revocations": known})
    else:
        print(f"The news is spreading. Revocations that the daemon has: {known}.")


def _hand_over(arguments: argparse.Namespace, statements: list[bytes]) -> int:
    known = 0
    for start in range(0, len(statements) or 1, _A_REQUEST):
        part = [statement.hex() for statement in statements[start : start + _A_REQUEST]]
        known = ask(arguments, "revoke", statements=part)["revocations"]
    return known
