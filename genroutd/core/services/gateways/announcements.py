"""Which prefixes the mesh has, and how many nodes hold each; never who they are, or where.

Counts are summed up the first guide tree, and the founder's totals come down it. What goes up
owes nothing to what came down, so a withdrawn prefix cannot circle.

Any member could fill the pages with prefixes that it was not given. So a member keeps all that its
neighbours say, and gives the room on the pages that it sends to the prefixes that have been proven.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from math import inf
from typing import Any

from genroutd.core.base.node import Node
from genroutd.core.base.prefixes import Prefix
from genroutd.core.convergence.upkeep import Upkeep
from genroutd.core.convergence.views import View
from genroutd.core.lookup.guides import Guide
from genroutd.core.neighbours.link import Link
from genroutd.core.services.gateways.proofs import MAX_HOLDERS, Proofs
from genroutd.wire import WireError
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Item

PAGES = 64  # A prefix's pattern picks its page, and a change sends only that page.
PAGE_SIZE = 60  # So that a page fits a datagram.
MAX_UNPROVEN = 8  # On a page that a member passes on.
GAP = 0.05
REPAIR_TIME = 0.5
LONGEST_EPOCH = 20.0
_IPV4 = 192  # Added to the length of an IPv4 prefix.
_BELOW, _ABOVE = Item.PREFIXES_BELOW, Item.PREFIXES_ABOVE

Page = dict[Prefix, int]


def encode_page(page: Page) -> bytes:
    return b"".join(
        bytes([length + _IPV4 * (len(address) == 4), count]) + address[: (length + 7) // 8]
        for (address, length), count in page.items()
    )


def decode_page(number: int, packed: bytes) -> Page:
    page: Page = {}
    at = 0
    while at < len(packed):
        size, length = (4, packed[at] - _IPV4) if packed[at] >= _IPV4 else (16, packed[at])
        end = at + 2 + (length + 7) // 8
        if length > 8 * size or end > len(packed) or not packed[at + 1]:
            raise WireError("not a prefix")
        prefix = Prefix.of(packed[at + 2 : end].ljust(size, b"\0"), length)
        if prefix.pattern % PAGES != number or len(page) == PAGE_SIZE or prefix in page:
            raise WireError("a prefix that does not belong on its page")
        page[prefix], at = packed[at + 1], end
    return page


class Announcements:
    def __init__(
        self,
        node: Node,
        upkeep: Upkeep,
        guide: Guide,
        proofs: Proofs,
        changed: Callable[[list[Prefix]], None],
    ) -> None:
        """`changed` is given the prefixes whose count has."""
        self._changed = changed
        self._node = node
        self._upkeep = upkeep
        self._guide = guide
        self._proofs = proofs
        self.counts: dict[Prefix, int] = {}
        self._own: dict[int, Page] = {}
        self._held: frozenset[Prefix] = frozenset()
        self._totals: dict[int, Page] = {}
        # By page, then by direction and link. What lost links said stands under None.
        self._heard: dict[int, dict[tuple[int, Link | None], Page]] = {}
        self._told: dict[int, set[tuple[int, Link]]] = {}
        self._dirty: set[int] = set()
        self._told_at = -inf
        self._timer = node.timer(self._tell)
        self._repair = node.timer(self._forget_lost)

    @property
    def synced(self) -> bool:
        return not self._timer.running

    def hold(self, prefixes: frozenset[Prefix]) -> None:
        before, self._own, self._held = self._own, {}, prefixes
        for prefix in prefixes:
            self._own.setdefault(prefix.pattern % PAGES, {})[prefix] = 1
        self._review([*before, *self._own])

    def on_page(self, link: Link, item: tuple[Any, ...]) -> None:
        number, packed = fields(item, (int, bytes))
        if number >= PAGES:
            raise WireError("no such page")
        page = decode_page(number, packed)
        heard = self._heard.setdefault(number, {})
        if page:
            heard[item[0], link] = page
        else:
            heard.pop((item[0], link), None)
        self._review([number])

    def link_went_down(self, link: Link) -> None:
        """What lay beyond the link is most likely still there: keep it until the tree is mended."""
        for number, heard in self._heard.items():
            for kind in (_BELOW, _ABOVE):
                page = heard.pop((kind, link), None)
                if page and not (link.theirs.roaming or link.given_up):
                    heard[kind, None] = self._merge([heard.get((kind, None), {}), page], kind)
                    self._repair.by(self._node.now + self._mending_time())
                if page:
                    self._review([number])

    def _mending_time(self) -> float:
        upkeep = self._upkeep
        return REPAIR_TIME + upkeep.crossing_time if upkeep.repairing else LONGEST_EPOCH

    def on_settled(self, view: View) -> None:
        if not view.living:
            self._forget_lost()

    def _forget_lost(self) -> None:
        self._repair.stop()
        for number, heard in self._heard.items():
            for kind in (_BELOW, _ABOVE):
                if heard.pop((kind, None), None):
                    self._review([number])

    def review(self, prefix: Prefix) -> None:
        """The prefix's proof has come or gone, which matters on a page with too little room."""
        if len(self._totals.get(number := prefix.pattern % PAGES, ())) > MAX_UNPROVEN:
            self._review([number])

    def review_all(self) -> None:
        self._review([*self._totals, *self._heard])

    def _review(self, numbers: Iterable[int]) -> None:
        self._dirty.update(numbers)
        if self._dirty:
            self._timer.by(self._told_at + GAP)

    def _tell(self) -> None:
        self._told_at = self._node.now
        children = self._guide.children
        dirty, self._dirty = sorted(self._dirty), set()
        if changed := [prefix for number in dirty for prefix in self._tell_page(number, children)]:
            self._changed(changed)

    def _tell_page(self, number: int, children: list[Link]) -> list[Prefix]:
        heard = {
            (kind, link): page
            for (kind, link), page in self._heard.get(number, {}).items()
            if link is None or link.in_trees
        }
        parts = [page for (kind, _), page in heard.items() if kind == _BELOW]
        below = self._merge([self._own.get(number, {}), *parts], _BELOW)
        parts = [page for (kind, _), page in heard.items() if kind == _ABOVE]
        total = self._merge([below, *parts], _ABOVE)
        parent, kept = self._guide.parent, self._cut(total)
        self._post(number, _BELOW, [parent] if parent and parent.ready else [], self._cut(below))
        self._post(number, _ABOVE, [link for link in children if link is not parent], kept)
        if not self._node.member:
            total = kept

        before = self._totals.pop(number, {})
        if total:
            self._totals[number] = total
        for prefix in before.keys() - total.keys():
            del self.counts[prefix]
        self.counts.update(total)
        return [prefix for prefix in before | total if before.get(prefix) != total.get(prefix)]

    def _post(self, number: int, kind: int, to: list[Link], page: Page) -> None:
        """Give `page` to the links `to`, and take it back from any others that had it."""
        told = self._told.setdefault(number, set())
        former = [link for its_kind, link in told if its_kind == kind and link not in to]
        for links, its_page in ((former, {}), (to, page)):
            item = pack(kind, number, encode_page(its_page))
            for link in sorted(links, key=lambda link: link.cookie):
                if link.ready and (its_page or (kind, link) in told):
                    link.send(item, (kind, number))
                (told.add if its_page else told.discard)((kind, link))

    def _merge(self, pages: list[Page], kind: int) -> Page:
        """Counts from below are of different nodes, and add up. Those from above are totals."""
        merged: Page = {}
        for page in pages:
            for prefix, count in page.items():
                had = merged.get(prefix, 0)
                merged[prefix] = min(
                    had + count if kind == _BELOW else max(had, count), MAX_HOLDERS
                )
        return merged

    def _cut(self, page: Page) -> Page:
        """Return what fits a page. The shortest are kept, since they cover the most."""
        shortest = sorted(page, key=lambda prefix: (prefix.length, prefix.address))
        believed, unproven = self._by_merit(shortest) if self._node.member else (shortest, [])
        if len(believed) > PAGE_SIZE:
            self._node.counters["prefixes_over_limit"] += 1
            self._node.log("prefix", "the mesh has too many prefixes; some are lost", warning=True)
        kept = set([*believed, *unproven[:MAX_UNPROVEN]][:PAGE_SIZE])
        return {prefix: page[prefix] for prefix in shortest if prefix in kept}

    def _by_merit(self, prefixes: list[Prefix]) -> tuple[list[Prefix], list[Prefix]]:
        """Return the proven and the others. Holders take turns, so that one with a wide grant,
        and any number of prefixes in it, gets no more room than another that needs it."""
        taken: Counter[int] = Counter()
        turns: dict[Prefix, int] = {}
        for prefix in prefixes:
            ours = [self._node.id] if prefix in self._held else []
            if holders := [*ours, *self._proofs.holders(prefix)]:
                holder = min(holders, key=taken.__getitem__)
                taken[holder] += 1
                turns[prefix] = taken[holder]
        return sorted(turns, key=turns.__getitem__), [p for p in prefixes if p not in turns]
