"""Sessions with other members: opened by the first packet that needs one, and renewed in use.

The two messages of a handshake ride with the look-up and its answer. Failing that, they go as
routed messages, which each link repeats until they arrive. `Outbox` holds the packets meanwhile,
and its search says when to try again. The responder only *offers* its session until something
sealed comes with it.

A packet for a session that is not known shows that we have restarted or forgotten it, and we open
a new one. The sender then repeats those of its last packets that came too late for the old.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import Any, NamedTuple, Protocol, TypeVar

from genroutd.core.base.bounded import Cache, Rate
from genroutd.core.base.identity import digest
from genroutd.core.base.node import Node
from genroutd.core.endpoint.admission import Admission
from genroutd.core.forwarding.flows import Flows
from genroutd.core.lookup.search import MAX_SEARCHES, Searches
from genroutd.core.members.certificate import Certificate
from genroutd.core.members.cipher import LEAST_RUN, Buffer
from genroutd.core.members.noise import Initiator
from genroutd.core.members.numbering import Numbering
from genroutd.core.members.roster import Roster
from genroutd.core.members.session import Session, ip_at
from genroutd.wire import ClearError, ForgedError, NoSessionError, WireError, ip, traffic_class
from genroutd.wire.control import fields, pack
from genroutd.wire.items import Message
from genroutd.wire.packet import COUNTER_SIZE, IP, MESSAGE, SEALED_IP, SESSION

MAX_PEERS = 4096
MAX_OFFERS = 1024
MAX_EACH = 3  # Sessions with one member: an old one, and one from each end at once.
MAX_QUESTIONS, MAX_QUESTIONS_EACH = 4096, 512  # That wait for certificates.
# Handshakes that others have called for leave room for those that the host's packets need. Those
# for which anyone can call, by a packet in a stranger's name, leave more.
MAX_CALLED_FOR, MAX_PROMPTED = 3 * MAX_SEARCHES // 4, MAX_SEARCHES // 2
# A session's age when it is renewed if in use, when we stop sending, and when it is forgotten.
RENEWED_AT, USED_UNTIL, KEPT_UNTIL = 120.0, 300.0, 360.0
REVIEW_GAP = 10.0
# Packets are kept for as long as the slowest handshake may take, which is also the longest that
# TCP expects a segment to live.
REPEATED_WITHIN = 120.0
PROMPT_GAP = 1.0  # Between handshakes with one member that an unproven packet has called for.
PROMPTS_A_SECOND = 200
_USE = b"genroutd session 1"
_NUMBER_SIZE = SESSION.stop - SESSION.start

T = TypeVar("T")


class _Question(NamedTuple):
    allows: Callable[[Certificate], bool]
    then: Callable[[], None]


@dataclass(slots=True)
class _Opening:
    initiator: Initiator
    number: bytes
    routed_at: float = -inf
    questions: list[_Question] = field(default_factory=list)


def _name_of(first: bytes) -> bytes:
    """A late answer to an earlier handshake is not a forgery."""
    return first[:_NUMBER_SIZE]


class SessionEvents(Protocol):
    def encrypted(self, packet: bytes, sealed: bytes) -> None: ...
    def knows_statements(self) -> bool: ...
    def membership_in_doubt(self, node_id: int) -> None: ...
    def session_wanted(self, node_id: int, hearsay: bool) -> bool: ...
    def session_decided(self, node_id: int) -> None: ...
    def send_message(self, node_id: int, *values: object) -> None: ...
    def send_again(self, node_id: int, packet: bytes) -> None: ...


class Sessions:
    def __init__(
        self,
        node: Node,
        roster: Roster,
        admission: Admission,
        flows: Flows,
        searches: Searches,
        events: SessionEvents,
    ) -> None:
        self._events = events
        self._node = node
        self._roster = roster
        self._admission = admission
        self._flows = flows
        self._searches = searches
        self.numbering = Numbering(node)
        self._salt = node.rng.randbytes(16)
        self._peers: Cache[int, list[Session]] = Cache(MAX_PEERS)  # The newest of each is last.
        self._by_number: dict[bytes, Session] = {}
        self._ended: Cache[bytes, int] = Cache(MAX_PEERS)  # The first counter that each missed.
        self._last_ended: Cache[int, bytes] = Cache(MAX_PEERS)  # Its number, for each member.
        self._offers: Cache[bytes, tuple[Session, bytes]] = Cache(MAX_OFFERS)  # With our reply.
        self._openings: dict[int, _Opening] = {}  # Each has a search in `Outbox`.
        self._questions = 0
        self._outsiders: Cache[int, None] = Cache(MAX_PEERS)  # In a transition: not yet members.
        self._sent: dict[Session, int] = {}  # At the last review.
        self._prompts = Rate(PROMPTS_A_SECOND, MAX_SEARCHES)
        self._timer = node.timer(self.review)

    @property
    def count(self) -> int:
        """The members with which there is one."""
        return len(self._peers)

    def partners(self) -> list[int]:
        return list(self._peers)

    def current(self, node_id: int) -> Session | None:
        sessions = self._peers.get(node_id)
        fresh = sessions and self._node.now < sessions[-1].opened_at + USED_UNTIL
        return sessions[-1] if sessions and fresh else None

    def can_send(self, node_id: int) -> bool:
        return bool(self.current(node_id)) or self._is_outsider(node_id)

    def seal(self, node_id: int, packet: bytes) -> tuple[int, bytes]:
        """Return the kind and payload in which a host's packet goes, given that it `can_send`."""
        if self._is_outsider(node_id):
            self._node.counters["packets_in_clear"] += 1
            return IP, packet
        self._peers.move_to_end(node_id)
        session = self._peers[node_id][-1]
        session.keep((packet,), self._node.now)
        sealed = session.seal(SEALED_IP, packet, traffic_class.of_packet(packet))
        self._events.encrypted(packet, sealed)
        return SEALED_IP, sealed

    def unseal(self, source: int, kind: int, payload: Buffer) -> bytes:
        number = bytes(payload[SESSION])
        if session := self._open_with(source, number):
            return self._admit(session, kind, session.unseal(kind, payload))
        session, _ = self._offers.get(number, (None, None))
        if session is None or session.certificate.node != source:
            self._on_unknown(source, payload)
            raise NoSessionError("a packet for no session")
        try:
            plain = session.unseal(kind, payload)
        except ForgedError:
            # If we forgot an offer and a repeat made it anew, the sender has the first one's keys.
            self._on_unknown(source, payload)
            raise
        newest = self.current(source)
        if not (newest and newest.outdates(session)):
            del self._offers[number]
            self._roster.remember(session.certificate)
            self._install(session)
        return self._admit(session, kind, plain)

    def _admit(self, session: Session, kind: int, plain: bytes) -> bytes:
        if plain and kind != MESSAGE:
            self._admission.check(plain[ip_at(kind) :], session.certificate)
        return plain

    def _on_unknown(self, source: int, payload: Buffer) -> None:
        number = bytes(payload[SESSION])
        # This may be a second copy of a packet that was delivered while the session lasted.
        counter = int.from_bytes(payload[SESSION.stop :][:COUNTER_SIZE])
        unknown = number + self._ended.get(number, counter).to_bytes(COUNTER_SIZE)
        if not self._prompt(source, unknown) and (newest := self.current(source)):
            self._confirm_again(newest)

    def unseal_run(
        self, source: int, kind: int, run: memoryview, size: int, payload_at: int
    ) -> list[bytes]:
        """Return what datagrams `size` bytes apart hold. Bad ones are counted and left out."""
        if len(run) >= LEAST_RUN * size:
            session = self._open_with(source, bytes(run[payload_at:][SESSION]))
            if session and (plains := session.unseal_run(kind, run, size, payload_at)):
                at = ip_at(kind)
                headers = {plain[at : at + ip.V6_HEADER] for plain in plains}
                if self._admission.has_admitted(headers, session.certificate):
                    return plains
                return self._each(partial(self._admit, session, kind), plains)
        payloads = (run[at + payload_at : at + size] for at in range(0, len(run), size))
        return self._each(partial(self.unseal, source, kind), payloads)

    def _each(self, take: Callable[[T], bytes], payloads: Iterable[T]) -> list[bytes]:
        plains = []
        for payload in payloads:
            try:
                if plain := take(payload):
                    plains.append(plain)
            except WireError as error:
                self._node.counters[error.counter] += 1
        return plains

    def _open_with(self, source: int, number: bytes) -> Session | None:
        session = self._by_number.get(number)
        return session if session and session.certificate.node == source else None

    def admit_clear(self, source: int) -> None:
        """Its sender may be a member that does not know that we have become one."""
        if not self._is_outsider(source):
            self._prompt(source)
        if self._roster.strict:
            raise ClearError("a packet in the clear")

    def vouch(
        self,
        node_id: int,
        allows: Callable[[Certificate], bool],
        then: Callable[[], None],
        *,
        asked: bool = True,
    ) -> None:
        """Call `then` if the node's certificate `allows`, which a handshake may have to fetch.

        It is `asked` if the node has answered a question of ours, and has not spoken by itself.
        """
        known = self._roster.certificate_of(node_id)
        if self._is_outsider(node_id) or (known and allows(known)):
            then()
            return
        # What we know may be from before it was renewed.
        opening = self._prompt(node_id, asked=asked)
        room = self._questions < MAX_QUESTIONS
        if opening and room and len(opening.questions) < MAX_QUESTIONS_EACH:
            self._questions += 1
            opening.questions.append(_Question(allows, then))
        else:
            self._node.counters["dropped_not_granted"] += 1

    def open(self, node_id: int, unknown: bytes = b"") -> _Opening:
        """Begin a handshake, unless one is under way. `Outbox` must have a search for the node."""
        if node_id not in self._openings:
            number = self._node.rng.randbytes(_NUMBER_SIZE)
            initiator = self._roster.initiate(_USE, self._note(node_id, number, unknown))
            self._openings[node_id] = _Opening(initiator, number)
        return self._openings[node_id]

    def is_opening(self, node_id: int) -> bool:
        return node_id in self._openings

    def first_message(self, node_id: int) -> bytes:
        opening = self._openings.get(node_id)
        return opening.initiator.first if opening else b""

    def initiate(self, node_id: int) -> None:
        """Route the first message, unless the answer to the last may still be on its way. On a
        slow link, repeats would themselves be the queue that holds it up."""
        opening, now = self._openings.get(node_id), self._node.now
        if opening and now >= opening.routed_at + self._searches.crossing_time:
            opening.routed_at = now
            self._events.send_message(node_id, Message.INITIATE, opening.initiator.first)
            if not (self._roster.strict or self._roster.has_met(node_id)):
                self._events.membership_in_doubt(node_id)

    def on_lookup(self, source: int, first: bytes) -> bytes:
        """Return the reply for its answer, which goes even if the handshake is refused."""
        try:
            second = self._offer(source, first)
        except WireError as error:
            self._node.counters[error.counter] += 1
            return b""
        return second and _name_of(first) + second

    def on_answer(self, source: int, reply: bytes) -> None:
        try:
            self._finish(source, reply[:_NUMBER_SIZE], reply[_NUMBER_SIZE:])
        except WireError as error:
            self._node.counters[error.counter] += 1

    def on_search_ended(self, node_id: int) -> None:
        if opening := self._openings.pop(node_id, None):
            self._questions -= len(opening.questions)
            self._node.counters["handshakes_failed"] += 1
        elif (session := self.current(node_id)) and not session.cipher.sent:
            self._confirm(session)  # No packet waited, that would show the other end our keys.

    def on_initiate(self, source: int, values: tuple[Any, ...]) -> None:
        (first,) = fields(values, (bytes,))
        if second := self._offer(source, first):
            self._events.send_message(source, Message.RESPOND, _name_of(first), second)

    def on_respond(self, source: int, values: tuple[Any, ...]) -> None:
        self._finish(source, *fields(values, (bytes, bytes)))

    def _offer(self, source: int, first: bytes) -> bytes:
        """Return the second message, or nothing if the session is in use or must wait."""
        number = digest(self._salt + first, _NUMBER_SIZE)  # So that a repeat finds its offer.
        if number in self._by_number or self._node.aside or not self._events.knows_statements():
            return b""
        if number not in self._offers:
            note = self._note(source, number)
            second, met = self._roster.respond(_USE, source, first, note, source)
            session = Session(met, number, self._node.now)
            self._offers.put_fairly(
                number, (session, second), lambda _, offer: offer[0].certificate.node
            )
            self._timer.by(self._node.now + REVIEW_GAP)
        return self._offers[number][1]

    def _finish(self, source: int, name: bytes, second: bytes) -> None:
        ours = self._openings.get(source)
        if ours and name == _name_of(ours.initiator.first) and self._events.knows_statements():
            met = self._roster.finish(_USE, source, ours.initiator, second, source)
            self._install(Session(met, ours.number, self._node.now))

    def on_confirm(self, source: int, values: tuple[Any, ...]) -> None:
        self.unseal(source, SEALED_IP, *fields(values, (bytes,)))

    def on_outsider(self, node_id: int) -> None:
        """A node has said that it is no member. Silence is never taken for that."""
        asked = node_id in self._openings
        if asked and not (self._roster.strict or self._roster.has_met(node_id)):
            self._outsiders.put(node_id, None)
            self._conclude(node_id, None)

    def review(self) -> None:
        now, sent_before, self._sent = self._node.now, self._sent, {}
        for node_id, sessions in list(self._peers.items()):
            newest = sessions[-1]
            self._sent[newest] = newest.cipher.sent
            if newest.cipher.sent > sent_before.get(newest, inf):
                self._peers.move_to_end(node_id)
                if now > newest.opened_at + RENEWED_AT and self._events.session_wanted(
                    node_id, False
                ):
                    self.open(node_id)
            if now > newest.opened_at + USED_UNTIL:
                self._flows.forget_outbound(node_id)
            if newest.kept and now > newest.kept[-1][0] + REPEATED_WITHIN:
                newest.kept.clear()
        self._end(lambda session: now > session.opened_at + KEPT_UNTIL)
        if self._peers or self._offers:
            self._timer.at(now + REVIEW_GAP)

    def review_members(self) -> None:
        for session in *self._by_number.values(), *(offer[0] for offer in self._offers.values()):
            session.certificate = self._roster.newest(session.certificate)
        self._end(lambda session: bool(self._roster.objection(session.certificate)))

    def _end(self, is_over: Callable[[Session], bool]) -> None:
        for number in [number for number, offer in self._offers.items() if is_over(offer[0])]:
            del self._offers[number]
        for session in list(filter(is_over, self._by_number.values())):
            self._remove(session)

    def _remove(self, session: Session) -> None:
        node_id = session.certificate.node
        sessions = self._peers[node_id]
        if session is sessions[-1]:
            self._flows.forget_outbound(node_id)
        sessions.remove(session)
        self._ended.put(session.number, session.cipher.expected)
        self._last_ended.put(node_id, session.number)
        del self._by_number[session.number]
        self._sent.pop(session, None)
        if not sessions:
            del self._peers[node_id]

    def _is_outsider(self, node_id: int) -> bool:
        return node_id in self._outsiders and not self._roster.strict

    def _note(self, node_id: int, number: bytes, unknown: bytes = b"") -> bytes:
        ended = self._last_ended.get(node_id, b"")
        if not unknown and ended in self._ended:  # Packets for it may still be on their way.
            unknown = ended + self._ended[ended].to_bytes(COUNTER_SIZE)
        uptime_ms = int(1000 * (self._node.now - self._node.started_at))
        return pack(number, self._node.boot, uptime_ms, unknown, self.numbering.first_recent())

    def _prompt(
        self, node_id: int, unknown: bytes = b"", *, asked: bool = False
    ) -> _Opening | None:
        """Open a session for what has come from another node, if there is room for that."""
        session, now, running = self.current(node_id), self._node.now, len(self._openings)
        if node_id in self._openings or node_id == self._node.id:
            return self._openings.get(node_id)
        if session and now < session.opened_at + PROMPT_GAP + self._searches.crossing_time:
            return None
        stranger = not (asked or self._roster.has_met(node_id))
        if running >= (MAX_PROMPTED if stranger else MAX_CALLED_FOR):
            return None
        if stranger and not self._prompts.allows(now):
            return None
        return (
            self.open(node_id, unknown) if self._events.session_wanted(node_id, stranger) else None
        )

    def _confirm(self, session: Session) -> None:
        sealed = session.seal(SEALED_IP, b"", 0)
        self._events.send_message(session.certificate.node, Message.CONFIRM, sealed)

    def _confirm_again(self, session: Session) -> None:
        """The packet that would have moved the other end to this session may have been lost."""
        if self._node.now >= session.confirmed_at + PROMPT_GAP:
            session.confirmed_at = self._node.now
            self._confirm(session)

    def _install(self, session: Session) -> None:
        node_id, now = session.certificate.node, self._node.now
        if clash := self._by_number.get(session.number):
            self._remove(clash)
        if node_id not in self._peers and len(self._peers) >= MAX_PEERS:
            for idle in list(next(iter(self._peers.values()))):
                self._remove(idle)
        sessions = self._peers.get(node_id, [])
        before = sessions[-1] if sessions else None
        self._peers.put(node_id, [*sessions, session])
        self._by_number[session.number] = session
        if len(sessions) >= MAX_EACH:
            self._remove(sessions[0])
        self.numbering.learn(node_id, session.boot, session.first_multicast)
        self._outsiders.pop(node_id, None)
        self._flows.forget_outbound(node_id)
        self._node.counters["sessions_opened"] += 1
        self._timer.by(now + REVIEW_GAP)
        if before:
            for packet in session.undelivered(before, now - REPEATED_WITHIN):
                self._events.send_again(node_id, packet)
            before.kept.clear()
        self._conclude(node_id, session.certificate)

    def _conclude(self, node_id: int, certificate: Certificate | None) -> None:
        opening = self._openings.pop(node_id, None)
        questions = opening.questions if opening else []
        self._questions -= len(questions)
        self._events.session_decided(node_id)
        for allows, then in questions:
            if certificate is None or allows(certificate):
                then()
            else:
                self._node.counters["dropped_not_granted"] += 1
