"""Opening a link. Each end must echo a fresh random cookie of the other's.

That shows that the link works both ways, and that the neighbour is live and no recording. It
needs no clock and nothing kept across a restart, like the challenge of RFC 8967.

Between members, the same two datagrams carry a Noise handshake, which gives the link its keys.
If both ends begin at once, the one with the higher cookie stays the initiator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import TYPE_CHECKING, NamedTuple

from genroutd.core.base.bounded import Cache, SharedRate
from genroutd.core.base.identity import digest
from genroutd.core.base.node import Node
from genroutd.core.neighbours.discovery import Discovery
from genroutd.core.neighbours.papers import Papers, Send
from genroutd.wire import BusyError, ForgedError, NoMemberError, WireError
from genroutd.wire.control import (
    MAX_NAME,
    MEMBERS_ONLY,
    RENEWS_KEYS,
    REPAIRS,
    SPREADS,
    TAKES_PARTS,
    Open,
    encode_open,
    pack,
)

if TYPE_CHECKING:
    from genroutd.core.members.cipher import Cipher
    from genroutd.core.members.noise import Initiator
    from genroutd.core.members.roster import Met, Roster

MAX_PENDING = 4096
HANDSHAKES_A_SECOND = 200
MAX_REFUSED = 64
REFUSAL_SHOWN = 30.0
RETRY = 0.2  # Between Opens.
QUICK_TRIES = 15  # So many suit a lossy link. Then the wait doubles, which suits a slow one.
QUICK_TRIES_AGAIN = 3  # Where earlier handshakes had no answer.
HARD_AFTER = 1.0  # A handshake that takes longer gives reason to doubt its link.
UNANSWERED_AFTER = 8.0
LIFETIME = 30.0  # Of a cookie. Neighbour discovery and the handshake each take a round trip.
# The most that a handshake says of the round trip. A longer one has most often lost a datagram.
LONGEST_GUESS = 0.05
ONE_WAY = "we hear it, but it does not answer: the link may work one way only"
TOO_OLD = "it runs genroutd 0.1, which cannot share a mesh with this one; upgrade it"
_USE = b"genroutd link 1"
_FIRST, _SECOND = b"\1", b"\2"

LinkKey = tuple[str, str]  # Interface and link address.


class Opened(NamedTuple):
    theirs: Open
    cookie: int
    rtt: float
    hard: bool  # It took many tries, as over a hopeless link that opens by luck.
    met: "Met | None" = None


@dataclass
class _Pending:
    cookie: int
    theirs: Open | None = None
    began: float = 0.0
    sent_at: float = -inf
    retry_at: float = 0.0
    quick_tries: int = QUICK_TRIES
    wait: float = RETRY
    initiator: "Initiator | None" = None
    second: bytes = b""  # If we are the responder,
    met: "Met | None" = None  # and what that gave.


def _note(message: Open) -> bytes:
    """What a member's handshake vouches for."""
    said = message.node, message.boot, message.cookie, message.settings, message.features
    return digest(pack(*said), 16)


