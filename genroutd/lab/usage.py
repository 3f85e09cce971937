"""What a node uses, as the kernel counts it. No router is asked."""

import os
from collections import Counter
from ipaddress import IPv6Address
from pathlib import Path

from genroutd.lab.testbed import Lab


def pid_of(lab: Lab, name: str) -> int:
    lab.require_running(name)
    pid = lab.node(name).pid
    assert pid
    return pid


def memory_mb(pid: int, kind: str = "Rss") -> float:
    """Return a process's `Rss` or `Pss`, in millions of bytes."""
    text = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(text.partition(f"\n{kind}:")[2].split()[0]) * 1024 / 1e6


def descriptors(pid: int) -> int:
    return len(os.listdir(f"/proc/{pid}/fd"))


def cpu_s(pid: int) -> float:
    """Return the time that all threads have run. The ticks in `stat` are too coarse for idling."""
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def bytes_sent(pid: int) -> dict[str, int]:
    """Return the bytes sent on each mesh interface in a process's namespace, with all headers."""
    rows = (line.partition(":") for line in Path(f"/proc/{pid}/net/dev").read_text().splitlines())
    sent = {name.strip(): counts for name, _, counts in rows}
    return {name: int(row.split()[8]) for name, row in sent.items() if name.startswith("mesh")}


def addresses(pid: int) -> list[tuple[str, IPv6Address]]:
    """Return each interface and IPv6 address in a process's namespace."""
    rows = map(str.split, Path(f"/proc/{pid}/net/if_inet6").read_text().splitlines())
    return [(row[-1], IPv6Address(int(row[0], 16))) for row in rows]


def traffic(lab: Lab) -> Counter[tuple[str, str]]:
    """Return the bytes sent so far, by running node and interface."""
    pids = {name: pid for name, node in lab.nodes.items() if (pid := node.pid)}
    return Counter(
        {(name, i): sent for name, pid in pids.items() for i, sent in bytes_sent(pid).items()}
    )
