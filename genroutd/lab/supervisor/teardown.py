"""Removing a testbed by its record alone, however far it was built and whatever has died."""

import contextlib
import os
import re
import shutil
import signal
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from genroutd.errors import GenroutdError
from genroutd.lab import record
from genroutd.lab.linux import Process
from genroutd.lab.network import namespaces

PATIENCE_S = 30


def remove(directory: Path) -> None:
    """Remove the testbed there. The caller holds the lock on `record.home()`."""
    found = None
    if (directory / "record.json").exists():
        with contextlib.suppress(record.DamagedRecord):
            found = record.load(directory)
    # A namespace's inode number is reused once it is freed, so it identifies only those held open.
    with contextlib.ExitStack() as stack:
        held: set[int] = set()

        def hold(paths: Iterable[Path]) -> None:
            for path in paths:
                with contextlib.suppress(OSError):
                    held.add(os.fstat(stack.enter_context(path.open("rb")).fileno()).st_ino)

        if found and found.user_namespace and found.supervisor.alive:
            hold(Path(node.namespace_path) for node in found.nodes.values())
        supervisor = found.supervisor if found else _supervisor_of(directory)
        if supervisor and supervisor.pid != os.getpid():
            _end(lambda: [supervisor] if supervisor.alive else [])
        named = [] if found and found.user_namespace else _named(directory.name, found)
        hold(path for path in named if path.stat().st_dev != namespaces.NAMED.stat().st_dev)
        _end(lambda: _inhabitants(held, found))
    for path in named:
        namespaces.remove(path)
    shutil.rmtree(directory)


def _supervisor_of(directory: Path) -> Process | None:
    """Find the supervisor when the record is damaged: the testbed's directory is its last word."""
    ending = b"\0genroutd.lab.supervisor.main\0" + bytes(directory) + b"\0"
    for pid in _pids():
        with contextlib.suppress(OSError):
            is_ours = Path(f"/proc/{pid}/cmdline").read_bytes().endswith(ending)
            if is_ours and Path(f"/proc/{pid}/comm").read_text() == "genroutd-lab\n":
                return Process.of(pid)
    return None


def _named(name: str, found: record.Record | None) -> list[Path]:
    if not os.access(namespaces.NAMED, os.W_OK):
        return []
    token = re.escape(found.token) if found else "[0-9a-f]{8}"
    ours = re.compile(rf"genroutd-{re.escape(name)}-{token}-\d+")
    return [path for path in namespaces.NAMED.iterdir() if ours.fullmatch(path.name)]


def _pids() -> list[int]:
    return [int(entry) for entry in os.listdir("/proc") if entry.isdigit()]


def _inhabitants(held: set[int], found: record.Record | None) -> list[Process]:
    """Return the routers, and whatever else was started in the testbed's namespaces."""
    nodes = found.nodes.values() if found else ()
    recorded = {node.inode for node in nodes}
    marker = f"{record.MARKER}={found.token if found else ''}".encode()
    processes = [node.process for node in nodes if node.process]
    for pid in _pids():
        with contextlib.suppress(OSError):
            inode = os.stat(f"/proc/{pid}/ns/net").st_ino
            if inode in held or (
                inode in recorded
                and marker in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")
            ):
                processes.append(Process.of(pid))
    return [process for process in processes if process.alive and process.pid != os.getpid()]


def _end(find: Callable[[], list[Process]]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while processes := find():
        if time.monotonic() > deadline:
            raise GenroutdError(f"process {processes[0].pid} of the testbed does not end")
        for process in processes:
            process.signal(signal.SIGKILL)
        while any(process.alive for process in processes) and time.monotonic() < deadline:
            time.sleep(0.005)