class Handshakes:
    def __init__(
        self,
        node: Node,
        discovery: Discovery,
        roster: "Roster | None",
        met_clone: Callable[[int, str], None],
        unanswered: Callable[[LinkKey], None],
    ) -> None:
        """`met_clone` is given a boot and a name."""
        self._met_clone = met_clone
        self._unanswered = unanswered
        self._node = node
        self._discovery = discovery
        self._roster = roster
        self.papers = Papers(node, roster)
        self._features = REPAIRS | TAKES_PARTS | RENEWS_KEYS | SPREADS
        self._pending: Cache[LinkKey, _Pending] = Cache(MAX_PENDING)
        self._refused: Cache[LinkKey, tuple[str, float]] = Cache(MAX_REFUSED)
        self._rate = SharedRate(HANDSHAKES_A_SECOND, MAX_PENDING)
        self._timer = node.timer(self._retry)

    @property
    def under_way(self) -> bool:
        """Whether a link may be about to open: a handshake is pending that was not refused."""
        return any(link_key not in self._refused for link_key in self._pending)

    def offer(self, feature: int) -> None:
        """Tell the links that open from now on of something that the host can do."""
        self._features |= feature

    def begin(self, link_key: LinkKey, boot: int | None = None) -> None:
        """A neighbour has been heard where there is no link. Its hello would give its `boot`."""
        pending = self._pending.get(link_key)
        if pending is None or (pending.theirs and boot not in (None, pending.theirs.boot)):
            pending = self._new(link_key)
        if pending and self._node.now >= pending.sent_at + RETRY:
            self._send(link_key, pending)

    def sender(self, link_key: LinkKey) -> Send:
        return partial(self._discovery.transmit, *link_key)

    def forget(self, interface: str) -> None:
        for link_key in [key for key in self._pending if key[0] == interface]:
            del self._pending[link_key]

    def receive(self, link_key: LinkKey, theirs: Open) -> Opened | None:
        pending = self._pending.get(link_key)
        if theirs.echo:
            if pending is None or theirs.echo != pending.cookie:
                return None
        elif pending is None or (pending.theirs and pending.theirs.cookie != theirs.cookie):
            pending = self._new(link_key)
        if pending is None:
            return None
        try:
            complete = self._prove(link_key[0], pending, theirs)
        except WireError as error:
            self._node.counters[error.counter] += 1
            if not isinstance(error, BusyError):
                self.refuse(link_key, str(error))
                if theirs.noise:
                    self.papers.on_refusal(link_key, self.sender(link_key), error)
            if theirs.echo:  # Our first message may have had its one answer.
                del self._pending[link_key]
            return None
        pending.theirs = theirs
        if complete and theirs.echo:
            return self._finish(link_key, pending, theirs)
        self._send(link_key, pending)
        self._acceptable(link_key, theirs, live=False)
        return None

    def confirm(self, link_key: LinkKey, cookie: int, cipher: "Cipher | None") -> Opened | None:
        """Finish the handshake whose cookie has come back in an exchange, if there is one."""
        pending = self._pending.get(link_key)
        if pending is None or pending.cookie != cookie or pending.theirs is None:
            return None
        proven = pending.met and pending.met.cipher is cipher
        if not (proven or self._takes_unproven(pending.theirs)):
            return None
        return self._finish(link_key, pending, pending.theirs)

    def offered(self, link_key: LinkKey) -> "Met | None":
        """Return the keys that we have answered with. The first exchange will come under them."""
        pending = self._pending.get(link_key)
        return pending.met if pending else None

    def _takes_unproven(self, theirs: Open) -> bool:
        return self._roster is None or not (self._roster.strict or theirs.noise)

    def _prove(self, interface: str, pending: _Pending, theirs: Open) -> bool:
        """Take a member's part in the handshake. Return whether no more of that is needed."""
        roster, step, message = self._roster, theirs.noise[:1], theirs.noise[1:]
        if roster is None or self._takes_unproven(theirs):
            pending.second, pending.met = b"", None
            return True
        if step == _SECOND and pending.initiator and theirs.echo:
            met = roster.finish(_USE, theirs.node, pending.initiator, message, interface)
            second = b""
        elif step != _FIRST:
            raise NoMemberError("it is no member of this private mesh")
        elif pending.met and pending.theirs and pending.theirs.noise == theirs.noise:
            if _note(theirs) != pending.met.note:
                raise ForgedError("its handshake has been changed")
            return False
        elif pending.initiator and not pending.met and pending.cookie > theirs.cookie:
            return False
        else:
            note = _note(self._ours(pending))
            second, met = roster.respond(_USE, theirs.node, message, note, interface)
        if met.note != _note(theirs):
            raise ForgedError("its handshake has been changed")
        pending.second, pending.met = second, met
        return not second

    def _finish(self, link_key: LinkKey, pending: _Pending, theirs: Open) -> Opened | None:
        del self._pending[link_key]
        if not self._acceptable(link_key, theirs, live=True):
            if not pending.met:
                self._send(link_key, pending)  # So that the other end learns why, too.
            return None
        if self._roster and pending.met:
            if self._roster.objection(self._roster.newest(pending.met.certificate)):
                return None
            self._roster.remember(pending.met.certificate)
        taken = self._node.now - pending.began
        hard = bool(self._refused.pop(link_key, None)) or taken > HARD_AFTER
        return Opened(theirs, pending.cookie, min(taken, LONGEST_GUESS), hard, pending.met)

    def refuse(self, link_key: LinkKey, reason: str) -> None:
        known = self._refused.get(link_key)
        if known is None or known[0] != reason:
            self._node.log(
                "refused", f"refused {link_key[1]} on {link_key[0]}: {reason}", warning=True
            )
        self._refused.put(link_key, (reason, self._node.now))

    def refusals(self) -> list[dict[str, str]]:
        shown = max(REFUSAL_SHOWN, 3 * self._node.settings.hello_interval)
        return [
            {"interface": interface, "link_address": address, "reason": reason}
            for (interface, address), (reason, when) in self._refused.items()
            if self._node.now - when < shown
        ]

    def _acceptable(self, link_key: LinkKey, theirs: Open, *, live: bool) -> bool:
        node = self._node
        if theirs.node == node.id:
            if live:
                self._met_clone(theirs.boot, theirs.name[:MAX_NAME])
                self.refuse(link_key, f"{theirs.name!r:.80} has the same identity as this node")
            return False
        if not theirs.features & REPAIRS:
            self.refuse(link_key, TOO_OLD)
            return False
        if theirs.features & MEMBERS_ONLY and not self._roster:
            self.refuse(link_key, "its mesh is private, and we have no member_file")
            return False
        for key, ours in node.settings.shared().items():
            if theirs.settings.get(key, ours) != ours:
                node.counters["refused_settings"] += 1
                self.refuse(
                    link_key, f"its {key} is {theirs.settings[key]!r:.80}, ours is {ours!r}"
                )
                return False
        return True

    def _new(self, link_key: LinkKey) -> _Pending | None:
        now = self._node.now
        if not self._rate.allows(link_key[0], now):
            self._node.counters["dropped_handshake_rate"] += 1
            return None
        pending = _Pending(self._node.rng.getrandbits(64) or 1, began=now, retry_at=now + RETRY)
        if link_key in self._refused:
            pending.quick_tries = QUICK_TRIES_AGAIN
        self._pending.put_fairly(link_key, pending, lambda key, _: key[0])
        self._timer.by(pending.retry_at)
        return pending

    def _ours(self, pending: _Pending) -> Open:
        node, echo = self._node, pending.theirs.cookie if pending.theirs else 0
        features = self._features | MEMBERS_ONLY * bool(self._roster and self._roster.strict)
        shared = node.settings.shared()
        return Open(node.id, node.boot, pending.cookie, echo, node.name, shared, features)

    def _send(self, link_key: LinkKey, pending: _Pending) -> None:
        ours = self._ours(pending)
        if pending.second:
            ours = ours._replace(noise=_SECOND + pending.second)
        elif self._roster:
            pending.initiator = pending.initiator or self._roster.initiate(_USE, _note(ours))
            ours = ours._replace(noise=_FIRST + pending.initiator.first)
        self._discovery.transmit(*link_key, encode_open(ours))
        pending.sent_at = self._node.now

    def _retry(self) -> None:
        now = self._node.now
        for link_key, pending in list(self._pending.items()):
            if pending.retry_at > now:
                self._timer.by(pending.retry_at)
                continue
            known = self._refused.get(link_key)
            if now > pending.began + UNANSWERED_AFTER and (known is None or known[0] == ONE_WAY):
                self._unanswered(link_key)
            if now > pending.began + LIFETIME:
                del self._pending[link_key]
                continue
            pending.quick_tries -= 1
            if pending.quick_tries <= 0:
                pending.wait *= 2
            pending.retry_at = now + pending.wait
            self._timer.by(pending.retry_at)
            self._send(link_key, pending)
