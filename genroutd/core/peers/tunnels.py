"""Which peer a datagram is from, and where to send to each.

A datagram from an endpoint that we dial, or that a peer has proved, belongs to that peer's link.
Any other gets a token in reply, and changes nothing. The sender *knocks* with the token, which
shows that a live holder of the key receives there. That makes a tunnel, or moves the one that the
sender has, and the link above it notices nothing. So a site can dial from behind a NAT, its
address can change, and a recording moves nothing.

A knock can be relayed, though: whoever has the shared key can fetch a token, and have a site sign
it. So a link that works is moved only when a check of it, where it is, has had no answer.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from math import inf
from typing import TYPE_CHECKING

from genroutd.core.base.node import Node
from genroutd.core.base.outputs import SendToStranger, TunnelsChanged
from genroutd.core.neighbours.link import Link
from genroutd.core.neighbours.links import Links
from genroutd.core.peers.tokens import Tokens
from genroutd.core.peers.tunnel import DIRECT, PEER, Move, Tunnel
from genroutd.wire import CONTROL_PORT, BusyError, NoMemberError, WireError, auth
from genroutd.wire.control import Control, Hello, Open, Paper, decode_control
from genroutd.wire.peering import UDP, Endpoint, Knock, Punch, Token, decode_peering, encode_peering

if TYPE_CHECKING:
    from genroutd.core.members.roster import Roster

MAX_ACCEPTED = 1024
MAX_SLOTS = 8
REVIEW_GAP = 2.0
KNOCK_GAP = 0.1
MOVE_KEPT = 1.0  # At least, so that the link can answer from there before the next knock moves it.
CHOICE_KEPT = 10.0  # With no link: time for a handshake over the longest round trip.
UNLINKED_KEPT = 30.0
LOW_BITS = 0xFFFF_FFFF
NOT_LISTED = "it is not in peers, and accept_peers is off"

Message = Control | Token | Knock | Punch


class Tunnels:
    def __init__(self, node: Node, links: Links, roster: "Roster | None") -> None:
        self._node = node
        self._roster = roster
        self._links = links
        self._tokens = Tokens(node)
        self._accepting = False
        self.by_interface: dict[str, Tunnel] = {}
        self.by_endpoint: dict[Endpoint, Tunnel] = {}
        self.by_dialled_ip: dict[str, Tunnel] = {}
        self.port = CONTROL_PORT  # That of our own socket.
        self.on_punch: Callable[[Endpoint, str, Punch], None] = lambda *_: None
        self._taken_sockets: set[int] = set()
        self._last_socket = UDP
        self._timer = node.timer(self._review)

    def accept(self, accepting: bool, now: float) -> None:
        """Take any peer that has the key."""
        self._node.set_time(now)
        if self._accepting and not accepting:
            for tunnel in [t for t in self.by_interface.values() if t.accepted]:
                self._remove(tunnel)
        self._accepting = accepting

    def dial(self, address: str, endpoints: Sequence[Endpoint], now: float) -> None:
        """List a peer, or change where it is looked for. With no endpoints, hang up."""
        self._node.set_time(now)
        tunnel = self.by_interface.get(PEER + address)
        if tunnel and not endpoints:
            self._remove(tunnel)
        elif endpoints:
            tunnel = tunnel or Tunnel(address, listed=True)
            tunnel.dialled = tuple(endpoints)
            tunnel.local = ""  # The host's best route may now have another source.
            if tunnel.remote not in tunnel.endpoints:
                tunnel.remote = None
            self._open(tunnel)

    def open_direct(self, node_id: int, remote: Endpoint, local: str) -> None:
        address = self._direct_address(node_id)
        tunnel = self.by_interface.get(PEER + address) or Tunnel(address, False, direct=True)
        if self.by_endpoint.get(remote, tunnel) is tunnel:
            tunnel.node, tunnel.proven, tunnel.linked_at = node_id, remote, self._node.now
            self._choose(tunnel, remote, local)
            self._open(tunnel)
            self._links.discovery.hold_open(tunnel.interface)

    def close_direct(self, node_id: int) -> None:
        if tunnel := self.by_interface.get(PEER + self._direct_address(node_id)):
            self._remove(tunnel)

    def direct_nodes(self) -> set[int]:
        return {tunnel.node for tunnel in self.by_interface.values() if tunnel.direct}

    def _direct_address(self, node_id: int) -> str:
        return f"{self._node.ip_of(node_id)}{DIRECT}"

    def take_sockets(self, count: int) -> Sequence[int]:
        """Return numbers for further sockets, which the host opens when it first sends by them."""
        first, self._last_socket = self._last_socket + 1, self._last_socket + count
        self._taken_sockets.update(numbers := range(first, first + count))
        return numbers

    def release_sockets(self, numbers: Iterable[int]) -> None:
        self._taken_sockets.difference_update(numbers)
        self._node.outputs.append(TunnelsChanged())

    def sockets_in_use(self) -> set[int]:
        return self._taken_sockets | {end.via for end in self.by_endpoint}

    def send_to_stranger(
        self, remote: Endpoint, local: str, message: Token | Punch, hop_limit: int = 0
    ) -> None:
        self._send_body(remote, local, encode_peering(message), hop_limit)

    def _send_body(self, remote: Endpoint, local: str, body: bytes, hop_limit: int = 0) -> None:
        datagram = self._links.discovery.sign(body)
        self._node.outputs.append(SendToStranger(remote, local, datagram, hop_limit))

    def link_of(self, tunnel: Tunnel) -> Link | None:
        """Return its link, if that works."""
        link = self._links.find(*tunnel.link_key)
        return link if link and link.in_trees else None

    def receive(self, remote: Endpoint, local: str, datagram: bytes, arrived: float) -> None:
        tunnel, counters = self.by_endpoint.get(remote), self._node.counters
        nearest = tunnel or self.by_dialled_ip.get(remote.ip)
        message = self._read(datagram) if nearest or self._links.discovery.keys else None
        if message is None:
            if nearest:  # The links count it, and say what is wrong.
                self._links.receive(nearest.link_key, datagram, arrived)
            else:
                counters["control_from_outside"] += 1
            return
        counters["control_received"] += 1
        if isinstance(message, Hello | Open | Knock) and self._is_own(message):
            return
        if isinstance(message, Knock):
            self._on_knock(remote, local, message)
        elif isinstance(message, Punch):
            self.on_punch(remote, local, message)
        elif isinstance(message, Paper) and not tunnel:
            if message.statement:  # A request gets no answer, for its source may be forged.
                self._links.handshakes.papers.take(message.statement, remote.ip)
        elif tunnel and not _is_from_another(tunnel, message):
            # A peer that has listed us expects that address. A hub takes any, so the host chooses.
            expected = local if tunnel.knocked_at == -inf else ""
            if tunnel.remote is None or (remote == tunnel.remote and expected and not tunnel.local):
                self._choose(tunnel, remote, expected)
            if remote == tunnel.remote or not isinstance(message, Token):
                self._pass_on(tunnel, message, arrived)
        elif not isinstance(message, Token):
            self._on_stranger(remote, local, len(datagram))

    def _read(self, datagram: bytes) -> Message | None:
        if not self._links.discovery.authentic(datagram):
            return None
        body = auth.body_of(datagram)
        try:
            return decode_peering(body) or decode_control(body)
        except WireError:
            return None

    def _is_own(self, message: Hello | Open | Knock) -> bool:
        return (message.node, message.boot) == (self._node.id, self._node.boot)

    def _pass_on(self, tunnel: Tunnel, message: Control | Token, arrived: float) -> None:
        if isinstance(message, Token):
            self._knock(tunnel, message)
        else:
            self._links.take(tunnel.link_key, message, arrived)
            if link := self._links.find(*tunnel.link_key):
                tunnel.node = link.neighbour.id

    def _on_stranger(self, remote: Endpoint, local: str, size: int) -> None:
        body = encode_peering(Token(self._node.id & LOW_BITS, self._tokens.issue(remote)))
        reply = self._links.discovery.sign(body)
        if len(reply) <= size:
            self._node.counters["peer_tokens_sent"] += 1
            self._node.outputs.append(SendToStranger(remote, local, reply))

    def _knock(self, tunnel: Tunnel, token: Token) -> None:
        node = self._node
        if node.now >= tunnel.knocked_at + KNOCK_GAP and not tunnel.direct:
            if tunnel.listed and tunnel.local and not tunnel.proven:
                self._choose(tunnel, tunnel.remote, "")
            link = self._links.find(*tunnel.link_key)
            tunnel.knocked_at, tunnel.node = node.now, tunnel.node if link else token.node
            knock = Knock(node.id, node.boot, token.token, slot=self._slot_of(tunnel))
            if self._roster:
                knock = knock._replace(proof=self._roster.sign_knock(knock.content))
            self._links.transmit(*tunnel.link_key, encode_peering(knock))
            self._links.discovery.hold_open(tunnel.interface)
            if link:
                link.keepalives.check()

    def _slot_of(self, tunnel: Tunnel) -> int:
        """A site with two uplinks dials its hub twice, and the hub must keep both tunnels."""
        if tunnel.slot is None:
            taken = {t.slot for t in self._tunnels_to(tunnel.node) if t.listed}
            tunnel.slot = min(set(range(MAX_SLOTS)) - taken, default=0)
        return tunnel.slot

    def _tunnels_to(self, node_id: int) -> list[Tunnel]:
        tunnels = self.by_interface.values()
        return [t for t in tunnels if (t.node ^ node_id) & LOW_BITS == 0 and not t.direct]

    def _on_knock(self, remote: Endpoint, local: str, knock: Knock) -> None:
        node, issued_at = self._node, self._tokens.issued_at(remote, knock.token)
        admitted = issued_at is not None and self._is_members(remote, local, knock)
        tunnel = self._tunnel_for(remote, knock) if admitted else None
        if issued_at is None or (tunnel and issued_at <= tunnel.proven_at):
            node.counters["dropped_stale"] += 1
        elif tunnel:
            move = Move(remote, local, knock.node, issued_at, node.now)
            link = self._links.find(*tunnel.link_key)
            if remote == tunnel.remote:
                self._move(tunnel, move)
            elif link and link.working:
                is_twin = knock.boot != link.neighbour.boot and _has_answered(tunnel, link)
                if is_twin and link.member and self._accepting:
                    self._take_twin(move)
                    return
                if is_twin:
                    self._refuse(remote, f"another peer has its identity, {node.ip_of(knock.node)}")
                tunnel.waiting = move
                link.keepalives.check()
            elif node.now >= tunnel.moved_at + MOVE_KEPT:
                self._move(tunnel, move)

    def _take_twin(self, move: Move) -> None:
        """A second node with one membership gets a link too, so that the two learn of it."""
        address = f"{self._node.ip_of(move.node)}/twin"
        tunnel = self.by_interface.get(PEER + address) or Tunnel(address, False, slot=MAX_SLOTS)
        if not self.link_of(tunnel):
            self._move(tunnel, move)

    def link_failed(self, link: Link) -> None:
        tunnel = self.by_interface.get(link.interface)
        if tunnel and tunnel.waiting and not _has_answered(tunnel, link):
            self._move(tunnel, tunnel.waiting)

    def _move(self, tunnel: Tunnel, move: Move) -> None:
        node, remote = self._node, move.remote
        if tunnel.proven != remote:
            node.counters["peers_moved"] += tunnel.proven is not None
            node.log("peer", f"{tunnel.interface}: is at {remote}")
            tunnel.moved_at = node.now
        if (before := self.by_endpoint.get(remote)) and before.proven == remote:
            before.proven = before.remote = None  # A NAT has given its port to another.
        tunnel.node, tunnel.proven, tunnel.proven_at = move.node, remote, move.issued_at
        tunnel.linked_at, tunnel.waiting = node.now, None
        self._choose(tunnel, remote, move.local)
        self._open(tunnel)

    def _is_members(self, remote: Endpoint, local: str, knock: Knock) -> bool:
        """One who has been revoked still has the shared key, and must not move others' links."""
        try:
            if self._roster and self._roster.strict:
                if not knock.proof:
                    raise NoMemberError("it is no member of this private mesh")
                self._roster.check_knock(knock.node, knock.content, knock.proof, remote.ip)
        except WireError as error:
            self._node.counters[error.counter] += 1
            self._refuse(remote, str(error))
            if knock.proof and not isinstance(error, BusyError):
                send = partial(self._send_body, remote, local)
                self._links.handshakes.papers.on_refusal(remote, send, error)
            return False
        return True

    def _tunnel_for(self, remote: Endpoint, knock: Knock) -> Tunnel | None:
        tunnels = self.by_interface.values()
        slot = knock.slot % MAX_SLOTS
        its = [
            t for t in self._tunnels_to(knock.node) if t.node in (knock.node, knock.node & LOW_BITS)
        ]
        known = next((t for t in its if (t.slot or 0) == slot), None)
        listed, keys = self.by_dialled_ip.get(remote.ip), self._links.discovery.keys
        if known and (keys or known is listed):
            return known
        if listed and remote.via == UDP and not self.link_of(listed):
            return listed
        if not (self._accepting and keys):
            self._refuse(remote, NOT_LISTED)
        elif sum(tunnel.accepted for tunnel in tunnels) >= MAX_ACCEPTED:
            self._refuse(remote, f"we have accepted {MAX_ACCEPTED} peers, which is the limit")
        elif 0 < knock.node < 2**64:
            address = str(self._node.ip_of(knock.node)) + f"/{slot + 1}" * bool(slot)
            return Tunnel(address, listed=False, slot=slot)
        return None

    def _refuse(self, remote: Endpoint, reason: str) -> None:
        self._links.handshakes.refuse((PEER + remote.ip, remote.ip), reason)

    def _choose(self, tunnel: Tunnel, remote: Endpoint | None, local: str) -> None:
        tunnel.remote, tunnel.local, tunnel.chosen_at = remote, local, self._node.now
        self._node.outputs.append(TunnelsChanged())

    def _open(self, tunnel: Tunnel) -> None:
        self.by_interface[tunnel.interface] = tunnel
        self._index()
        if link := self._links.find(*tunnel.link_key):
            link.keepalives.check()
        if not self.link_of(tunnel):
            self._links.discovery.add(tunnel.interface, "", tunnel.address, shortcut=tunnel.direct)
        self._timer.by(self._node.now + REVIEW_GAP)

    def _remove(self, tunnel: Tunnel) -> None:
        tunnel.waiting = None
        self._links.interface_down(tunnel.interface)
        del self.by_interface[tunnel.interface]
        self._index()

    def _index(self) -> None:
        tunnels = self.by_interface.values()
        self.by_endpoint = {end: tunnel for tunnel in tunnels for end in tunnel.dialled}
        self.by_dialled_ip = {end.ip: t for end, t in self.by_endpoint.items() if end.via == UDP}
        self.by_endpoint |= {tunnel.proven: tunnel for tunnel in tunnels if tunnel.proven}
        self._node.outputs.append(TunnelsChanged())

    def _review(self) -> None:
        now = self._node.now
        for tunnel in list(self.by_interface.values()):
            if self.link_of(tunnel):
                tunnel.linked_at = now
            elif not tunnel.listed:
                if now > tunnel.linked_at + UNLINKED_KEPT:
                    self._remove(tunnel)
            elif tunnel.remote and now > tunnel.chosen_at + CHOICE_KEPT:
                self._choose(tunnel, None, "")
            elif tunnel.proven and not tunnel.remote and now > tunnel.linked_at + UNLINKED_KEPT:
                tunnel.proven = None  # It may be someone else's by now.
                self._index()
        if self.by_interface:
            self._timer.at(now + REVIEW_GAP)


def _has_answered(tunnel: Tunnel, link: Link) -> bool:
    """Whether the link has been shown to work where it is, since a knock came from elsewhere."""
    return tunnel.waiting is not None and link.keepalives.confirmed_until >= tunnel.waiting.heard_at


def _is_from_another(tunnel: Tunnel, message: Message) -> bool:
    """A peer that we did not list is one node, whoever has its endpoint now."""
    return not tunnel.listed and isinstance(message, Hello | Open) and message.node != tunnel.node
