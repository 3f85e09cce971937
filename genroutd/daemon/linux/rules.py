"""The kernel's routing rules. The numbers are those of <linux/fib_rules.h>."""

import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

from genroutd.daemon.linux.netlink import ask, attribute, attributes, open_netlink, pack
from genroutd.daemon.linux.rtnl import NLM_F_CREATE, NLM_F_DUMP

EVENTS = 1 << 7 | 1 << 18  # RTNLGRP_IPV4_RULE and RTNLGRP_IPV6_RULE.
LAST_BEFORE_MAIN = 32765

_NEW, _DELETE, _GET = 32, 33, 34
_HEAD = struct.Struct("BxB4xBI")  # Family, length of the source, action and flags.
_SOURCE, _PRIORITY, _MARK, _SUPPRESSED, _TABLE, _PROTOCOL = 2, 6, 10, 14, 15, 21
_TO_TABLE, _INVERTED = 1, 2
_FAMILIES = {4: socket.AF_INET, 16: socket.AF_INET6}
_NUMBER = struct.Struct("i")


class Rule(NamedTuple):
    size: int  # Of its family's addresses.
    priority: int
    table: int
    mark: int = 0
    inverted: bool = False
    source: bytes = b""
    suppressed: int = -1  # A route with a prefix of no more than this length is passed over.


def read_rules(protocol: int) -> list[Rule]:
    """Return those that bear `protocol`, in their order within each family."""
    with open_netlink() as sock:
        answers = ask(sock, pack(_GET, NLM_F_DUMP, _HEAD.pack(socket.AF_UNSPEC, 0, 0, 0)))
    rules = []
    for _, content in answers:
        (family, _, _, flags), found = _HEAD.unpack_from(content), attributes(content[_HEAD.size :])
        if family in _FAMILIES.values() and found.get(_PROTOCOL) == bytes([protocol]):
            number = {kind: _NUMBER.unpack(v)[0] for kind, v in found.items() if len(v) == 4}
            size = 4 if family == socket.AF_INET else 16
            rule = Rule(size, number.get(_PRIORITY, 0), number[_TABLE], number.get(_MARK, 0))
            source, suppressed = found.get(_SOURCE, b""), number.get(_SUPPRESSED, -1)
            inverted = bool(flags & _INVERTED)
            rules.append(rule._replace(inverted=inverted, source=source, suppressed=suppressed))
    return rules


def set_rules(protocol: int, wanted: Sequence[Rule]) -> bool:
    """Make these the rules that bear `protocol`, and tell whether they were not. Raises OSError.

    A new rule comes after others of its priority, and a deletion takes the first that matches. So
    all are added and the old ones then deleted, which leaves no gap.
    """
    present = read_rules(protocol)
    if sorted(present, key=_place) == sorted(wanted, key=_place):
        return False
    with open_netlink() as sock:
        for kind, flags, rules in (_NEW, NLM_F_CREATE, wanted), (_DELETE, 0, present):
            for rule in rules:
                ask(sock, pack(kind, flags, _encode(rule, protocol)))
    return True


def _place(rule: Rule) -> tuple[int, int]:
    return rule.size, rule.priority


def _encode(rule: Rule, protocol: int) -> bytes:
    head = _HEAD.pack(
        _FAMILIES[rule.size], 8 * len(rule.source), _TO_TABLE, _INVERTED * rule.inverted
    )
    numbers = {_PRIORITY: rule.priority, _TABLE: rule.table, _SUPPRESSED: rule.suppressed}
    numbers |= {_MARK: rule.mark} if rule.mark else {}
    parts = [attribute(kind, _NUMBER.pack(value)) for kind, value in numbers.items()]
    source = attribute(_SOURCE, rule.source) if rule.source else b""
    return b"".join([head, *parts, source, attribute(_PROTOCOL, bytes([protocol]))])
