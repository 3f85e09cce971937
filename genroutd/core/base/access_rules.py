"""The setting `allow`: which members may begin what, as in `admins:tcp/22`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from genroutd.core.base.prefixes import Prefix, parse_prefix

MAX_RULES = 256
EVERYONE = "*"
WITH_PORTS = "tcp", "udp", "sctp"
PROTOCOLS = *WITH_PORTS, "icmp", "any"
ALL_PORTS = 0, 65535
_RULE = re.compile(r"(.+?):([a-z]+)(?:/(\d{1,5})(?:-(\d{1,5}))?)?(?:@(\S+))?", re.IGNORECASE)


class AccessRule(NamedTuple):
    who: str  # A group or a member's name, in lower case.
    protocol: str
    ports: tuple[int, int]
    destination: Prefix | None

    @property
    def what(self) -> str:
        low, high = self.ports
        ports = "" if self.ports == ALL_PORTS else f"/{low}" + f"-{high}" * (high > low)
        return self.protocol + ports + (f"@{self.destination}" if self.destination else "")


def is_group(text: object) -> bool:
    return isinstance(text, str) and bool(re.fullmatch(r"[a-z0-9][a-z0-9_.-]{0,31}", text))


def access_rules(texts: Sequence[str]) -> list[AccessRule]:
    """Raises ValueError."""
    if len(texts) > MAX_RULES:
        raise ValueError(f"the limit is {MAX_RULES} rules")
    return list(map(_rule, texts))


def _rule(text: str) -> AccessRule:
    match = _RULE.fullmatch(text.strip())
    if not match or match[2].lower() not in PROTOCOLS:
        form = f"GROUP:PROTOCOL/PORT, as admins:tcp/22; the protocols are {', '.join(PROTOCOLS)}"
        raise ValueError(f"{text!r:.80} is not {form}")
    who, protocol, low, high, destination = match.groups()
    ports = (int(low), int(high or low)) if low else ALL_PORTS
    if low and protocol.lower() not in WITH_PORTS:
        raise ValueError(f"{text!r:.80}: {protocol} has no ports")
    if low and not 0 < ports[0] <= ports[1] <= ALL_PORTS[1]:
        raise ValueError(f"{text!r:.80}: a port is from 1 to 65535, and a range rises")
    prefix = parse_prefix(destination) if destination else None
    return AccessRule(who.strip().casefold(), protocol.lower(), ports, prefix)
