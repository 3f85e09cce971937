"""The TCP ports at which this host, or one behind it, is most likely a server."""

import contextlib
from pathlib import Path

_LISTEN = "0A"


def served_ports() -> list[tuple[int, int]]:
    """Return spans that neither touch nor include their ends: all below the ports that Linux
    gives to clients, and those among them that a program listens on."""
    first_free = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
    listening = set()
    for name in "tcp", "tcp6":
        with contextlib.suppress(OSError), Path("/proc/net", name).open() as table:
            rows = (line.split() for line in table)
            listening |= {int(row[1].rpartition(":")[2], 16) for row in rows if row[3] == _LISTEN}
    spans = [(0, first_free)]
    for port in sorted(port for port in listening if port >= first_free):
        spans.append((spans.pop()[0] if spans[-1][1] == port else port, port + 1))
    return spans
