"""Asking a holder that is in use whether it is still there, so that none need wait for an epoch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from genroutd.core.base.node import Node
from genroutd.core.base.prefixes import Prefix
from genroutd.core.endpoint.outbox import Outbox
from genroutd.core.lookup.search import Searches
from genroutd.core.services.gateways.anycast import Anycast, Holder
from genroutd.core.services.gateways.routes import Routes
from genroutd.wire.control import fields, optional
from genroutd.wire.items import Message

INTERVAL = 0.5
MISSES = 3
WATCHED_FOR = 2.0  # After a packet.
MAX_WATCHED = 1024


@dataclass(slots=True)
class _Watch:
    holder: Holder
    until: float
    number: int  # Random, so that only a node on the way could forge the answer.
    misses: int = 0


class Checks:
    def __init__(
        self,
        node: Node,
        searches: Searches,
        outbox: Outbox,
        routes: Routes,
        anycast: Anycast,
        ended: Callable[[Prefix], None],
    ) -> None:
        """`ended` is given a prefix whose holder is no longer watched."""
        self._ended = ended
        self._node = node
        self._searches = searches
        self._outbox = outbox
        self._routes = routes
        self._anycast = anycast
        self._watches: dict[tuple[int, int], _Watch] = {}  # By node and pattern.
        self._held: set[int] = set()
        self._timer = node.timer(self._check)

    def watch(self, holder: Holder, seconds: float) -> None:
        key, until = (holder.node, holder.prefix.pattern), self._node.now + seconds
        if watch := self._watches.get(key):
            watch.until = max(watch.until, until)
        elif len(self._watches) < MAX_WATCHED:
            self._watches[key] = _Watch(holder, until, self._node.rng.getrandbits(32) or 1)
            self._timer.by(self._node.now + INTERVAL)

    def _check(self) -> None:
        now = self._node.now
        patience = max(MISSES, 2 * self._searches.crossing_time / INTERVAL)
        for key, watch in list(self._watches.items()):
            if watch.misses >= patience:
                self._lose(key)
            elif watch.misses or now < watch.until:
                watch.misses += 1
                self._outbox.send_message(key[0], Message.CHECK, key[1], watch.number)
            else:
                del self._watches[key]
                self._ended(watch.holder.prefix)
        if self._watches:
            self._timer.by(now + INTERVAL)

    def _lose(self, key: tuple[int, int]) -> None:
        self._node.counters["holders_lost"] += 1
        self._anycast.lose(self._watches.pop(key).holder)

    def on_check(self, source: int, values: tuple[Any, ...]) -> None:
        (pattern,) = fields(values, (int,))
        held, number = pattern in self._held, optional(values, 2)
        self._outbox.send_message(source, Message.HELD, pattern, held, number)

    def on_held(self, source: int, values: tuple[Any, ...]) -> None:
        pattern, held = fields(values, (int, bool))
        watch, number = self._watches.get((source, pattern)), optional(values, 3)
        if watch and (number == watch.number or not (number or watch.holder.echoes)):
            watch.misses, watch.holder.echoes = 0, bool(number)
            if not held:
                self._lose((source, pattern))

    def on_routes(self) -> None:
        self._held = {prefix.pattern for prefix in self._routes.own}
