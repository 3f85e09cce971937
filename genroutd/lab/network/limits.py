"""Checking, before anything is built, that this machine can hold a testbed."""

import resource
from pathlib import Path

from genroutd.errors import GenroutdError, InputError

MAX_NODES = 5000
MAX_RADIO_NODES = 1000  # A bridge has 1,023 ports.
# One for the neighbour, and one for each multicast group that the interface sends to.
NEIGHBOUR_ENTRIES_PER_LINK_END = 4
MEMORY_PER_NODE_KB = 12_000


def check_size(nodes: int, radio: bool) -> None:
    most = MAX_RADIO_NODES if radio else MAX_NODES
    if not 1 <= nodes <= most:
        kind = "a radio testbed" if radio else "a testbed"
        raise InputError(f"{kind} has 1 to {most} nodes, not {nodes}; `genroutd sim` takes more")


def check_machine(nodes: int, links: int, proc: Path = Path("/proc")) -> None:
    """Raise an error that names every limit that is too low, and how to raise it."""
    problems = []
    if not (proc / "sys/net/ipv6").exists():
        problems.append("the kernel has no IPv6: boot it without ipv6.disable=1")

    entries = 2 * links * NEIGHBOUR_ENTRIES_PER_LINK_END
    table = "net.ipv6.neigh.default.gc_thresh"
    if (limit := _sysctl(proc, f"{table}3")) is not None and limit < entries:
        problems.append(
            f"the neighbour table, which all namespaces share, holds {limit} entries and {entries}"
            f" are needed: sudo sysctl -w {table}2={2 * entries} {table}3={4 * entries}"
        )
    if (limit := _sysctl(proc, "user.max_net_namespaces")) is not None and limit <= nodes + 1:
        problems.append(
            f"{limit} network namespaces are allowed:"
            f" sudo sysctl -w user.max_net_namespaces={2 * nodes + 100}"
        )
    # A handle on each namespace, a socket for each node, and one for each end of a delayed link.
    files = 2 * nodes + 2 * links + 64
    if 0 <= (limit := resource.getrlimit(resource.RLIMIT_NOFILE)[1]) < files:
        problems.append(
            f"{limit} open files are allowed and {files} are needed: as root, `ulimit -Hn {files}`,"
            " or raise nofile in /etc/security/limits.conf"
        )
    if 0 <= (limit := resource.getrlimit(resource.RLIMIT_NPROC)[0]) < nodes + 16:
        problems.append(f"{limit} processes are allowed: ulimit -u {2 * nodes + 100}")
    available = (proc / "meminfo").read_text().partition("MemAvailable:")[2].split()
    if available and int(available[0]) < nodes * MEMORY_PER_NODE_KB:
        problems.append(
            f"{int(available[0]) // 1000} MB of memory are free and about"
            f" {nodes * MEMORY_PER_NODE_KB // 1000} MB are needed: `genroutd sim` needs far less"
        )
    if problems:
        lines = "".join(f"\n  {problem}" for problem in problems)
        raise GenroutdError(f"this machine cannot hold {nodes} nodes and {links} links:{lines}")


def raise_open_files() -> None:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def _sysctl(proc: Path, key: str) -> int | None:
    try:
        return int((proc / "sys" / key.replace(".", "/")).read_text())
    except OSError:  # A container does not see the host's limits.
        return None
