"""The state directory: the node's identity, and whatever else must outlive the process."""

import contextlib
import errno
import fcntl
import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from genroutd.errors import GenroutdError

VERSION = 1
MAX_BYTES = 16 << 20


def write_atomically(path: Path, content: bytes, *, replace: bool = True) -> None:
    """Leave at `path` all of `content` or what was there before, whenever the power fails.

    A new file is open to its owner alone. A replaced one keeps its owner and mode.
    """
    draft = path.with_name(f".{path.name}.new")
    try:
        draft.unlink(missing_ok=True)
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            with contextlib.suppress(FileNotFoundError, PermissionError):
                old = path.stat()
                os.fchown(file.fileno(), old.st_uid, old.st_gid)
                os.fchmod(file.fileno(), old.st_mode & 0o777)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        (os.replace if replace else _add_name)(draft, path)
        directory = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _add_name(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EOPNOTSUPP):
            raise
        # A memory stick's file system has no links. Claiming the name still keeps others out.
        path.touch(mode=0o600, exist_ok=False)
        os.replace(draft, path)


class State:
    """A state directory, locked for one process. The kernel unlocks it if that is killed."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        try:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            problem = f"cannot open the state directory: {error.strerror}"
            raise GenroutdError(f"{directory}: {problem}; choose one with --state-dir") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise GenroutdError(f"{directory}: another daemon uses this state directory") from None

    def close(self) -> None:
        os.close(self._lock)

    def read(self, name: str) -> dict[str, Any] | None:
        """Return what `write` saved, or None if nothing was. Damage is an error."""
        path = self._path(name)
        if not os.path.lexists(path):
            return None
        try:
            with path.open("rb") as file:
                document = json.loads(file.read(MAX_BYTES))
            if document["version"] > VERSION:
                raise GenroutdError(f"{path}: written by a newer genroutd; upgrade to read it")
            content = document["content"]
            intact = document["version"] == VERSION and document["crc32"] == _checksum(content)
            if intact and isinstance(content, dict):
                return content
        except OSError as error:
            raise GenroutdError(f"{path}: cannot be read: {error.strerror}") from None
        except (ValueError, TypeError, KeyError, RecursionError):
            pass
        raise self._damaged(name)

    def write(self, name: str, content: Mapping[str, Any]) -> None:
        saved = json.loads(json.dumps(content))  # As `read` will see it: every key is text.
        document = {"version": VERSION, "content": saved, "crc32": _checksum(saved)}
        try:
            write_atomically(self._path(name), json.dumps(document).encode() + b"\n")
        except OSError as error:
            raise GenroutdError(f"{error.filename}: cannot be saved: {error.strerror}") from None

    def read_identity(self) -> int | None:
        content = self.read("identity")
        try:
            return None if content is None else int(content["node_id"], 16)
        except (ValueError, TypeError, KeyError):
            raise self._damaged("identity") from None

    def write_identity(self, node_id: int) -> None:
        self.write("identity", {"node_id": f"{node_id:016x}"})

    def _path(self, name: str) -> Path:
        return self.directory / f"{name}.json"

    def _damaged(self, name: str) -> GenroutdError:
        advice = f"restore it from a backup, or delete it to start with a new {name}"
        return GenroutdError(f"{self._path(name)}: damaged; {advice}")


def write_identity(state_dir: Path, node_id: int) -> None:
    """Choose the identity of the daemon that will start on `state_dir`."""
    with contextlib.closing(State(state_dir)) as state:
        state.write_identity(node_id)


def _checksum(content: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())
