"""Questions from one node to another, for an operator. Between members they are sealed.

The outer message is `[9, payload]`. The payload is `[number, is_answer, topic, values]`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from genroutd import __version__
from genroutd.core.base.bounded import Cache, Rate
from genroutd.core.base.timers import Timer
from genroutd.core.endpoint.outbox import MessageHandler
from genroutd.core.services.service import Parts, Service
from genroutd.wire.control import fields, pack, unpack
from genroutd.wire.items import Message
from genroutd.wire.packet import MESSAGE

if TYPE_CHECKING:
    from genroutd.core.members.certificate import Certificate

MAX_OPEN = 256
ANSWERS_A_SECOND, ANSWERS_AT_ONCE = 20, 256  # To one node; and ten times as many to all.
MAX_ASKERS = 256
FIRST_GAP = 1.0

Values = tuple[Any, ...]
Reply = Callable[[Values], None]


class Question(NamedTuple):
    asker: int
    member: "Certificate | None"
    values: Values


Answerer = Callable[[Question, Reply], None]  # It may reply later, or never.


class Topic(IntEnum):
    VERSION = 0
    ACCESS = 1
    DESCRIPTION = 2
    TRACE = 3


@dataclass(slots=True)
class _Open:
    node: int
    payload: bytes
    then: Callable[[Values | None], None]
    until: float
    timer: Timer
    gap: float = FIRST_GAP
    needs_session: bool = False


def _tell_version(_: Question, reply: Reply) -> None:
    reply((__version__,))


class Questions(Service):
    dormant = True

    def __init__(self, parts: Parts) -> None:
        self._parts, self._node = parts, parts.node
        self._answerers: dict[int, Answerer] = {Topic.VERSION: _tell_version}
        self._open: dict[int, _Open] = {}
        self._rates: Cache[int, Rate] = Cache(MAX_ASKERS)
        self._rate = Rate(10 * ANSWERS_A_SECOND, 10 * ANSWERS_AT_ONCE)

    def answer(self, topic: Topic, answerer: Answerer) -> None:
        self._answerers[topic] = answerer

    def ask(
        self,
        node_id: int,
        topic: Topic,
        values: Values,
        then: Callable[[Values | None], None],
        patience: float,
    ) -> None:
        """`then` is given the answer, or None. It may be called at once."""
        node = self._node
        if len(self._open) >= MAX_OPEN:
            then(None)
        else:
            self._parts.wake(self)
            number = node.rng.getrandbits(63)
            timer = node.timer(partial(self._try, number))
            payload = pack(number, False, topic, values)
            self._open[number] = _Open(node_id, payload, then, node.now + patience, timer)
            timer.at(node.now)

    def messages(self) -> Mapping[int, MessageHandler]:
        return {Message.QUESTION: self._on_message}

    def search_ended(self, node_id: int) -> None:
        sessions = self._parts.sessions
        for one in self._open.values():
            if one.node == node_id and one.needs_session and sessions and sessions.current(node_id):
                one.timer.at(self._node.now)

    def _try(self, number: int) -> None:
        one, now, sessions = self._open[number], self._node.now, self._parts.sessions
        if now >= one.until:
            self._open.pop(number).then(None)
            return
        one.timer.at(min(now + max(one.gap, self._parts.searches.crossing_time), one.until))
        one.gap *= 1.5
        one.needs_session = not self._send(one.node, one.payload)
        if one.needs_session and sessions and self._parts.outbox.pursue(one.node):
            sessions.open(one.node)

    def _send(self, node_id: int, payload: bytes) -> bool:
        if node_id == self._node.id:
            self._take(node_id, payload)
            return True
        if self._parts.sessions:
            if not (session := self._parts.sessions.current(node_id)):
                return False
            payload = session.seal(MESSAGE, payload, 0)
        self._parts.outbox.send_message(node_id, Message.QUESTION, payload)
        return True

    def _on_message(self, source: int, message: Values) -> None:
        parts, (payload,) = self._parts, fields(message, (bytes,))
        if parts.sessions:
            payload = parts.sessions.unseal(source, MESSAGE, payload)
        if source != self._node.id:
            self._take(source, payload)

    def _take(self, source: int, payload: bytes) -> None:
        number, is_answer, topic, values = fields(unpack(payload), (int, bool, int, tuple), 0)
        if is_answer:
            if (one := self._open.get(number)) and one.node == source:
                one.timer.stop()
                self._open.pop(number).then(values)
        elif topic in self._answerers and self._may_answer(source):
            roster = self._parts.roster
            member = roster.certificate_of(source) if roster else None
            if roster and source == self._node.id:
                member = roster.own
            reply = partial(self._reply, source, number, topic)
            self._answerers[topic](Question(source, member, values), reply)

    def _reply(self, asker: int, number: int, topic: int, values: Values) -> None:
        self._send(asker, pack(number, True, topic, values))

    def _may_answer(self, asker: int) -> bool:
        if asker == self._node.id:
            return True
        rate = self._rates.get(asker) or Rate(ANSWERS_A_SECOND, ANSWERS_AT_ONCE)
        now = self._node.now
        self._rates.put(asker, rate)
        allowed = rate.allows(now) and self._rate.allows(now)
        self._node.counters["dropped_question_rate"] += not allowed
        return allowed
