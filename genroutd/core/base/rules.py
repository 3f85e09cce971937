"""Settings that name neighbours: `pair_transit` and `power_cost`."""

import contextlib
import functools
import shlex
from fnmatch import fnmatchcase
from ipaddress import IPv6Address
from typing import NamedTuple

MAX_RULES = 64
MAX_RULE_LENGTH = 600
LEAST_EXTRA, MOST_EXTRA = -9, 500  # The least leaves a good link a cost of 1.
REFUSE = "refuse"


class PairRule(NamedTuple):
    first: str
    second: str
    extra: int | None  # None refuses.

    def __str__(self) -> str:
        return shlex.join([*self[:2], REFUSE if self.extra is None else str(self.extra)])


class LinkRule(NamedTuple):
    neighbour: str
    extra: int

    def __str__(self) -> str:
        return shlex.join([self.neighbour, str(self.extra)])


@functools.lru_cache(maxsize=16)
def pair_rules(texts: tuple[str, ...]) -> tuple[PairRule, ...]:
    """Read rules such as "west east refuse", or raise ValueError."""
    return tuple(
        PairRule(x, y, None if extra.lower() == REFUSE else _extra(extra, LEAST_EXTRA))
        for x, y, extra in _words(texts, f"NEIGHBOUR NEIGHBOUR {REFUSE}|COST")
    )


@functools.lru_cache(maxsize=16)
def link_rules(texts: tuple[str, ...]) -> tuple[LinkRule, ...]:
    """Read rules such as "wlan* 20", or raise ValueError."""
    return tuple(LinkRule(x, _extra(extra, 0)) for x, extra in _words(texts, "NEIGHBOUR COST"))


def selects(word: str, name: str, interface: str, ip: IPv6Address) -> bool:
    """Whether `word` is a neighbour's address, its name, or a glob of the interface to it."""
    with contextlib.suppress(ValueError):
        return IPv6Address(word) == ip
    return word == name or fnmatchcase(interface, word)


def _words(texts: tuple[str, ...], form: str) -> list[list[str]]:
    if len(texts) > MAX_RULES or any(len(text) > MAX_RULE_LENGTH for text in texts):
        raise ValueError(f"the limit is {MAX_RULES} rules of {MAX_RULE_LENGTH} characters")
    rules = []
    for text in texts:
        try:
            words = shlex.split(text)
        except ValueError:
            words = []
        if len(words) != len(form.split()) or not all(words):
            raise ValueError(f"{text!r:.60} is not of the form {form}")
        rules.append(words)
    return rules


def _extra(word: str, least: int) -> int:
    with contextlib.suppress(ValueError):
        if least <= int(word) <= MOST_EXTRA:
            return int(word)
    raise ValueError(f"{word!r:.60} is not a cost from {least} to {MOST_EXTRA}")
