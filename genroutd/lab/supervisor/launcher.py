"""The launcher's side of the supervisor: starting it, asking it, and removing its testbed."""

import asyncio
import json
import os
import secrets
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

from genroutd.errors import GenroutdError, InputError
from genroutd.lab import linux, record
from genroutd.lab.network import namespaces
from genroutd.lab.options import LabOptions, set_flag
from genroutd.lab.record import Record
from genroutd.lab.supervisor import teardown

TIMEOUT_S = 300
_MAX_REPLY_BYTES = 1 << 16


def launch(options: LabOptions) -> "subprocess.Popen[str]":
    """Claim the name, and start a supervisor for an empty testbed."""
    directory = record.directory_of(options.name)
    token = secrets.token_hex(4)
    flags = [set_flag(key, value) for key, value in options.settings.items()]
    with namespaces.locked(directory.parent):
        _clear_if_dead(directory)
        directory.mkdir(mode=0o700)
        with (directory / "log").open("w") as log:
            # -P: a folder named genroutd in the working directory must not be imported.
            supervisor = subprocess.Popen(
                [sys.executable, "-P", "-m", "genroutd.lab.supervisor.main", directory],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=_environment(token),
                start_new_session=True,
            )
        Record(
            name=options.name,
            token=token,
            directory=directory,
            user_namespace=not linux.is_privileged(),
            radio=options.radio,
            router=options.router,
            arguments=[*flags, *map(str, options.arguments)],
            environment=dict(options.environment),
            supervisor=linux.Process.of(supervisor.pid),
            spare_discovery=options.spare_discovery,
            control_first=options.control_first,
            hidden_rates=options.hidden_rates,
            hub=options.hub,
            private=options.private,
        ).save()
    assert supervisor.stdin and supervisor.stdout
    with supervisor.stdout, (directory / "log").open() as log:
        print("go", file=supervisor.stdin, flush=True)
        answer = supervisor.stdout.readline().strip()
        if answer != "ready":
            supervisor.stdin.close()
            supervisor.wait()
            remove(options.name, token)
            raise GenroutdError(answer or f"the supervisor failed: {log.read()[-500:]}")
    return supervisor


def _environment(token: str) -> dict[str, str]:
    environment = os.environ | {
        record.MARKER: token,
        "OPENBLAS_NUM_THREADS": "1",  # A process with threads can neither fork nor unshare safely.
        "PATH": linux.search_path(),
    }
    environment.pop("NOTIFY_SOCKET", None)  # The daemons are not the caller's systemd service.
    return environment


def _clear_if_dead(directory: Path) -> None:
    if (directory / "record.json").exists() and record.load(directory).supervisor.alive:
        raise GenroutdError(
            f"a testbed named {directory.name} is already up:"
            f" choose another --name, or run `genroutd lab down --name {directory.name}`"
        )
    if directory.exists():
        teardown.remove(directory)


def remove(name: str, token: str | None = None) -> bool:
    """Remove a testbed, and say whether there was one. With `token`, only that very one."""
    directory = record.directory_of(name)
    with namespaces.locked(directory.parent):
        if not directory.exists() or (token and record.load(directory).token != token):
            return False
        teardown.remove(directory)
        return True


def _exchange(own: Record, request: str, arguments: dict[str, Any]) -> list[int]:
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(TIMEOUT_S)
            connection.connect(str(own.socket))
            connection.sendall(json.dumps({"request": request, **arguments}).encode() + b"\n")
            line, descriptors, *_ = socket.recv_fds(
                connection, _MAX_REPLY_BYTES, 1, socket.MSG_CMSG_CLOEXEC
            )
        reply = json.loads(line)
    except (OSError, ValueError):
        raise GenroutdError(
            f"testbed {own.name} does not answer; `genroutd lab down --name {own.name}` cleans up"
        ) from None
    if "error" in reply:
        is_input = reply.get("exit_status") == InputError.exit_status
        raise (InputError if is_input else GenroutdError)(reply["error"])
    return descriptors


async def ask(own: Record, request: str, **arguments: Any) -> None:
    await asyncio.to_thread(_exchange, own, request, arguments)


def borrow_socket(own: Record, name: str, kind: tuple[int, int, int]) -> socket.socket:
    (descriptor,) = _exchange(own, "socket", {"name": name, "kind": kind})
    os.set_inheritable(descriptor, False)
    return socket.socket(fileno=descriptor)
