"""This node's name and IPv4 address, and the other nodes that claim the same.

A pattern that is held twice shows where the two branches of a guide meet, and both holders are
then asked to look. Of rivals, only the lowest identity goes on holding the pattern, so that many
nodes with one name cost little. The others keep in touch with it, and take over if it goes.
"""

import ipaddress
import unicodedata
from dataclasses import dataclass, field
from typing import NamedTuple

from genroutd.core.base.bounded import Cache, Rate
from genroutd.core.base.node import Node
from genroutd.core.base.patterns import pattern
from genroutd.core.endpoint.outbox import Outbox
from genroutd.core.lookup.directory import Directory
from genroutd.core.lookup.summary import mark_of
from genroutd.wire.items import Message
from genroutd.wire.lookups import Answer

MAX_RIVALS = 16
POLL = 10.0
FORGOTTEN_AFTER = 2.5 * POLL
CHECK_SPREAD = 0.5  # The first to look tells the others, who then need not.


def name_pattern(name: str) -> int:
    folded = unicodedata.normalize("NFKC", name).casefold().removesuffix(".")
    return pattern(b"d", folded.encode(errors="replace"))


def ipv4_pattern(address: bytes) -> int:
    return pattern(b"4", address)


class About(NamedTuple):
    """What a node says of itself."""

    name: str
    ipv4: bytes  # Empty if it has none.
    namesake: int  # Another node that has its name, or 0.
    asks: bool

    def claims(self, wanted: int) -> bool:
        return wanted in (name_pattern(self.name), ipv4_pattern(self.ipv4))


@dataclass(slots=True)
class Claim:
    kind: str
    text: str
    rivals: Cache[int, float] = field(default_factory=lambda: Cache(MAX_RIVALS))  # When heard.


class Claims:
    def __init__(self, node: Node, directory: Directory, outbox: Outbox) -> None:
        self._node = node
        self._directory = directory
        self._outbox = outbox
        self.by_pattern: dict[int, Claim] = {}
        self.ipv4 = b""
        self._name = name_pattern(node.name)
        self._held: frozenset[int] = frozenset()
        self._doubted: set[int] = set()
        self._rechecks = Rate(1, 1)
        self._check_timer = node.timer(self._check)
        self._poll_timer = node.timer(self._poll)

    def configure(self) -> None:
        name, address = self._node.name, self._node.settings.ipv4.partition("/")[0]
        self._name = name_pattern(name)
        self.ipv4 = ipaddress.IPv4Address(address).packed if address else b""
        wanted = {self._name: Claim("name", name), ipv4_pattern(self.ipv4): Claim("ipv4", address)}
        self.by_pattern = {p: self.by_pattern.get(p, c) for p, c in wanted.items() if c.text}
        self._hold()

    def about(self, *, asks: bool) -> About:
        name = self.by_pattern.get(self._name)
        return About(self._node.name, self.ipv4, min(name.rivals, default=0) if name else 0, asks)

    def tell(self, node_id: int, *, asks: bool) -> None:
        self._outbox.send_message(node_id, Message.ABOUT, *self.about(asks=asks))

    def on_about(self, source: int, about: About) -> None:
        node, is_rival = self._node, False
        for wanted, claim in self.by_pattern.items():
            if not about.claims(wanted):
                claim.rivals.pop(source, None)
                continue
            if not claim.rivals:
                text = f"{node.ip_of(source)} has this node's {claim.kind} too, {claim.text!r:.80}"
                node.log("duplicate", f"{text}; give one of them another", warning=True)
            is_rival = True
            claim.rivals.put(source, node.now)
            claim.rivals.move_to_end(min(claim.rivals))  # The one that matters is never pushed out.
            self._poll_timer.by(node.now + POLL)
        self._hold()
        if about.asks:
            self.tell(source, asks=False)
            if not is_rival and self._rechecks.allows(node.now):
                self._ask_rivals()  # Someone wants us, and the duplicate may have been mended.

    def on_doubled(self, mark: int) -> None:
        self._doubted |= {wanted for wanted in self._held if mark_of(wanted) == mark}
        if self._doubted:
            self._check_timer.by(self._node.now + CHECK_SPREAD * self._node.rng.random())

    def _check(self) -> None:
        doubted, self._doubted = self._doubted & self._held, set()
        for wanted in sorted(doubted):
            self._directory.ask(wanted, every=True, answered=self._on_answer)

    def _on_answer(self, answer: Answer) -> None:
        if answer.node != self._node.id:
            self.tell(answer.node, asks=True)

    def _poll(self) -> None:
        now = self._node.now
        for claim in self.by_pattern.values():
            for rival in [r for r, at in claim.rivals.items() if now > at + FORGOTTEN_AFTER]:
                del claim.rivals[rival]
            if claim.rivals:
                self._poll_timer.by(now + POLL)
        self._hold()
        self._ask_rivals()

    def _ask_rivals(self) -> None:
        for rival in {min(claim.rivals) for claim in self.by_pattern.values() if claim.rivals}:
            self.tell(rival, asks=True)

    def _hold(self) -> None:
        own = self._node.id
        held = frozenset(p for p, c in self.by_pattern.items() if own <= min(c.rivals, default=own))
        if held != self._held:
            self._held = held
            self._directory.hold(self, held)
