"""Charging for transit, and settling along the reverse path (section 3.1, point 5).

A forwarder bills the neighbour that a flow came from. That one passes the bill on, with its own,
until it reaches the source. Amounts are integers on a reliable channel, so the sums are exact.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from genroutd.core.base.bounded import Cache
from genroutd.core.forwarding.flows import KEY_ENDS, KEY_SIZE, LIFETIME, MAX_FLOWS, ends_of
from genroutd.core.forwarding.recovery import MAX_TRAIL
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Handler
from genroutd.core.neighbours.meter import QUEUE_LOW
from genroutd.core.services.pricing.ledger import Store, Totals
from genroutd.core.services.service import Parts, Service
from genroutd.core.services.transit.tolls import plain
from genroutd.wire import WireError
from genroutd.wire.control import fields, optional, pack
from genroutd.wire.items import Item
from genroutd.wire.packet import RECOVERING

CREDITS_A_QUEUED_SECOND = 1000  # For each byte: a queue of 10 ms doubles a good link's price.
PASS_GAP = 0.02  # Lets the bills of many flows share a datagram.
REMEMBERED_FOR = 2 * LIFETIME  # The data path may keep a flow from us for one lifetime.
# The bill for a packet that waited or searched goes the way that others came. While paths change,
# such guesses could lead in a circle.
MAX_GUESSES = MAX_TRAIL
_MODULUS = 2**64  # Of receipts.
_MAX_AMOUNT = 2**62


def price_of(link: Link) -> int:
    """Return the credits for one byte sent over `link`."""
    queued = max(link.gauge.queue - QUEUE_LOW, 0)
    return plain(link.ours.cost) + int(queued * CREDITS_A_QUEUED_SECOND)


@dataclass(slots=True)
class _Upstream:
    link: Link
    key: bytes  # The flow's, as that neighbour sent it.
    used_at: float


class Pricing(Service):
    dormant = True

    def __init__(self, parts: Parts) -> None:
        self._wake = parts.wake
        self._node = parts.node
        self._store: Store | None = None
        self._paid = self._earned = self._written_off = 0
        self._saving = False
        self._settling = False  # Once on, it settles to the end. Turning it off stops new charges.
        self._upstream: Cache[bytes, _Upstream] = Cache(2 * MAX_FLOWS)
        self._fees: Counter[tuple[Link, bytes]] = Counter()  # Not yet saved.
        self._fees_in_saving = 0
        self._due: Counter[tuple[Link, bytes]] = Counter()  # Not yet billed.
        self._guesses: Counter[tuple[Link, bytes]] = Counter()
        self._billed: Counter[Link] = Counter()
        self._receipted: Counter[Link] = Counter()
        self._accepted: Counter[Link] = Counter()
        self._settle_timer = self._node.timer(self._save)
        self._bill_timer = self._node.timer(self._bill)

    def items(self) -> Mapping[int, Handler]:
        return {Item.BILL: self._on_bill, Item.RECEIPT: self._on_receipt}

    def reconfigured(self) -> None:
        if self._node.settings.pricing:
            self._settling = True
            self._wake(self)

    @property
    def totals(self) -> Totals:
        unbilled = self._fees.total() + self._fees_in_saving + self._due.total()
        unsettled = unbilled + self._billed.total() - self._receipted.total()
        return Totals(self._paid, self._earned, unsettled, self._written_off)

    def save_to(self, store: Store) -> None:
        self._store = store

    def restore(self, saved: Totals) -> None:
        """Go on from an earlier run. Its links are gone, so what they owed is written off."""
        self._paid += saved.paid
        self._earned += saved.earned
        self._written_off += saved.written_off + saved.unsettled

    def carries_freely(self) -> bool:
        return not self._node.settings.pricing

    def relaying(self, incoming: Link, key_in: bytes, key_out: bytes) -> None:
        upstream = _Upstream(incoming, key_in, self._node.now)
        if not (key_in[0] & RECOVERING and self._live(key_out[KEY_ENDS])):
            self._upstream.put(key_out[KEY_ENDS], upstream)  # For a packet that is sent again.
        # A search comes back to nodes that it has crossed, and a bill must not follow it round.
        if not (key_out[0] & RECOVERING and self._live(key_out)):
            self._upstream.put(key_out, upstream)

    def _live(self, key: bytes) -> _Upstream | None:
        found = self._upstream.get(key)
        fresh = found and found.link.ready and self._node.now - found.used_at < REMEMBERED_FOR
        return found if fresh else None

    def carried(self, key: bytes, link: Link, size: int) -> None:
        if self._node.settings.pricing and (upstream := self._live(key)):
            fee = size * price_of(link)
            upstream.used_at = self._node.now
            self._earned += fee
            self._fees[upstream.link, upstream.key] += fee
            self._save_soon(at_once=len(self._fees) >= MAX_FLOWS)
        elif key[0] & RECOVERING and not self._live(key) and (first := self._live(key[KEY_ENDS])):
            # A copy that we sent again has begun a search. It may come back, and is not from there.
            self._upstream.put(key, replace(first))

    def _on_bill(self, link: Link, item: tuple[Any, ...]) -> None:
        if not self._settling:
            self._node.counters["items_ignored"] += 1
            return
        key, amount = fields(item, (bytes, int))
        if len(key) != KEY_SIZE or amount > _MAX_AMOUNT:
            raise WireError("not a bill")
        self._accepted[link] += amount
        self._save_soon()
        if ends_of(key)[0] == self._node.id:
            self._paid += amount
            return
        upstream = self._live(key)
        guesses = optional(item, 3) + (upstream is None or bool(key[0] & RECOVERING))
        upstream = upstream or self._live(key[KEY_ENDS])
        if upstream and guesses <= MAX_GUESSES:
            account = upstream.link, upstream.key
            self._due[account] += amount
            self._guesses[account] = max(self._guesses[account], guesses)
            self._bill_timer.by(self._node.now + PASS_GAP)
        else:
            self._written_off += amount

    def _on_receipt(self, link: Link, item: tuple[Any, ...]) -> None:
        (total,) = fields(item, (int,))
        news = (total - self._receipted[link]) % _MODULUS
        if news > self._billed[link] - self._receipted[link]:
            raise WireError("a receipt for more than was billed")
        self._receipted[link] += news
        self._save_soon()

    def link_changed(self, link: Link) -> None:
        if link.ready:
            return
        self._accepted.pop(link, None)
        if lost := self._billed.pop(link, 0) - self._receipted.pop(link, 0):
            self._written_off += lost
            self._save_soon()

    def _save_soon(self, *, at_once: bool = False) -> None:
        node = self._node
        self._settle_timer.by(node.now + (0 if at_once else node.settings.settle_interval))

    def _save(self) -> None:
        """Nothing is billed as earned, or receipted, before the ledger that shows it is safe."""
        if self._saving:
            self._save_soon()
            return
        totals, fees, accepted = self.totals, self._fees, self._accepted.copy()
        self._saving, self._fees, self._fees_in_saving = True, Counter(), fees.total()

        def saved() -> None:
            self._saving, self._fees_in_saving = False, 0
            self._due.update(fees)
            self._bill()
            for link, total in accepted.items():
                link.send(pack(Item.RECEIPT, total % _MODULUS), Item.RECEIPT)

        if self._store:
            self._store(totals, saved)
        else:
            saved()

    def _bill(self) -> None:
        due, self._due = self._due, Counter()
        guesses, self._guesses = self._guesses, Counter()
        for (link, key), amount in due.items():
            bill = pack(Item.BILL, key, min(amount, _MAX_AMOUNT), guesses[link, key])
            if link.ready and amount <= _MAX_AMOUNT and link.send(bill):
                self._billed[link] += amount
            else:
                self._written_off += amount
                self._save_soon()
