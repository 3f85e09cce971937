"""One attempt to find a way between two members, through their NATs and firewalls.

Each end first *opens* its own NAT, by a punch that dies before it reaches the other's. One that
came too early would there take the very port that is needed. Then both punch in earnest. If just
one NAT changes ports, the member behind it opens many sockets, and the other guesses their ports.
"""

import ipaddress
from collections.abc import Callable, Sequence

from genroutd.core.base.node import Node
from genroutd.core.peers.tunnels import Tunnels
from genroutd.wire.introductions import NONCE_SIZE, Introduced
from genroutd.wire.peering import Endpoint, Punch, Stage

TICK = 0.2
ROUNDS = (0, 1, 2, 4, 7)  # The ticks at which every endpoint is punched.
OPENING_HOPS = 2  # Past our own NAT, and no farther.
HEAD_START = 0.5  # For the other end to open its NAT, beyond the round trips by the hub.
ANSWER_WITHIN, PLAIN_FOR, LINK_WITHIN = 5.0, 3.0, 6.0
# 80 guesses a second, of which one hits 99.4 times in 100. Firewalls take faster ones for a flood.
SOCKETS, GUESSES_A_TICK, GUESSING_TICKS = 256, 16, 80
SOCKETS_A_TICK = 32
PORTS = range(1024, 65536)

NO_ANSWER = "it has not answered; it or the hub may run release 0.2, or have direct_links off"
NOT_SHARED = "our hub has no link to it as a peer, or refuses transit"
BOTH_CHANGE = "both NATs change ports"
NO_UDP = "one of us reaches the hub only by TLS, so UDP is blocked there"
NO_GUESS = "one NAT changes ports, and guessing found none"
GUESSING = "one NAT changes ports, so they are being guessed"
NO_WAY = "no datagram passes between us; a firewall may drop them"
NO_LINK = "datagrams pass between us, but the link did not open"
TRYING = "a direct link is being tried"


