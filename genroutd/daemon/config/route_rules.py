"""Rules that choose the kernel's routes to announce, in the words of `ip route`."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

from genroutd.core.base.prefixes import Prefix, parse_prefix
from genroutd.core.base.settings import suggestion

MAX_RULES = 64
MAIN = 254
TABLES = {"main": MAIN, "default": 253}
PROTOCOLS = {
    "kernel": 2,
    "boot": 3,
    "static": 4,
    "ra": 9,
    "zebra": 11,
    "bird": 12,
    "dhcp": 16,
    "keepalived": 18,
    "babel": 42,
    "bgp": 186,
    "isis": 187,
    "ospf": 188,
    "rip": 189,
    "eigrp": 192,
}
_FORM = "[deny] [default] [proto NAME] [table NUMBER] [within PREFIX]"


class RouteRule(NamedTuple):
    deny: bool = False
    default: bool = False  # It is for default routes, and else for all others.
    protocol: int | None = None
    table: int = MAIN
    within: Prefix | None = None

    def matches(self, prefix: Prefix, protocol: int, table: int) -> bool:
        return (
            table == self.table
            and self.protocol in (None, protocol)
            and prefix.is_default == self.default
            and (self.within is None or self.within.covers(prefix))
        )


def chosen(rules: Iterable[RouteRule], prefix: Prefix, protocol: int, table: int) -> bool:
    """The first rule that matches decides."""
    return next((not rule.deny for rule in rules if rule.matches(prefix, protocol, table)), False)


def parse_rule(text: str) -> RouteRule:
    """Raise ValueError."""
    rule, words, seen = RouteRule(), iter(text.lower().split()), set()
    for word in words:
        if word in seen:
            raise ValueError(f"{text!r:.60} has {word} twice")
        seen.add(word)
        if word == "deny":
            rule = rule._replace(deny=True)
        elif word == "default":
            rule = rule._replace(default=True)
        elif word not in ("proto", "table", "within") or (value := next(words, None)) is None:
            raise ValueError(f"{text!r:.60} is not of the form {_FORM}")
        elif word == "proto":
            rule = rule._replace(protocol=_number(word, value, PROTOCOLS, 2**8))
        elif word == "table":
            rule = rule._replace(table=_number(word, value, TABLES, 2**32))
        else:
            rule = rule._replace(within=parse_prefix(value))
    return rule


def _number(key: str, word: str, names: dict[str, int], limit: int) -> int:
    with contextlib.suppress(ValueError):
        if 0 < (number := names.get(word) or int(word[:20])) < limit:
            return number
    near = suggestion(word[:60], list(names))
    raise ValueError(f"{key} {word!r:.60} is no known name, nor from 1 to {limit - 1}{near}")
