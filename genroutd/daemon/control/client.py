"""The asking side of the control socket: one line of JSON each way."""

import contextlib
import json
import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from genroutd.errors import GenroutdError, InputError

if TYPE_CHECKING:
    import asyncio

DEFAULT_SOCKET = Path("/run/genroutd/control.sock")
MAX_ANSWER = 16 << 20
_MAX_SOCKET_PATH = 107


class NotRunning(GenroutdError):
    """No daemon listens on the socket."""


def default_socket() -> Path:
    return Path(os.environ.get("GENROUTD_SOCKET") or DEFAULT_SOCKET)


@contextlib.contextmanager
def socket_address(path: Path) -> Iterator[str]:
    """Give a name for `path` that fits in a socket address, however deep its directory."""
    if len(os.fsencode(path)) <= _MAX_SOCKET_PATH:
        yield str(path)
        return
    directory = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{directory}/{path.name}"
    finally:
        os.close(directory)


def connect(path: Path, timeout: float) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(timeout)
    try:
        with _explained(path), socket_address(path) as address:
            connection.connect(address)
    except BaseException:
        connection.close()
        raise
    return connection


def request_blocking(path: Path | str, command: str, *, timeout: float = 10, **fields: Any) -> Any:
    """Ask the daemon at `path`, and return its result or raise its error."""
    path = Path(path)
    with connect(path, timeout) as connection, _explained(path):
        connection.sendall(_question(command, fields))
        with connection.makefile("rb") as reader:
            return _result(path, reader.readline(MAX_ANSWER))


async def request(path: Path | str, command: str, *, timeout: float = 10, **fields: Any) -> Any:
    async with ControlClient(path) as client:
        return await client.request(command, timeout=timeout, **fields)


class ControlClient:
    """A connection for many requests, one at a time."""

    _reader: "asyncio.StreamReader"
    _writer: "asyncio.StreamWriter"

    def __init__(self, path: Path | str) -> None:
        self._path = Path(path)

    async def __aenter__(self) -> Self:
        import asyncio  # The commands that block start sooner without it.

        self._reader, self._writer = await asyncio.open_unix_connection(
            sock=connect(self._path, 0), limit=MAX_ANSWER
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        self._writer.close()

    async def request(self, command: str, *, timeout: float = 10, **fields: Any) -> Any:
        import asyncio

        with _explained(self._path):
            if self._writer.is_closing():
                raise ConnectionResetError
            self._writer.write(_question(command, fields))
            try:
                async with asyncio.timeout(timeout):
                    line = await self._reader.readline()
            except BaseException:
                self._writer.close()  # A late answer would be taken for the next one.
                raise
        return _result(self._path, line)


def _question(command: str, fields: dict[str, Any]) -> bytes:
    return json.dumps({"command": command, **fields}).encode() + b"\n"


def _result(path: Path, line: bytes) -> Any:
    if not line:
        raise NotRunning(f"{path}: the daemon closed the connection")
    try:
        answer = json.loads(line)
        if "error" not in answer:
            return answer["result"]
        failure = InputError if answer["exit_status"] == InputError.exit_status else GenroutdError
    except (ValueError, TypeError, KeyError, RecursionError):
        raise GenroutdError(f"{path}: the answer is not genroutd's") from None
    raise failure(answer["error"])


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, ConnectionRefusedError):
        problem = "no daemon is listening; start `genroutd run`, or name its socket with --socket"
        raise NotRunning(f"{path}: {problem}") from None
    except ConnectionError:
        raise NotRunning(f"{path}: the daemon closed the connection") from None
    except PermissionError:
        raise GenroutdError(f"{path}: open only to the daemon's user and root; try sudo") from None
    except (TimeoutError, BlockingIOError):
        raise GenroutdError(f"{path}: the daemon did not answer in time") from None
    except OSError as error:
        raise GenroutdError(f"{path}: {error.strerror or error}") from None