class Attempt:
    def __init__(
        self,
        node: Node,
        tunnels: Tunnels,
        node_id: int,
        may_guess: Callable[[], bool],
        failed: Callable[[], None],
    ) -> None:
        self._node, self._tunnels, self.node_id = node, tunnels, node_id
        self._may_guess = may_guess
        self.nonce = node.rng.randbytes(NONCE_SIZE)
        self.state = TRYING
        self.why_not = NO_ANSWER  # If it were to end now.
        self._leads = node.id < node_id  # The leader chooses among the ways that work.
        self._theirs = b""
        self._seen_at: Endpoint | None = None
        self._targets: Sequence[Endpoint] = ()
        self._they_change = self._we_change = False
        self._sockets: Sequence[int] = ()
        self._guesses: list[int] = []
        self._heard: tuple[Endpoint, str] | None = None
        self._chosen = False
        self._ticks = 0
        self._timer = node.timer(self._on_tick)
        self._deadline = node.timer(failed)
        self._deadline.at(node.now + ANSWER_WITHIN)

    def begin(self, news: Introduced, own_addresses: Sequence[str]) -> None:
        """The other end's offer has come. With `is_reply`, that end has opened its NAT."""
        offer, now = news.offer, self._node.now
        assert offer
        if offer.nonce != self._theirs:
            self._theirs, self._seen_at = offer.nonce, news.their_endpoint
            ips = sorted(offer.addresses, key=lambda ip: _distance(ip, own_addresses))
            own = [Endpoint(ip, offer.port) for ip in ips]
            self._targets = list(dict.fromkeys(filter(None, (*own[:1], self._seen_at, *own))))
            self._judge(news.their_endpoint, offer.port, news.our_endpoint)
            if self._seen_at:
                self._punch(self._seen_at, Stage.TRY, hop_limit=OPENING_HOPS)
            wait = HEAD_START + 2 * min(news.rtt_ms / 1000, ANSWER_WITHIN)
            self._timer.at(now + wait)
            self._deadline.at(now + wait + PLAIN_FOR)
        if offer.is_reply and not self._ticks:
            self._timer.at(now)

    def stop(self) -> None:
        self._timer.stop()
        self._deadline.stop()
        self._tunnels.release_sockets(self._sockets)

    def on_punch(self, remote: Endpoint, local: str, stage: Stage) -> None:
        if not self._theirs:
            return
        first, self._heard = self._heard is None, self._heard or (remote, local)
        if not self._chosen and stage == (Stage.HEARD if self._leads else Stage.CHOSEN):
            self._chosen, self._heard, self.why_not = True, (remote, local), NO_LINK
            self._deadline.at(self._node.now + LINK_WITHIN)
            self._answer()
            self._tunnels.open_direct(self.node_id, remote, local)
        elif not self._chosen and (first or stage == Stage.TRY):
            self._punch(remote, Stage.HEARD, local)

    def _judge(self, theirs: Endpoint | None, their_port: int, ours: Endpoint | None) -> None:
        if not (theirs and ours):
            self.why_not = NO_UDP
            return
        if theirs.ip != ours.ip and ":" not in theirs.ip + ours.ip:
            self._they_change = theirs.port != their_port
            self._we_change = ours.port != self._tunnels.port
        self.why_not = BOTH_CHANGE if self._they_change and self._we_change else NO_WAY

    def _on_tick(self) -> None:
        tick, self._ticks = self._ticks, self._ticks + 1
        self._timer.at(self._node.now + TICK)
        if self._heard:
            self._answer()
        if self._chosen:
            return
        # A LAN that we share must win over other ways to the same host, so it has a head start.
        for target in self._targets[: None if tick else 2] if tick in ROUNDS else ():
            self._punch(target, Stage.TRY)
        if tick == ROUNDS[-1] and self._they_change != self._we_change and not self._heard:
            self._begin_guessing()
        if self._seen_at and not self._heard:
            self._guess(self._seen_at, tick - ROUNDS[-1])

    def _begin_guessing(self) -> None:
        self.why_not = NO_GUESS
        if not self._may_guess():
            return
        self.state = GUESSING
        if self._we_change:
            self._sockets = self._tunnels.take_sockets(SOCKETS)
        else:
            self._guesses = self._node.rng.sample(PORTS, GUESSES_A_TICK * GUESSING_TICKS)
        self._deadline.at(self._node.now + TICK * (GUESSING_TICKS + 2 * SOCKETS // SOCKETS_A_TICK))

    def _guess(self, seen_at: Endpoint, tick: int) -> None:
        """The sockets punch again at the end, and in earnest, in case we are behind two NATs."""
        opened = SOCKETS // SOCKETS_A_TICK
        for port in self._guesses[GUESSES_A_TICK * tick :][:GUESSES_A_TICK]:
            self._punch(seen_at._replace(port=port), Stage.TRY)
        turn, hop_limit = (tick, OPENING_HOPS) if tick < opened else (tick - GUESSING_TICKS, 0)
        for via in self._sockets[SOCKETS_A_TICK * turn :][:SOCKETS_A_TICK] if turn >= 0 else ():
            self._punch(seen_at._replace(via=via), Stage.TRY, hop_limit=hop_limit)

    def _answer(self) -> None:
        assert self._heard
        remote, local = self._heard
        self._punch(remote, Stage.CHOSEN if self._chosen and self._leads else Stage.HEARD, local)

    def _punch(self, remote: Endpoint, stage: Stage, local: str = "", hop_limit: int = 0) -> None:
        self._node.counters["punches_sent"] += 1
        self._tunnels.send_to_stranger(remote, local, Punch(self._theirs, stage), hop_limit)


def _distance(ip: str, others: Sequence[str]) -> float:
    """Return the share of its bits that follow the longest prefix that it has with another."""
    one = ipaddress.ip_address(ip)
    alike = (other for other in map(ipaddress.ip_address, others) if other.version == one.version)
    bits = ((int(one) ^ int(other)).bit_length() for other in alike)
    return min(bits, default=one.max_prefixlen) / one.max_prefixlen
