"""The state directory: the node's identity, and whatever else must outlive the process."""

import contextlib
import fcntl
import json
import os
import zlib
from collections.abc import Mapping
from ipaddress import IPv6Network
from pathlib import Path
from typing import Any

from genroutd.atomic import write_atomically
from genroutd.daemon.linux.instance import INSTANCES, Instance
from genroutd.errors import GenroutdError, InputError

VERSION = 1
JOINED = "member.toml"  # The membership that came by an invitation.
CHANGED = "changed"  # A sign that the mesh has brought this member other rights.
MAX_BYTES = 16 << 20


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

    def read_instance(self) -> Instance:
        number = (self.read("instance") or {"number": 0}).get("number")
        if type(number) is not int or number not in range(len(INSTANCES)):
            raise self._damaged("instance")
        return Instance(number)

    def write_instance(self, instance: Instance) -> None:
        self.write("instance", {"number": instance.number})

    def _path(self, name: str) -> Path:
        return self.directory / f"{name}.json"

    def _damaged(self, name: str) -> GenroutdError:
        advice = f"restore it from a backup, or delete it to start with a new {name}"
        return GenroutdError(f"{self._path(name)}: damaged; {advice}")


def write_identity(state_dir: Path, node_id: int) -> None:
    """Choose the identity of the daemon that will start on `state_dir`."""
    with contextlib.closing(State(state_dir)) as state:
        state.write_identity(node_id)


def other_address(what: object, command: str, prefix: str, own: int, state: State) -> InputError:
    return InputError(
        f"{what} is for another address than this node's, {IPv6Network(prefix)[own % 2**64]}. To"
        f" keep that, give it to `genroutd members {command} --ip`; to take the new one, delete"
        f" {state.directory / 'identity.json'}"
    )


def _checksum(content: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())
