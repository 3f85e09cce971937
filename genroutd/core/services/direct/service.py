"""A site's side: when a direct link is tried, how soon again, and when it is closed."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

from genroutd.core.base.bounded import Cache
from genroutd.core.forwarding.flows import ends_of
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Handler
from genroutd.core.services.direct.attempt import GUESSING, NOT_SHARED, Attempt
from genroutd.core.services.direct.introducer import Introducer
from genroutd.core.services.service import Parts, Service
from genroutd.wire.introductions import MAX_ADDRESSES, Offer, decode_introduced, encode_introduce
from genroutd.wire.items import Item
from genroutd.wire.peering import Endpoint, Punch

MAX_DIRECT, MAX_ATTEMPTS, MAX_REMEMBERED = 128, 16, 1024
FIRST_RETRY, RETRY_GROWTH, LONGEST_RETRY = 10.0, 3, 3600.0
REVIEW_GAP, IDLE_FOR = 10.0, 60.0
PROVEN_AFTER = 30.0  # A link that fails sooner counts as a failed attempt.
SHOWN_FOR = 120.0
CLOSED, LOST = "the direct link was closed, or was idle", "the direct link has stopped answering"


@dataclass(slots=True)
class _Partner:
    used_at: float
    why_not: str = ""
    retry_at: float = -inf
    wait: float = FIRST_RETRY
    seen_from: str = ""  # Its address, as the hub last saw it.
    carried: tuple[int, int] = (0, 0)  # By its direct link, at the last review.


class DirectLinks(Service):
    dormant = True

    def __init__(self, parts: Parts) -> None:
        self._parts, self._node, self._tunnels = parts, parts.node, parts.tunnels
        self._introducer = Introducer(parts)
        self._addresses: Sequence[str] = ()
        self._kept: frozenset[int] = frozenset()
        self._partners: Cache[int, _Partner] = Cache(MAX_REMEMBERED)
        self._attempts: dict[int, Attempt] = {}
        self._links: dict[int, Link] = {}
        self._timer = parts.node.timer(self._review)
        parts.tunnels.on_punch = self._on_punch

    def set_addresses(self, addresses: Sequence[str], now: float) -> None:
        """Give the host's own addresses outside the mesh, once it has a port for peers."""
        self._node.set_time(now)
        self._parts.wake(self)
        if addresses[:MAX_ADDRESSES] != self._addresses:
            self._addresses = addresses[:MAX_ADDRESSES]
            for partner in self._partners.values():  # This is another network.
                partner.retry_at, partner.wait = -inf, FIRST_RETRY

    def keep(self, nodes: Iterable[int], now: float) -> None:
        """Have direct links to these, even while nothing is sent to them."""
        self._node.set_time(now)
        before, self._kept = self._kept, frozenset(nodes)
        if self._kept - before:
            self._timer.at(now)

    def describe(self) -> list[dict[str, Any]]:
        node, rows = self._node, []
        for node_id, partner in self._partners.items():
            link, attempt = self._links.get(node_id), self._attempts.get(node_id)
            if link or node.now < partner.used_at + SHOWN_FOR:
                direct = link if link and link.working else None
                remote = direct and self._tunnels.by_interface[direct.interface].remote
                member = self._parts.roster and self._parts.roster.certificate_of(node_id)
                waits = not (direct or attempt) and partner.retry_at > node.now
                rows.append(
                    {
                        "ip": str(node.ip_of(node_id)),
                        "name": member.name if member else None,
                        "way": "direct" if direct else "hub",
                        "endpoint": str(remote) if remote else None,
                        "reason": None if direct else attempt.state if attempt else partner.why_not,
                        "retry_s": round(partner.retry_at - node.now) if waits else None,
                    }
                )
        return rows

    def items(self) -> Mapping[int, Handler]:
        return {Item.INTRODUCE: self._introducer.on_introduce, Item.INTRODUCED: self._on_introduced}

    def reconfigured(self) -> None:
        for node_id in [] if self._node.settings.direct_links else [*self._attempts, *self._links]:
            self._end_attempt(node_id)
            self._tunnels.close_direct(node_id)

    def carried(self, key: bytes, link: Link, size: int) -> None:
        if link.to_peer and not link.shortcut:
            source, destination = ends_of(key)
            if source == self._node.id and destination != link.neighbour.id:
                self._want(destination, link)

    def link_changed(self, link: Link) -> None:
        if not link.ready:
            self._introducer.forget(link)
        if not link.shortcut:
            return
        node_id, now = link.neighbour.id, self._node.now
        partner = self._partner(node_id)
        if link.ready and link.working:
            self._links[node_id], partner.used_at = link, now
            self._end_attempt(node_id)
            self._timer.by(now + REVIEW_GAP)
            return
        if link.ready and not link.suspect and node_id in self._attempts:
            return  # It is not ready at the other end yet.
        partner.why_not = LOST if link.ready else CLOSED
        if now > link.opened_at + PROVEN_AFTER:
            partner.wait = FIRST_RETRY
        elif now >= partner.retry_at:
            self._back_off(partner)
        if not link.ready:
            self._links.pop(node_id, None)
            self._timer.at(now)

    def _partner(self, node_id: int) -> _Partner:
        partner = self._partners.get(node_id) or _Partner(self._node.now)
        self._partners.put(node_id, partner)
        return partner

    def _want(self, node_id: int, hub: Link) -> None:
        partner, now = self._partner(node_id), self._node.now
        partner.used_at = now
        if now < partner.retry_at or node_id in self._attempts:
            return
        if obstacle := self._obstacle(node_id, hub):
            partner.why_not, partner.retry_at = obstacle, now + 1
        else:
            self._offer(self._begin(node_id), hub, is_reply=False)

    def _obstacle(self, node_id: int, hub: Link) -> str | None:
        parts = self._parts
        if not self._node.settings.direct_links:
            return "direct_links is off"
        if not (hub.member and parts.upkeep.repairing):
            return "direct links need a private mesh, and the scheme lineage"
        if hub.spare or parts.links.is_dear_by_hand(hub):
            return "the link to the hub is a spare or has a cost by hand, which it would go round"
        if any(link.working for link in parts.views.links_to(node_id)):
            return "the way by the hub costs less, or has more room"
        if len(self._attempts) >= MAX_ATTEMPTS or len(self._links) >= MAX_DIRECT:
            return f"there are {MAX_DIRECT} direct links already, or {MAX_ATTEMPTS} being tried"
        return None

    def _begin(self, node_id: int) -> Attempt:
        failed = partial(self._fail, node_id)
        self._attempts[node_id] = Attempt(
            self._node, self._tunnels, node_id, self._may_guess, failed
        )
        return self._attempts[node_id]

    def _may_guess(self) -> bool:
        return all(attempt.state != GUESSING for attempt in self._attempts.values())

    def _offer(self, attempt: Attempt, hub: Link, *, is_reply: bool) -> None:
        offer = Offer(attempt.nonce, self._tunnels.port, self._addresses, is_reply)
        hub.send(encode_introduce(attempt.node_id, offer))

    def _on_introduced(self, hub: Link, item: tuple[Any, ...]) -> None:
        news, now = decode_introduced(item), self._node.now
        node_id, attempt = news.node, self._attempts.get(news.node)
        tunnel = self._tunnels.by_interface.get(hub.interface)
        # Only a hub that we have chosen is believed about where to send.
        if not (tunnel and tunnel.listed) or node_id == self._node.id:
            return
        if news.offer is None:
            if attempt:
                attempt.why_not = NOT_SHARED
                self._fail(node_id)
            return
        partner, seen_from = self._partner(node_id), (news.their_endpoint or Endpoint("", 0)).ip
        if seen_from != partner.seen_from:
            partner.seen_from, partner.retry_at, partner.wait = seen_from, -inf, FIRST_RETRY
        # The two ends count their waits apart, so its turn may come a little before ours.
        due = now >= partner.retry_at - partner.wait / RETRY_GROWTH / 2
        if attempt is None and due and not news.offer.is_reply:
            if link := self._links.get(node_id):
                link.keepalives.check()
            if link or not self._obstacle(node_id, hub):
                attempt = self._begin(node_id)
        if attempt:
            attempt.begin(news, self._addresses)
            if not news.offer.is_reply:
                self._offer(attempt, hub, is_reply=True)

    def _on_punch(self, remote: Endpoint, local: str, punch: Punch) -> None:
        for attempt in list(self._attempts.values()):
            if attempt.nonce == punch.nonce:
                attempt.on_punch(remote, local, punch.stage)

    def _fail(self, node_id: int) -> None:
        partner, link = self._partner(node_id), self._links.get(node_id)
        partner.why_not = self._attempts[node_id].why_not
        self._end_attempt(node_id)
        if link is None:
            self._tunnels.close_direct(node_id)
        if not (link and link.working):
            self._node.counters["direct_links_failed"] += 1
            self._back_off(partner)

    def _back_off(self, partner: _Partner) -> None:
        partner.retry_at = self._node.now + partner.wait
        partner.wait = min(RETRY_GROWTH * partner.wait, LONGEST_RETRY)

    def _end_attempt(self, node_id: int) -> None:
        if attempt := self._attempts.pop(node_id, None):
            attempt.stop()

    def _review(self) -> None:
        now = self._node.now
        for node_id in self._tunnels.direct_nodes() - self._links.keys() - self._attempts.keys():
            self._tunnels.close_direct(node_id)
        for node_id, link in list(self._links.items()):
            partner, carried = self._partner(node_id), (link.gauge.sent, link.gauge.received)
            if carried != partner.carried or node_id in self._kept or self._is_needed(link):
                partner.carried, partner.used_at = carried, now
            elif now >= partner.used_at + IDLE_FOR:
                self._tunnels.close_direct(node_id)
        hubs = (w for w in self._parts.links.ready if w.to_peer and w.working and not w.shortcut)
        if hub := next(hubs, None):
            for node_id in self._kept:
                if not self._parts.views.links_to(node_id):
                    self._want(node_id, hub)
        if self._links or self._kept:
            self._timer.by(now + REVIEW_GAP)

    def _is_needed(self, link: Link) -> bool:
        """With the hub gone, it holds the mesh together."""
        guides = self._parts.directory.guides
        return any(link is guide.parent or link in guide.children for guide in guides)
