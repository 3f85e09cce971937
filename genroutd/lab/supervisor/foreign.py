"""The shell commands that run another router than genroutd."""

import ipaddress
import re
import shlex

from genroutd.lab.record import Node, Record

_ASSIGNED = ipaddress.IPv6Address("fd6c:6162::1")


def assigned_ip(node: Node) -> str:
    return str(_ASSIGNED + node.index)


def expand(template: str, record: Record, node: Node) -> str:
    """Replace the placeholders, and leave other braces to the shell."""
    words = {
        "interfaces": record.interfaces(node.name),
        "state_dir": [str(node.state_dir)],
        "ip": [assigned_ip(node)],
        "name": [node.name],
        "index": [str(node.index)],
    }
    return re.sub(rf"(?<!\$)\{{({'|'.join(words)})\}}", lambda m: shlex.join(words[m[1]]), template)


def find_ip(output: str) -> str | None:
    """Return the first IPv6 address of more than link scope in a command's output."""
    for word in re.findall(r"[0-9A-Fa-f:]*:[0-9A-Fa-f:]+", output):
        try:
            ip = ipaddress.IPv6Address(word)
        except ValueError:
            continue
        if not (ip.is_link_local or ip.is_loopback or ip.is_unspecified or ip.is_multicast):
            return str(ip)
    return None
