"""Making and removing network namespaces."""

import contextlib
import errno
import fcntl
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from genroutd.errors import GenroutdError
from genroutd.lab import linux

NAMED = Path("/run/netns")

_MS_BIND = 0x1000
_MS_REC = 0x4000
_MS_SHARED = 0x100000
_MNT_DETACH = 2

_NO_USER_NAMESPACE = (
    "a testbed needs root or an unprivileged user namespace, and this system gave neither ({})."
    " Run it with sudo, or in a container with --privileged, or allow user namespaces:"
    " `sysctl -w kernel.apparmor_restrict_unprivileged_userns=0` on Ubuntu,"
    " `sysctl -w kernel.unprivileged_userns_clone=1 user.max_user_namespaces=10000` elsewhere."
    " `genroutd sim` needs none of these."
)


def leave_host(user_namespace: bool) -> None:
    """Move this process, which has one thread, to where it cannot touch the host's network."""
    user, group = os.geteuid(), os.getegid()
    try:
        if user_namespace:
            linux.call("unshare", linux.CLONE_NEWUSER)
            Path("/proc/self/setgroups").write_text("deny")
            Path("/proc/self/uid_map").write_text(f"0 {user} 1")
            Path("/proc/self/gid_map").write_text(f"0 {group} 1")
        linux.call("unshare", linux.CLONE_NEWNET)
    except OSError as error:
        raise GenroutdError(_NO_USER_NAMESPACE.format(error.strerror)) from None
    if not user_namespace:
        _prepare_named()


def _prepare_named() -> None:
    """Make /run/netns a shared mount, as `ip netns` would later do on top of our mounts."""
    NAMED.mkdir(mode=0o755, exist_ok=True)
    path = bytes(NAMED)
    with locked(NAMED):
        try:
            linux.call("mount", b"", path, b"none", _MS_SHARED | _MS_REC, None)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            linux.call("mount", path, path, b"none", _MS_BIND | _MS_REC, None)
            linux.call("mount", b"", path, b"none", _MS_SHARED | _MS_REC, None)


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[None]:
    handle = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def create(name: str | None, sysctls: Mapping[str, int]) -> str:
    """Make a namespace, and return its name. With no name, this process holds it, at a path."""
    with linux.inside(linux.OWN_NAMESPACE):
        linux.call("unshare", linux.CLONE_NEWNET)
        set_sysctls(sysctls)
        if name is None:
            return f"/proc/{os.getpid()}/fd/{os.open(linux.OWN_NAMESPACE, os.O_RDONLY)}"
        (NAMED / name).touch(mode=0, exist_ok=False)
        source = linux.OWN_NAMESPACE.encode()
        linux.call("mount", source, bytes(NAMED / name), b"none", _MS_BIND, None)
        return name


def set_sysctls(values: Mapping[str, int]) -> None:
    """Set those of `values` that this kernel has, in this thread's namespace."""
    for key, value in values.items():
        with contextlib.suppress(FileNotFoundError):
            Path("/proc/sys/net", key).write_text(str(value))


def remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # It may never have been mounted.
        linux.call("umount2", bytes(path), _MNT_DETACH)
    path.unlink(missing_ok=True)
