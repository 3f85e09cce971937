"""The system calls that Python 3.11 lacks, and processes that cannot be mistaken for others."""

import contextlib
import ctypes
import os
import shutil
import signal
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

CLONE_NEWUSER = 0x10000000
CLONE_NEWNET = 0x40000000
OWN_NAMESPACE = "/proc/thread-self/ns/net"

_PR_SET_PDEATHSIG = 1
_PR_SET_NAME = 15
_CAP_NET_ADMIN = 12
_CAP_SYS_ADMIN = 21

_libc = ctypes.CDLL(None, use_errno=True)


def call(function: str, *arguments: object) -> None:
    if getattr(_libc, function)(*arguments) != 0:
        code = ctypes.get_errno()
        raise OSError(code, f"{function}: {os.strerror(code)}")


def enter(namespace: str) -> None:
    """Move this thread into the network namespace at that path."""
    with open(namespace, "rb") as handle:
        call("setns", handle.fileno(), CLONE_NEWNET)


@contextlib.contextmanager
def inside(namespace: str) -> Iterator[None]:
    with open(OWN_NAMESPACE, "rb") as home:
        enter(namespace)
        try:
            yield
        finally:
            call("setns", home.fileno(), CLONE_NEWNET)


@contextlib.contextmanager
def ahead_of_others() -> Iterator[None]:
    """Let no ordinary process interrupt this thread for a moment, where that is allowed."""
    policy, parameter = os.sched_getscheduler(0), os.sched_getparam(0)
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, policy, parameter)


def die_with_parent(parent: int) -> None:
    call("prctl", _PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    if os.getppid() != parent:
        os._exit(1)


def name_process(name: str) -> None:
    call("prctl", _PR_SET_NAME, name.encode(), 0, 0, 0)


def is_privileged() -> bool:
    """Say whether this process may make named namespaces. Root in a container may not."""
    status = Path("/proc/self/status").read_text(errors="replace")
    capabilities = int(status.partition("CapEff:")[2].split()[0], 16)
    needed = 1 << _CAP_NET_ADMIN | 1 << _CAP_SYS_ADMIN
    return capabilities & needed == needed and os.access("/run", os.W_OK)


def search_path() -> str:
    """Return PATH with the places of `genroutd`, `ip` and `tc`, which a user's often lacks."""
    given = os.environ.get("PATH", os.defpath)
    return os.pathsep.join([given, sysconfig.get_path("scripts"), "/usr/sbin", "/sbin"])


def find_program(name: str) -> str | None:
    return shutil.which(name, path=search_path())


class Process(NamedTuple):
    """A pid with its start time, since a pid alone may be given to another process."""

    pid: int
    started: int

    @classmethod
    def of(cls, pid: int) -> "Process":
        try:
            fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        except OSError:
            return cls(pid, -1)
        state, threads, started = fields[0], int(fields[17]), int(fields[19])
        return cls(pid, -1 if state in b"ZX" and threads <= 1 else started)

    @property
    def alive(self) -> bool:
        return self.started >= 0 and Process.of(self.pid) == self

    def pss_kb(self) -> int | None:
        """Return its memory, with each shared page divided among those that share it."""
        with contextlib.suppress(OSError, IndexError):
            rollup = Path(f"/proc/{self.pid}/smaps_rollup").read_text()
            return int(rollup.partition("Pss:")[2].split()[0]) if self.alive else None
        return None

    def signal(self, number: int, *, group: bool = False) -> None:
        if self.alive:
            with contextlib.suppress(ProcessLookupError):
                whole = group and os.getpgid(self.pid) == self.pid
                (os.killpg if whole else os.kill)(self.pid, number)
