"""The process that builds a testbed, holds it, and changes it on request.

A request is one line of JSON on the testbed's socket, and so is its reply. Standard input is a
pipe from the launcher: if it closes before a `detach` request, the testbed is removed.
"""

import contextlib
import json
import os
import select
import signal
import socket
import sys
import traceback
from pathlib import Path
from typing import Any

from pyroute2 import NetlinkError

from genroutd.errors import GenroutdError
from genroutd.lab import linux, record
from genroutd.lab.network import limits, namespaces
from genroutd.lab.supervisor import teardown
from genroutd.lab.supervisor.builder import Builder
from genroutd.lab.supervisor.fork_server import ForkServer

MAX_REQUEST_BYTES = 64 << 20
REQUEST_TIMEOUT_S = 10


class Supervisor:
    def __init__(self, own: record.Record) -> None:
        self._record = own
        self._listener = socket.socket(socket.AF_UNIX)
        self._watched: list[Any] = [self._listener, sys.stdin]
        limits.raise_open_files()
        namespaces.leave_host(own.user_namespace)
        builder = Builder(own, ForkServer(preload=own.router is None, private=own.private))
        self._requests: dict[str, Any] = {
            "add_nodes": builder.add_nodes,
            "set_links": builder.set_links,
            "start": builder.start,
            "note": builder.note,
            "detach": lambda: self._watched.remove(sys.stdin),
        }
        self._listener.bind(str(own.socket))
        self._listener.listen(socket.SOMAXCONN)

    def serve(self) -> None:
        while sys.stdin not in select.select(self._watched, [], [])[0]:
            connection, _ = self._listener.accept()
            with connection, contextlib.suppress(OSError):
                connection.settimeout(REQUEST_TIMEOUT_S)
                self._answer(connection)

    def _answer(self, connection: socket.socket) -> None:
        with connection.makefile("rb") as reader:
            line = reader.readline(MAX_REQUEST_BYTES)
        reply: dict[str, Any] = {}
        try:
            arguments = json.loads(line)
            request = arguments.pop("request")
            if request == "socket":
                self._lend_socket(connection, **arguments)
                return
            try:
                self._requests[request](**arguments)
            finally:
                self._record.save()
        except GenroutdError as error:
            reply = {"error": str(error), "exit_status": error.exit_status}
        except (OSError, NetlinkError) as error:
            reply = {"error": f"the kernel refused to change the testbed: {error}"}
        except Exception as error:  # One bad request must not take the testbed down.
            traceback.print_exc()
            reply = {"error": f"the supervisor failed at a request: {error!r}"}
        connection.sendall(json.dumps(reply).encode() + b"\n")

    def _lend_socket(self, connection: socket.socket, name: str, kind: list[int]) -> None:
        """A caller outside a user namespace cannot enter a node, but can use a socket from it."""
        family, type_, protocol = kind
        with (
            linux.inside(self._record.node(name).namespace_path),
            socket.socket(family, type_, protocol) as made,
        ):
            socket.send_fds(connection, [b"{}\n"], [made.fileno()])


def main(directory: Path) -> None:
    linux.name_process("genroutd-lab")
    home = directory.parent
    try:
        if sys.stdin.readline():  # The launcher has written the record.
            supervisor = Supervisor(record.load(directory))
            signal.signal(signal.SIGTERM, signal.default_int_handler)
            print("ready", flush=True)
            supervisor.serve()
    except (GenroutdError, OSError, NetlinkError) as error:
        with contextlib.suppress(OSError):
            print(error, flush=True)
    except KeyboardInterrupt:
        pass
    with namespaces.locked(home):
        # If the launcher died before it wrote the record, the name may be another testbed's now.
        with contextlib.suppress(GenroutdError):
            if record.load(directory).supervisor != linux.Process.of(os.getpid()):
                return
        if directory.exists():
            teardown.remove(directory)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
