"""The files that users ask a command to write, and those that it must never replace."""

import os
import re
import stat
import sys
from collections.abc import Iterable
from pathlib import Path

from genroutd.atomic import write_atomically
from genroutd.errors import InputError

_MAX_SYMLINKS = 40  # As in Linux.
_HEAD_BYTES = 64 << 10
# Secrets are told by their content, since users name them freely and may have damaged them.
_SECRETS = {
    "a file of a private mesh": (
        r"""^[ \t"']*(secret|shared_key|authority|certificates?)[ \t"']*=[ \t]*["'\[]"""
    ),
    "a key file": r"\A(\s*+#.*+)*+\s*+([0-9a-f][ \t]*+){64}(#|$)|^[ \t]*+[0-9a-f]{64}[ \t]*+(#|$)",
    "a daemon's state": r'\A(?=[\s\S]*"crc32"\s*:)\s*\{\s*"(version|content|crc32)"',
    "a private key": r"^-----BEGIN [a-z ]*PRIVATE KEY-----",
}
# A file that marks a folder, the suffixes that the folder's own files have, and what it is.
_FOLDERS = (
    ("authority.toml", (".toml",), "an authority's folder"),
    ("identity.json", (".json", ".toml"), "a daemon's state directory"),
)


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any long work, outputs that cannot be written or would destroy a file."""
    taken = {_identity(path): f"{path}, which this command reads" for path in inputs}
    printed = {_identity(Path(f"/dev/fd/{number}")) for number in (1, 2)}
    for path in filter(None, outputs):
        is_stream = _check(path)
        identity = _identity(path)
        if identity in taken and (path.is_file() or not is_stream):
            raise InputError(f"{path}: would replace {taken[identity]}; name another file")
        if not is_stream:
            if identity in printed:
                raise InputError(f"{path}: this command prints to it too; name another file")
            taken[identity] = f"{path}, which this command also writes"


def make_folder(path: Path) -> None:
    """Make the folder that a command's outputs go in, unless it is there."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise InputError(f"{path}: not a directory") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def write_output(path: Path, content: bytes) -> None:
    """Write a file whole or not at all. A pipe or a terminal just gets the bytes."""
    if not _check(path):
        write_atomically(path, content, mode=0o666)
        return
    sys.stdout.flush()
    descriptor = _descriptor(path)
    try:
        # To open /dev/stdout anew would empty a file that the shell appends to.
        with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
            stream.write(content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _check(path: Path) -> bool:
    """Refuse what may not be written, and tell whether `path` is a stream."""
    try:
        kind = _kind(path)
        if kind == stat.S_IFDIR:
            raise InputError(f"{path}: is a directory")
        if kind in (stat.S_IFIFO, stat.S_IFCHR) or (kind and _descriptor(path) is not None):
            return True
        if kind not in (None, stat.S_IFREG):
            raise InputError(f"{path}: is a socket or a disk, and not a file")
        target = Path(os.path.realpath(path))
        if not target.parent.is_dir():
            raise InputError(f"{path}: no such directory: {target.parent}")
        if secret := _secret_at(target):
            raise InputError(f"{path}: is {secret}, and is never written over; name another file")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if kind and not os.access(target, os.W_OK):
        raise InputError(f"{path}: is read-only")
    if not os.access(target.parent, os.R_OK | os.W_OK):
        raise InputError(f"{path}: no permission to make a file in {target.parent}")
    return False


def _kind(path: Path) -> int | None:
    try:
        return stat.S_IFMT(path.stat().st_mode)
    except FileNotFoundError:
        return None


def _identity(path: Path) -> object:
    """Return what is equal for all the names of one file, whether or not it exists yet."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    except ValueError:  # A scenario can name a file with a zero byte, which its reader refuses.
        return path
    return status.st_dev, status.st_ino


def _descriptor(path: Path) -> int | None:
    """Return the open file that a name such as /dev/stdout or /dev/fd/3 stands for."""
    for _ in range(_MAX_SYMLINKS):
        if not path.is_symlink():
            break
        if path.parent.resolve() == Path("/proc/self/fd").resolve():
            return int(path.name)
        path = path.parent / path.readlink()
    return None


def _secret_at(path: Path) -> str | None:
    for marker, suffixes, folder in _FOLDERS:
        if path.suffix in suffixes and _secret_in(path.with_name(marker)):
            return f"in {folder}"
    return _secret_in(path)


def _secret_in(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        # Every pattern is ASCII, so the other bytes do not matter, however the file was saved.
        head = file.read(_HEAD_BYTES).decode("ascii", "ignore")
    head = head.replace("\0", "").replace("\r", "\n")
    flags = re.IGNORECASE | re.MULTILINE
    return next((what for what, mark in _SECRETS.items() if re.search(mark, head, flags)), None)
