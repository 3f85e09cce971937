"""The neighbours: every link's opening, profile and end, and the items that arrive on it.

Every control datagram comes in here. A hello from a stranger begins a handshake, which makes a
`Link`. Each end then sends its profile: the link's cost, its number for the neighbour, and whether
it carries transit. With the neighbour's profile the link is ready, and only then do the layers
above hear of it, or get its items.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from math import inf
from typing import TYPE_CHECKING, Any, Protocol

from genroutd.core.base.bounded import Cache
from genroutd.core.base.node import Node
from genroutd.core.base.own_rules import LinkFacts
from genroutd.core.base.settings import HOP, MAX_COST, SHUNNED
from genroutd.core.neighbours.damping import Damping
from genroutd.core.neighbours.data_check import FULL, explain
from genroutd.core.neighbours.discovery import Discovery
from genroutd.core.neighbours.handshake import ONE_WAY, Handshakes, LinkKey, Opened
from genroutd.core.neighbours.link import GOODBYE, Link, Neighbour, Profile
from genroutd.core.neighbours.liveness import Event, State
from genroutd.core.neighbours.loss import FIRST_SAMPLES
from genroutd.core.neighbours.rate import Medium, Told
from genroutd.core.neighbours.renewal import Renewal
from genroutd.wire import VERSION, ForgedError, NoSessionError, WireError, auth
from genroutd.wire.control import (
    RENEWS_KEYS,
    TAKES_PARTS,
    Control,
    Exchange,
    Hello,
    Open,
    Paper,
    SealedExchange,
    VersionError,
    decode_control,
    fields,
    optional,
    pack,
)
from genroutd.wire.items import Item

if TYPE_CHECKING:
    from genroutd.core.members.cipher import Cipher
    from genroutd.core.members.roster import Roster

MAX_LINKS = 4096
MAX_LINKS_A_MEMBER = 64
MAX_PORTS = MAX_LINKS  # Release 0.2 takes no higher port.
ONE_BYTE_PORTS = 128  # In an address.
PORT_REST = 600.0  # Far longer than any node trusts an address.
DAMPED_COST = 8 * HOP
UNPROVEN_COST = 20 * HOP  # Until the first samples of a link that there is reason to doubt.
# A narrow link loses to a way round by two hops, and not to a longer one.
NARROW_COST = HOP * 3 // 2
BLOCKED_COST = 15 * SHUNNED  # More than any toll.
MAX_LOST = 64
SETTLING = 3.0  # A neighbour that is found later than this on an interface has moved there.
SURVEY_GAP = 0.5
LOSS_UNIT = 1000

Handler = Callable[[Link, tuple[Any, ...]], None]


def _kind_of(item: Any) -> int:
    if type(item) is not tuple or not item or type(item[0]) is not int:
        raise WireError("not an item")
    return item[0]


class LinkEvents(Protocol):
    """What the links tell the layers above, and ask of them."""

    items: Mapping[int, Handler]

    def ways_changed(self, failed: Link | None = None) -> None:
        """`failed` is given if the only change is that this link is no way any more."""

    def link_came_up(self, link: Link) -> None: ...
    def link_went_down(self, link: Link) -> None: ...
    def link_state_changed(self, link: Link, before: State) -> None: ...
    def link_repriced(self, link: Link) -> None: ...
    def link_filled(self, link: Link) -> None: ...
    def met_clone(self, boot: int, name: str) -> None: ...
    def adjust(self, link: Link, profile: Profile) -> Profile: ...


class Links:
    def __init__(
        self, node: Node, keys: Sequence[bytes], roster: "Roster | None", events: LinkEvents
    ) -> None:
        self._node = node
        self._roster = roster
        self._events = events
        self.discovery = Discovery(node, keys)
        self.transmit = self.discovery.transmit
        self.handshakes = Handshakes(
            node, self.discovery, roster, events.met_clone, lambda key: self._refuse(key, ONE_WAY)
        )
        self.ready: list[Link] = []
        self._links: dict[LinkKey, Link] = {}
        self._renewals: dict[Link, Renewal] = {}
        self._awake: dict[Link, None] = {}
        self._stirred: dict[Link, None] = {}
        self._ports: Cache[Neighbour, tuple[int, float]] = Cache(MAX_PORTS)  # And when last used.
        self.lost: Cache[str, str] = Cache(MAX_LOST)  # By interface: how its last link failed.
        self._wary = False
        self._surveyed_at = -inf
        self._fixed_costs: dict[str, int] = {}
        self._media: dict[str, Medium] = {}
        self._leaving = False
        self._damping = Damping()
        self._damping_timer = node.timer(self.update_profiles)

    def find(self, interface: str, address: str) -> Link | None:
        link = self._links.get((interface, address))
        return link if link and link.ready else None

    def to(self, neighbour: Neighbour | None) -> Link | None:
        """Return the best link to a neighbour, who may have several."""
        links = (link for link in self.ready if link.neighbour == neighbour)
        return min(links, key=lambda link: link.tree_cost, default=None)

    @property
    def settled(self) -> bool:
        """Only a link that has done something can have stopped being so, and a hub has many."""
        while self._stirred:
            link, _ = self._stirred.popitem()
            if link.ready and not link.settled:
                self._stirred[link] = None
                return False
        return True

    @property
    def opening(self) -> bool:
        """Whether a neighbour has been heard whose link is not ready yet."""
        return len(self._links) > len(self.ready) or self.handshakes.under_way

    @property
    def measuring(self) -> bool:
        return self._wary and any(link.meter.inward.studying for link in self.ready)

    def interface_down(self, name: str) -> None:
        self.discovery.remove(name)
        self.handshakes.forget(name)
        self._media.pop(name, None)
        for link in [link for link in self._links.values() if link.interface == name]:
            self.close(link, "its interface went down")

    def set_interface_cost(self, name: str, cost: int | None) -> None:
        if cost is None:
            self._fixed_costs.pop(name, None)
        else:
            self._fixed_costs[name] = cost
        for link in [link for link in self._links.values() if link.interface == name]:
            self.measured(link)

    def set_rates(self, name: str, rates: Mapping[str, Told], *, is_radio: bool) -> None:
        medium = self._medium(name)
        before, medium.rates, medium.is_radio = medium.rates, dict(rates), is_radio
        for link in [link for link in self._links.values() if link.interface == name]:
            if not is_radio and before.get("") != rates.get(""):
                link.gauge.rate.forget()  # Someone has changed the port or the shaper.
            link.gauge.review_rate()

    def set_busy(self, name: str, share: float) -> None:
        medium = self._medium(name)
        medium.busy, medium.busy_at = share, self._node.now

    def _medium(self, name: str) -> Medium:
        return self._media.setdefault(name, Medium())

    def is_dear_by_hand(self, link: Link) -> bool:
        return self._fixed_costs.get(link.interface, 0) > HOP

    def filled(self, link: Link) -> None:
        if link.meter.queued:  # Keepalives share the queue, and so do the interface's other links.
            for other in self.ready:
                if other.interface == link.interface:
                    other.meter.note_crowded(self._node.now)
        self._events.link_filled(link)

    def on_tallied(self, link: Link, item: tuple[Any, ...]) -> None:
        link.gauge.on_answer(item)

    def leave(self) -> None:
        self._leaving = True
        self.update_profiles()

    def review_members(self) -> None:
        """Close the links of those who are no members any more, or never were."""
        for link in list(self._links.values()):
            if self._roster and link.member:
                link.member = self._roster.newest(link.member)
                link.name = link.member.name
            if self._roster and link.member and (problem := self._roster.objection(link.member)):
                self.close(link, f"it {problem}")
            elif self._roster and self._roster.strict and not link.member:
                self.close(link, "it is no member")

    def close_all(self) -> None:
        for link in self._links.values():
            self._shut(link)
        self._links.clear()
        self._awake.clear()
        self._stirred.clear()
        self.ready.clear()
        self.discovery.up.clear()
        self._events.ways_changed()

    def receive(self, link_key: LinkKey, datagram: bytes, arrived: float) -> None:
        counters = self._node.counters
        counters["control_received"] += 1
        interface = self.discovery.up.get(link_key[0])
        if interface is None:
            counters["dropped_unknown_interface"] += 1
            return
        if not self.discovery.authentic(datagram, "" if interface.peer else link_key[1]):
            self._refuse_key(link_key, datagram)
            return
        try:
            message = decode_control(auth.body_of(datagram))
        except VersionError as error:
            counters["dropped_wire_version"] += 1
            self._refuse(link_key, f"its wire version is {error.version}, ours is {VERSION}")
            return
        except WireError:
            counters["dropped_malformed"] += 1
            return
        self.take(link_key, message, arrived)

    def take(self, link_key: LinkKey, message: Control, arrived: float) -> None:
        """Act on a message whose MAC has been checked."""
        if isinstance(message, Exchange):
            self._on_exchange(link_key, message, arrived, None)
        elif isinstance(message, SealedExchange):
            self._on_sealed(link_key, message.sealed, arrived)
        elif isinstance(message, Paper):
            if message.statement:
                self.handshakes.papers.take(message.statement, link_key[0])
            else:
                self.handshakes.papers.on_request(link_key, self.handshakes.sender(link_key))
        elif Neighbour(message.node, message.boot) != (self._node.id, self._node.boot):
            self._on_greeting(link_key, message)

    def flush(self) -> None:
        awake, self._awake = self._awake, {}
        for link in awake:
            if self._links.get((link.interface, link.address)) is link:
                link.exchanges.flush()

    def update_profiles(self) -> None:
        for link in self._links.values():
            self.measured(link)

    def check_all(self) -> None:
        for link in self.ready:
            link.keepalives.check()
            link.data.request()

    def set_extra_costs(self, link: Link, extras: Sequence[int]) -> None:
        link.extra_costs = extras
        self.measured(link)

    def wake(self, link: Link) -> None:
        self._awake[link] = None
        if link.ready:
            self._stirred[link] = None

    def close(self, link: Link, reason: str) -> None:
        node = self._node
        del self._links[link.interface, link.address]
        self._shut(link)
        self._port(link.neighbour)
        self._wary = self._wary and any(other.meter.chance < 1 for other in self._links.values())
        if link.ready and link.shortcut:  # It is meant to come and go.
            node.log("neighbour", f"left {self._describe(link)}: {reason}")
        elif link.ready:
            self._damping.fail((link.interface, link.neighbour.id), node.now)
            node.counters["links_lost"] += 1
            node.log("neighbour", f"lost {self._describe(link)}: {reason}")
            if reason != GOODBYE:
                self.lost.put(link.interface, f"{link.name!r:.80} was lost: {reason}")
        link.apply(Event.END)

    def _shut(self, link: Link) -> None:
        link.shut()
        if renewal := self._renewals.pop(link, None):
            renewal.stop()

    def unseal(self, link: Link, sealed: bytes, context: bytes) -> bytes:
        """Open what a member has sealed for its link, under whichever keys the link has."""
        if link.cipher is None:
            raise NoSessionError("sealed data on a link with no keys")
        try:
            return link.cipher.unseal(sealed, context)
        except ForgedError:
            renewal = self._renewals.get(link)
            for cipher in renewal.spares if renewal else ():
                with contextlib.suppress(ForgedError):
                    plain = cipher.unseal(sealed, context)
                    self._renewals[link].heard_under(cipher)
                    return plain
            raise

    def on_renewal(self, link: Link, item: tuple[Any, ...]) -> None:
        if renewal := self._renewals.get(link):
            renewal.on_item(item)

    def state_changed(self, link: Link, before: State) -> None:
        self._stirred[link] = None
        if link.state == State.CLOSED:
            del self._stirred[link]
            if before != State.OPENING:
                self.ready.remove(link)
                self.discovery.count_link(link.interface, -1)
                self._events.ways_changed(link)
                self._events.link_went_down(link)
        elif before == State.OPENING:
            self.ready.append(link)
            self.lost.pop(link.interface, None)
            self.discovery.count_link(link.interface, 1)
            self._node.log("neighbour", f"found {self._describe(link)}")
            self._notice_arrival(link)
            self._events.ways_changed()
            self._events.link_came_up(link)
        else:
            self._events.ways_changed(link if link.suspect else None)
            if link.state == State.SUSPECT:
                self._node.counters["links_suspected"] += 1
                self._notice_departure(link)
            self._events.link_state_changed(link, before)

    def room_changed(self, link: Link, outward: bool) -> None:
        node, room = self._node, link.data.room if outward else link.data.their_room
        if room == FULL:
            text = f"full packets {'to' if outward else 'from'} it arrive again"
        else:
            text = explain(room, outward=outward)
        node.log("data", f"{self._describe(link)}: {text}", warning=room != FULL)
        if outward:
            node.counters["data_faults"] += room != FULL
            self._events.ways_changed()
            self.measured(link)

    def on_data_check(self, link: Link, item: tuple[Any, ...]) -> None:
        link.data.on_item(item)

    def _survey(self, interface: str) -> None:
        """Nodes are moving, so find now which other links have gone with them."""
        if self._node.now >= self._surveyed_at + SURVEY_GAP:
            self._surveyed_at = self._node.now
            for link in self.ready:
                if link.interface == interface or self._node.settings.roaming:
                    link.keepalives.check()

    def _notice_arrival(self, link: Link) -> None:
        interface = self.discovery.up[link.interface]
        moved = interface.links > 1 and self._node.now > interface.up_at + SETTLING
        if (moved and not self._wary) or self._node.settings.roaming:
            self.discovery.stir(link.interface)
            self._survey(link.interface)

    def _notice_departure(self, link: Link) -> None:
        if not link.meter.lossy:
            self.discovery.stir(link.interface)
            self._survey(link.interface)

    def measured(self, link: Link) -> None:
        node, settings = self._node, self._node.settings
        damped_until = self._damping.until((link.interface, link.neighbour.id), node.now)
        link.damped = damped_until is not None
        if damped_until is not None:
            self._damping_timer.by(damped_until)
        self._tell_quality(link)
        measured = HOP
        if settings.reflect_traffic:
            inward = link.meter.inward
            unproven = link.unproven and inward.heard < FIRST_SAMPLES
            measured = link.meter.cost(link.gauge.rate.cost_factor) + UNPROVEN_COST * unproven
        if node.own_rules.link_cost:
            measured = self._own_cost(node.own_rules.link_cost, link, measured)
        cost = self._fixed_costs.get(link.interface, measured) + DAMPED_COST * link.damped
        cost += NARROW_COST * link.narrow + BLOCKED_COST * link.blocked
        transit = not (self._leaving or settings.roaming)
        profile = Profile(self._port(link.neighbour), cost, transit, settings.roaming)
        profile = self._events.adjust(link, profile)
        profile = profile._replace(cost=min(max(profile.cost, 1), MAX_COST))
        link.send(pack(Item.PROFILE, *profile), Item.PROFILE)
        changed, link.ours = profile != link.ours, profile
        if changed and link.ready:
            self._events.ways_changed()
        if link.ready:
            self._events.link_repriced(link)

    def _own_cost(self, rule: Callable[[LinkFacts], Any], link: Link, built_in: int) -> int:
        facts = LinkFacts(
            built_in, link.gauge.rate.bps, link.meter.least_delay, link.meter.loss_out
        )
        try:
            return min(max(round(float(rule(facts))), 1), SHUNNED - 1)
        except Exception as error:  # It is the user's code, and may fail in any way.
            self._node.rule_failed("link_cost", error)
            return built_in

    def _tell_quality(self, link: Link) -> None:
        inward = link.meter.inward
        if inward.lost and not self._wary:
            self._wary = True
            for other in self._links.values():
                if self._node.now < other.opened_at + SETTLING:
                    other.meter.inward.be_wary()
                    self._tell_quality(other)
        if inward.held or inward.until > FIRST_SAMPLES or link.meter.was_slow:
            quality = round(inward.held * LOSS_UNIT), inward.until, inward.has_risen
            link.send(pack(Item.QUALITY, *quality, link.meter.slow), Item.QUALITY)

    def on_quality(self, link: Link, item: tuple[Any, ...]) -> None:
        loss, until, has_risen, slow = fields(item, (int, int, bool, bool))
        if loss > LOSS_UNIT:
            raise WireError("a loss out of range")
        link.hear_quality(loss / LOSS_UNIT, until, has_risen)
        link.meter.slow_there = slow
        if loss or until > FIRST_SAMPLES:
            link.meter.inward.be_wary()
        self.measured(link)

    def _refuse(self, link_key: LinkKey, reason: str) -> None:
        """Anyone can forge a working neighbour's address, so that earns it no complaint."""
        if link_key not in self._links:
            self.handshakes.refuse(link_key, reason)

    def _refuse_key(self, link_key: LinkKey, datagram: bytes) -> None:
        self._node.counters["dropped_unauthenticated"] += 1
        if not self.discovery.keys:
            self._refuse(link_key, "it has a key, and we have none")
        elif auth.is_signed(datagram):
            self._refuse(link_key, "its key differs from ours")
        else:
            self._refuse(link_key, "we have a key, and it has none")

    def _on_greeting(self, link_key: LinkKey, message: Hello | Open) -> None:
        link = self._links.get(link_key)
        if isinstance(message, Open):
            if link is None or link.their_cookie != message.cookie:
                self._open(link_key, self.handshakes.receive(link_key, message))
        elif link is None:
            self.handshakes.begin(link_key, message.boot)
        else:
            link.hear_hello(message.boot, message.sequence, message.gap_ms / 1000)

    def _on_sealed(self, link_key: LinkKey, sealed: bytes, arrived: float) -> None:
        link, offered = self._links.get(link_key), self.handshakes.offered(link_key)
        for keyed in [one for one in (link, offered) if one and one.cipher]:
            try:
                if isinstance(keyed, Link):
                    exchange = decode_control(self.unseal(keyed, sealed, b""))
                else:
                    exchange = decode_control(keyed.cipher.unseal(sealed, b""))
            except ForgedError:
                continue
            except WireError as error:
                self._node.counters[error.counter] += 1
                return
            if isinstance(exchange, Exchange):
                self._on_exchange(link_key, exchange, arrived, keyed.cipher)
                return
        self._on_stale(link_key)

    def _on_stale(self, link_key: LinkKey) -> None:
        self._node.counters["dropped_stale"] += 1
        if link_key not in self._links:
            self.handshakes.begin(link_key)

    def _on_exchange(
        self, link_key: LinkKey, exchange: Exchange, arrived: float, cipher: "Cipher | None"
    ) -> None:
        """`cipher` is that of the link, or of the handshake, whose keys it came under."""
        link = self._links.get(link_key)
        if link is None or link.cookie != exchange.cookie or link.cipher is not cipher:
            link = self._open(link_key, self.handshakes.confirm(link_key, exchange.cookie, cipher))
        if link is None:
            self._on_stale(link_key)
            return
        for item in link.receive(exchange, arrived):
            try:
                if _kind_of(item) != Item.PART:
                    self._on_item(link, item)
                elif (whole := link.channel.join(item)) is not None:
                    self._on_item(link, whole)
            except WireError as error:
                self._node.counters[error.counter] += 1
            if link.state == State.CLOSED:  # By a revocation.
                return

    def _on_item(self, link: Link, item: tuple[Any, ...]) -> None:
        handler = self._events.items.get(_kind_of(item))
        if handler and (link.ready or item[0] in (Item.PROFILE, Item.QUALITY)):
            handler(link, item)
        else:
            self._node.counters["items_ignored"] += 1

    def _open(self, link_key: LinkKey, opened: Opened | None) -> Link | None:
        if opened is None:
            return None
        if link_key in self._links:
            self.close(self._links[link_key], "it opened the link again")
        if len(self._links) >= MAX_LINKS:
            self.handshakes.refuse(link_key, f"we have {MAX_LINKS} links, which is the limit")
            return None
        its_links = (
            link for link in self._links.values() if link.neighbour.id == opened.theirs.node
        )
        if opened.met and len(list(its_links)) >= MAX_LINKS_A_MEMBER:
            self.handshakes.refuse(link_key, f"it has {MAX_LINKS_A_MEMBER} links with us already")
            return None
        if self._roster and opened.met:  # It may have been replaced during the handshake.
            newest = self._roster.newest(opened.met.certificate)
            opened = opened._replace(met=opened.met._replace(certificate=newest))
        link = Link(self._node, self, link_key, opened, self._medium(link_key[0]))
        link.channel.is_modern = bool(opened.theirs.features & TAKES_PARTS)
        if self._roster and link.member and opened.theirs.features & RENEWS_KEYS:
            self._renewals[link] = Renewal(self._node, self._roster, link)
        if self._wary:
            link.meter.inward.be_wary()
            link.unproven = True
        self._links[link_key] = link
        self.measured(link)
        return link

    def on_profile(self, link: Link, item: tuple[Any, ...]) -> None:
        profile = Profile._make((*fields(item, (int, int, bool, bool)), optional(item, 5)))
        if profile.port >= MAX_PORTS or not 0 < profile.cost <= MAX_COST:
            raise WireError("a profile out of range")
        link.theirs = profile
        if link.ready:
            self._events.ways_changed()
            self._events.link_repriced(link)
            return
        link.apply(Event.PROFILE)

    def _port(self, neighbour: Neighbour) -> int:
        """Return our number for a neighbour, which is a digit in the addresses below it.

        It keeps that when it comes back. One that has restarted numbers its own neighbours anew,
        and so gets another, or old addresses through it would lead to the wrong nodes.
        """
        ports, now = self._ports, self._node.now
        port = ports[neighbour][0] if neighbour in ports else len(ports)
        if neighbour not in ports and port >= ONE_BYTE_PORTS:
            present = {link.neighbour for link in self._links.values()}
            oldest = next((known for known in ports if known not in present), None)
            if oldest and (port == MAX_PORTS or now > ports[oldest][1] + PORT_REST):
                port = ports.pop(oldest)[0]
        ports.put(neighbour, (port, now))
        return port

    def _describe(self, link: Link) -> str:
        return f"{self._node.ip_of(link.neighbour.id)} ({link.name!r:.80}) on {link.interface}"
