"""`genroutd members`: its actions and their flags."""

import argparse
from collections.abc import Callable
from pathlib import Path

from genroutd.cli.common.output import add_json_flag
from genroutd.cli.router.members import admitting, changing, listing
from genroutd.cli.router.members.folder import PASSPHRASE
from genroutd.cli.router.members.terms import REMOVALS, add_terms
from genroutd.cli.router.node import add_node_flags
from genroutd.core.base.settings import Settings
from genroutd.daemon.members.authority_folder import REVOCATIONS

Handler = Callable[[argparse.Namespace], None]
_MEANINGS = {
    "DIR": "the authority's folder",
    "NAME": "the member's name, by which others find it",
    "FILE": "the file to write",
}


def add_members(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def action(
        name: str, handler: Handler, summary: str, *positional: str, signs: bool = True
    ) -> argparse.ArgumentParser:
        one = actions.add_parser(name, help=summary, description=summary)
        for word in positional:
            kind = str if word == "NAME" else Path
            one.add_argument(word.lower(), type=kind, metavar=word, help=_MEANINGS[word])
        one.set_defaults(handler=handler, passphrase_file=None)
        if signs:
            meaning = f"holds the passphrase; else ${PASSPHRASE}, or it is asked for"
            one.add_argument("--passphrase-file", type=Path, metavar="FILE", help=meaning)
        return one

    def change(name: str, handler: Handler, summary: str, *words: str) -> argparse.ArgumentParser:
        one = action(name, handler, summary, *words)
        one.add_argument("--offline", action="store_true", help="only record it, for `spread`")
        add_node_flags(one)
        return one

    init = action("init", admitting.init, "make a private mesh's authority in a new folder", "DIR")
    init.add_argument(
        "--prefix", default=Settings().prefix, help="the mesh's /64, if not the usual"
    )
    init.add_argument("--passphrase", action="store_true", help="lock its secret by a passphrase")

    invite = action(
        "invite", admitting.invite, "print a line by which one node joins", "DIR", "NAME"
    )
    add_terms(invite)
    add = invite.add_argument
    add(
        "--peer",
        "--hub",
        dest="peers",
        action="append",
        default=[],
        metavar="HOST[:PORT]",
        help="a hub to dial",
    )
    add("--valid-for", default="7d", metavar="TIME", help="to join within (default: 7d)")
    add_json_flag(invite)

    new = action("add", admitting.add, "write a new node's file instead", "DIR", "NAME", "FILE")
    add_terms(new)
    new.add_argument("--public-key", metavar="HEX", help="sign a key that the node has made")
    add_json_flag(new)

    summary = "make a node's own key, unless FILE has one; print its public half"
    key = action("key", admitting.key, summary, signs=False)
    key.add_argument("file", type=Path, metavar="FILE", help="the key file, or a member file")
    add_json_flag(key)

    listed = action("list", listing.list_members, "list the members", "DIR", signs=False)
    listed.add_argument("--online", action="store_true", help="ask who is, as --socket does too")
    add_node_flags(listed)
    show = action("show", listing.show, "show a member's certificate", signs=False)
    show.add_argument("dir", type=Path, metavar="DIR", help="the folder, or a member file")
    show.add_argument("name", nargs="?", metavar="NAME", help="the member, in a folder")
    add_json_flag(show)

    terms = change("set", changing.set_terms, "change what a member has", "DIR", "NAME")
    add_terms(terms)
    terms.add_argument("--name", dest="new_name", metavar="NAME", help="give it another name")
    for flag in REMOVALS:
        terms.add_argument(f"--no-{flag}", action="store_true", help=f"take each --{flag} away")

    add = change("renew", changing.renew, "renew all that are about to expire", "DIR").add_argument
    add("--within", type=int, default=30, metavar="DAYS", help="how soon (default: 30)")
    add("--expires", metavar="YYYY-MM-DD", help="their new last day (default: in a year)")
    add("--expired", action="store_true", help="also those that have expired")

    change("revoke", changing.revoke, "expel a member, or withdraw an invitation", "DIR", "NAME")
    rotate = change("rotate", changing.rotate, "give the authority a new key", "DIR")
    for one in init, rotate:
        meaning = "write a recovery key there, which wins over a thief"
        one.add_argument("--recovery-key", type=Path, metavar="FILE", help=meaning)
    recover = change("recover", changing.recover, "take the mesh back from a thief", "DIR")
    recover.add_argument("file", type=Path, metavar="FILE", help="the recovery key")

    add = action(
        "passphrase", changing.passphrase, "set or change the passphrase", "DIR"
    ).add_argument
    meaning = f"holds the new one; else ${changing.NEW_PASSPHRASE}, or it is asked for"
    add("--new-passphrase-file", type=Path, metavar="FILE", help=meaning)
    add("--remove", action="store_true", help="have none")

    spread = action("spread", changing.spread, "hand recorded changes to a daemon", signs=False)
    spread.add_argument("file", type=Path, metavar="FILE", help=f"the authority's {REVOCATIONS}")
    add_node_flags(spread)
