"""One process that has loaded the daemon, and forks each node's router.

The daemons then share its memory and start in milliseconds. It is apart from the supervisor so
that a child inherits no thread, event loop or netlink socket.
"""

import gc
import importlib
import os
import runpy
import signal
import sys
import traceback
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple, NoReturn

from genroutd.errors import GenroutdError
from genroutd.lab import linux

_PRELOADED = ("genroutd.cli.main", "genroutd.cli.router.run", "genroutd.daemon.main")
_FOR_MEMBERS = (
    "genroutd.core.endpoint.sessions",
    "genroutd.core.services.statements",
    "genroutd.daemon.members.member_file",
)


class Launch(NamedTuple):
    """`command` is a shell command, or the arguments of `genroutd`."""

    command: str | list[str]
    namespace: str
    environment: dict[str, str]
    log: Path


class ForkServer:
    def __init__(self, preload: bool, private: bool) -> None:
        self._connection, other_end = Pipe()
        supervisor = os.getpid()
        if os.fork() == 0:
            try:
                self._connection.close()
                linux.die_with_parent(supervisor)
                _serve(other_end, _PRELOADED * preload + _FOR_MEMBERS * private)
            except Exception:
                traceback.print_exc()
            finally:
                os._exit(0)
        other_end.close()

    def start(self, launch: Launch) -> linux.Process:
        try:
            self._connection.send(launch)
            process: linux.Process = self._connection.recv()
        except (EOFError, OSError):
            raise GenroutdError("the process that forks the routers has ended") from None
        return process


def _serve(connection: Connection, modules: tuple[str, ...]) -> None:
    linux.name_process("genroutd-fork")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The kernel reaps the routers.
    for module in modules:
        importlib.import_module(module)
    # A collection in a child would write to every object, and so copy every page.
    gc.freeze()
    fork_server = os.getpid()
    while True:
        try:
            launch = connection.recv()
        except EOFError:
            return
        pid = os.fork()
        if pid == 0:
            connection.close()
            _become_router(launch, fork_server)
        connection.send(linux.Process.of(pid))


def _become_router(launch: Launch, fork_server: int) -> NoReturn:
    status = 1
    try:
        linux.die_with_parent(fork_server)
        os.setsid()
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        log = os.open(launch.log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        for stream in 1, 2:
            os.dup2(log, stream)
        os.close(log)
        linux.enter(launch.namespace)
        os.environ.update(launch.environment)
        if isinstance(launch.command, str):
            signal.signal(signal.SIGPIPE, signal.SIG_DFL)
            os.execv("/bin/sh", ["sh", "-c", launch.command])
        linux.name_process("genroutd")
        sys.argv = ["genroutd", *launch.command]
        runpy.run_module("genroutd", run_name="__main__")
    except SystemExit as end:
        status = 1 if end.code else 0
    except BaseException:
        traceback.print_exc()
    finally:
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(status)
