"""Why the kernel would not take the program, as far as can be told."""

import contextlib
import errno
import os
import re
import resource
from pathlib import Path

from genroutd.daemon.datapath.kernel.bpf import VerifierError

LOCKED_BYTES = 4 << 20  # For the maps and both programs.
OLDEST_KERNEL = (5, 10)
_UNCHARGED_FROM = (5, 11)  # Before this, maps count against RLIMIT_MEMLOCK.
_NET_ADMIN, _SYS_ADMIN, _BPF = 12, 21, 39
_WHOLE_MAP = ["0", "0", "4294967295"]


def kernel_version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))


def allow_locked_memory() -> None:
    """Raise the limit as far as is needed and permitted."""
    soft, hard = resource.getrlimit(resource.RLIMIT_MEMLOCK)
    if kernel_version() >= _UNCHARGED_FROM:
        return
    # The count is of all that the user has locked, so there is no knowing how much is enough.
    for limit in (resource.RLIM_INFINITY, hard, soft):
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_MEMLOCK, (limit, limit))
            return


def explain(error: OSError, proc: Path = Path("/proc/self")) -> str:
    version = kernel_version()
    if version < OLDEST_KERNEL:
        return "it needs Linux 5.10 or later"
    if isinstance(error, VerifierError):
        return f"the kernel's verifier refused the program: {error.strerror}; please report this"
    if error.errno == errno.ENOSYS:
        return "this kernel, or the container, has no bpf() call"
    if error.errno != errno.EPERM:
        return f"the kernel refused it ({error.strerror})"
    with contextlib.suppress(OSError):
        if (proc / "uid_map").read_text().split() != _WHOLE_MAP:
            return "not permitted inside a user namespace"
    held = int((proc / "status").read_text().partition("CapEff:")[2].split()[0], 16)
    needed = {"CAP_BPF": _BPF, "CAP_NET_ADMIN": _NET_ADMIN}
    missing = [name for name, bit in needed.items() if not held >> bit & 1]
    if missing and not held >> _SYS_ADMIN & 1:
        return f"not permitted: it needs {' and '.join(missing)}"
    limit = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0]
    if version < _UNCHARGED_FROM and limit != resource.RLIM_INFINITY:
        advice = f"`ulimit -l` or LimitMEMLOCK= must allow {LOCKED_BYTES >> 20} MiB more"
        return f"the limit on locked memory is too low; {advice}"
    return (
        "not permitted by a seccomp filter or a security module, though the capabilities are there"
    )
