"""The answering side of the control socket."""

import asyncio
import contextlib
import inspect
import json
import os
import socket
import stat
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from genroutd.core.base.settings import suggestion
from genroutd.daemon.control.client import NotRunning, connect, socket_address
from genroutd.errors import GenroutdError, InputError

MAX_REQUEST = 256 << 10
MAX_CONNECTIONS = 64

Request = dict[str, Any]
Command = Callable[[Request], Any]  # Returns what JSON can hold, or an awaitable of that.


def parse_request(line: bytes) -> Request:
    try:
        request = json.loads(line)
    except (ValueError, RecursionError):
        raise InputError("a request is one line of JSON") from None
    if not isinstance(request, dict) or not isinstance(request.get("command"), str):
        raise InputError('a request is an object with a "command"')
    return request


async def answer(commands: Mapping[str, Command], line: bytes) -> bytes:
    try:
        request = parse_request(line)
        name = request["command"][:60]
        if name not in commands:
            raise InputError(f"no such command: {name!r}{suggestion(name, list(commands))}")
        result = commands[name](request)
        if inspect.isawaitable(result):
            result = await result
    except GenroutdError as error:
        return _refusal(error)
    return json.dumps({"result": result}).encode() + b"\n"


def _refusal(error: GenroutdError) -> bytes:
    return json.dumps({"error": str(error), "exit_status": error.exit_status}).encode() + b"\n"


class ControlServer:
    """Claims `path` at once, and answers from `serve` on."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._commands: Mapping[str, Command] = {}
        self._connections: set[asyncio.StreamWriter] = set()
        self._server: asyncio.Server | None = None
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _remove_if_stale(path)
            umask = os.umask(0o177)  # A chmod after the bind would leave a moment open to all.
            try:
                with socket_address(path) as address:
                    self._socket.bind(address)
            finally:
                os.umask(umask)
            self._socket.listen()
        except OSError as error:
            self._socket.close()
            problem = f"cannot make the control socket: {error.strerror or error}"
            raise GenroutdError(f"{path}: {problem}; choose another with --socket") from None
        except GenroutdError:
            self._socket.close()
            raise

    async def serve(self, commands: Mapping[str, Command]) -> None:
        self._commands = commands
        self._server = await asyncio.start_unix_server(
            self._converse, sock=self._socket, limit=MAX_REQUEST, backlog=1024
        )

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()
        (self._server or self._socket).close()
        for writer in self._connections:
            writer.close()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections.add(writer)
        crowded = len(self._connections) > MAX_CONNECTIONS
        try:
            if crowded:
                raise GenroutdError(f"the daemon already has {MAX_CONNECTIONS} connections")
            while line := await _read_line(reader):
                reply = await answer(self._commands, line)
                if writer.is_closing():
                    break
                writer.write(reply)
                await writer.drain()
                await asyncio.sleep(0)  # Requests sent in bulk must not hold up the packets.
        except GenroutdError as error:
            writer.write(_refusal(error))
        except (ConnectionError, asyncio.CancelledError):
            pass  # Before Python 3.12.8, asyncio logs a handler that ends cancelled as a fault.
        finally:
            self._connections.discard(writer)
            writer.close()


async def _read_line(reader: asyncio.StreamReader) -> bytes:
    try:
        return await reader.readline()
    except ValueError:
        raise InputError(f"a request is at most {MAX_REQUEST} bytes") from None


def _remove_if_stale(path: Path) -> None:
    """Remove the socket that a killed daemon left, and nothing else."""
    try:
        mode = path.lstat().st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISSOCK(mode):
        raise GenroutdError(f"{path}: exists and is not a socket; choose another with --socket")
    try:
        connect(path, 1).close()
    except NotRunning:
        path.unlink()
    else:
        raise GenroutdError(f"{path}: another daemon is listening on this socket")
