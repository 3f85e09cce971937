"""A hub's side: telling two of its peers where it sees the other.

A member cannot name that endpoint itself, so it cannot turn another's guessing on a stranger.
"""

from typing import Any

from genroutd.core.base.bounded import Rate
from genroutd.core.neighbours.link import Link
from genroutd.core.services.service import Parts
from genroutd.wire.introductions import Introduced, decode_introduce
from genroutd.wire.peering import UDP, Endpoint

A_SECOND, AT_ONCE = 2, 64  # That one link may ask for.


class Introducer:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._rates: dict[Link, Rate] = {}

    def on_introduce(self, link: Link, item: tuple[Any, ...]) -> None:
        parts, (target, offer) = self._parts, decode_introduce(item)
        rate = self._rates.setdefault(link, Rate(A_SECOND, AT_ONCE))
        if not offer.is_reply and not rate.allows(parts.node.now):
            parts.node.counters["dropped_introduction_rate"] += 1
            return
        others = [w for w in parts.views.links_to(target) if w.working and self._may_join(link, w)]
        other = min(others, key=lambda one: not self._seen_at(one), default=None)
        if other is None:
            link.send(Introduced(target, None).encode())
            return
        parts.node.counters["introductions"] += 1
        rtt_ms = round(1000 * (link.meter.rtt + other.meter.rtt))
        ends = self._seen_at(link), self._seen_at(other)
        other.send(Introduced(link.neighbour.id, offer, *ends, rtt_ms).encode())

    def forget(self, link: Link) -> None:
        self._rates.pop(link, None)

    def _may_join(self, link: Link, other: Link) -> bool:
        """A direct link must not go round this node's policy."""
        members = all(one.member and one.to_peer and not one.shortcut for one in (link, other))
        return members and link.ours.transit and (link, other) not in self._parts.flows.barred

    def _seen_at(self, link: Link) -> Endpoint | None:
        remote = self._parts.tunnels.by_interface[link.interface].remote
        return remote if remote and remote.via == UDP else None
