"""Opening the authority's folder, and exchanging statements with a daemon."""

import argparse
import contextlib
import getpass
import itertools
import os
import sys
from pathlib import Path

from genroutd.cli.router.node import ask
from genroutd.daemon.members.authority_folder import REVOCATIONS, AuthorityFolder
from genroutd.errors import GenroutdError, InputError
from genroutd.textfile import read_text

PASSPHRASE = "GENROUTD_PASSPHRASE"
_MAX_PASSPHRASE = 4096
_A_REQUEST = 100_000  # Bytes of statements, within the control socket's limit.
_PATIENCE = 60


def open_folder(
    arguments: argparse.Namespace,
) -> contextlib.AbstractContextManager[AuthorityFolder]:
    def passphrase() -> str:
        return _given(arguments.passphrase_file, PASSPHRASE) or _typed("Passphrase: ", PASSPHRASE)

    return AuthorityFolder.open(arguments.dir, passphrase)


def new_passphrase(file: Path | None, variable: str) -> str:
    if given := _given(file, variable):
        return given
    typed = _typed("New passphrase: ", variable)
    if not typed or typed != _typed("Again: ", variable):
        raise InputError("the passphrases are empty or differ, so nothing is changed")
    return typed


def _given(file: Path | None, variable: str) -> str:
    if file and not (text := read_text(file, _MAX_PASSPHRASE).strip("\r\n")):
        raise InputError(f"{file}: is empty")
    return text if file else os.environ.get(variable, "")


def _typed(prompt: str, variable: str) -> str:
    if not sys.stdin.isatty():
        raise InputError(f"a passphrase is needed: type it at a terminal, or set {variable}")
    try:
        return getpass.getpass(prompt)
    except EOFError:
        raise InputError("no passphrase was given") from None


def catch_up(arguments: argparse.Namespace, folder: AuthorityFolder) -> None:
    """Learn from the daemon who has joined. One that is not there is reported later."""
    statements: list[bytes] = []
    while (answer := ask(arguments, "statements", start=len(statements)))["statements"]:
        statements += map(bytes.fromhex, answer["statements"])
    if bytes.fromhex(answer["authority"]) not in folder.keys:
        raise ForeignError(
            "that daemon is a member of another mesh, or follows a key that this folder never had."
            " If the folder is an old copy, use the newer; if a thief has rotated, use `recover`"
        )
    folder.learn(statements)


class ForeignError(GenroutdError):
    pass


def catch_up_if_online(arguments: argparse.Namespace, folder: AuthorityFolder) -> None:
    """A daemon that cannot be reached is reported when the news is handed over."""
    try:
        if not arguments.offline:
            catch_up(arguments, folder)
    except ForeignError:
        raise
    except GenroutdError:
        return


def publish(arguments: argparse.Namespace, folder: AuthorityFolder) -> str:
    """Hand the folder's statements to the daemon, and return what to tell the user."""
    later = f"run `genroutd members spread` on any member, with {folder.directory / REVOCATIONS}"
    if arguments.offline:
        return f"To tell the mesh, {later}."
    try:
        hand_over(arguments, folder.register.everything())
    except GenroutdError as error:
        raise GenroutdError(f"{error}. It is recorded: try again, or {later}") from None
    return "The news is spreading."


def hand_over(arguments: argparse.Namespace, statements: list[bytes]) -> int:
    """Return how many revocations the daemon then has."""
    ends = itertools.accumulate(map(len, statements))
    parts = itertools.groupby(zip(ends, statements, strict=True), lambda one: one[0] // _A_REQUEST)
    known = 0
    for part in [[one.hex() for _, one in part] for _, part in parts] or [[]]:
        known = ask(arguments, "spread", statements=part, timeout=_PATIENCE)["revocations"]
    return known
