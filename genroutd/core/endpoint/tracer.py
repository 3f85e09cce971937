"""Traces: data packets that note each node they cross, and its score."""

import math
import struct
from ipaddress import IPv6Address
from typing import Any

from genroutd.core.addresses.scheme import Scores
from genroutd.core.base.bounded import Rate
from genroutd.core.base.node import Node
from genroutd.core.base.outputs import Hop, Traced
from genroutd.core.base.settings import HOP
from genroutd.core.base.timers import Timer
from genroutd.core.convergence.views import Views
from genroutd.core.endpoint.outbox import Outbox
from genroutd.core.forwarding.chooser import Chooser
from genroutd.core.forwarding.flows import Flows
from genroutd.core.lookup.search import LONGEST_SEARCH, Searches
from genroutd.wire import WireError
from genroutd.wire.control import fields
from genroutd.wire.items import Message
from genroutd.wire.packet import GUIDED, MAX_HOPS, PINNED, PRUNED, RECOVERING, TRACE, Packet

MAX_TRACES = 1024
# Anyone on a link can send a trace, and its answer crosses the mesh in the reliable channels.
ANSWERED_BYTES_A_SECOND, ANSWERED_AT_ONCE = 64 * 1024, 256 * 1024
_ANSWER_HEAD = 256  # What an answer costs beside its payload, counting the look-up for it.
STEPS = ("source", "greedy", "guide", "recovery", "pinned")
UNKNOWN_SCORE = -1.0
_LARGEST_SCORE = 1e30  # It must fit a 32-bit float.
_TOKEN = struct.Struct("!I")
_HOP = struct.Struct("!QfB")
_MAX_PAYLOAD = _TOKEN.size + MAX_HOPS * _HOP.size


def step_of(flags: int) -> str:
    """Name the way in which a packet with these flags came to a node."""
    if flags & PINNED:
        return "pinned"
    return "recovery" if flags & (RECOVERING | PRUNED) else "guide" if flags & GUIDED else "greedy"


class Tracer:
    def __init__(
        self,
        node: Node,
        views: Views,
        searches: Searches,
        flows: Flows,
        chooser: Chooser,
        outbox: Outbox,
    ) -> None:
        self._node = node
        self._views = views
        self._searches = searches
        self._flows = flows
        self._chooser = chooser
        self._outbox = outbox
        self._token = node.rng.getrandbits(31)
        self._running: dict[int, Timer] = {}
        self._answers = Rate(ANSWERED_BYTES_A_SECOND, ANSWERED_AT_ONCE)

    def trace(self, ip: IPv6Address) -> int:
        node = self._node
        token = self._token = (self._token + 1) % 2**32
        destination = node.id_of(ip.packed)
        if destination is None:
            node.outputs.append(Traced(token, (), f"{ip} is outside {node.settings.prefix}"))
        elif destination == node.id:
            node.outputs.append(Traced(token, (Hop(str(ip), 0.0, STEPS[0]),), None))
        elif len(self._running) >= MAX_TRACES:
            node.outputs.append(Traced(token, (), f"{MAX_TRACES} traces are running already"))
        else:
            timer = node.timer(lambda: self._end(token, (), f"no answer from {ip}"))
            self._running[token] = timer
            timer.at(node.now + LONGEST_SEARCH + 2 * self._searches.patience())
            lanes = self._flows.lanes.get(destination)
            path = max(lanes, key=lambda lane: lane.sent.bps(node.now)).path if lanes else b""
            if self._outbox.send(destination, TRACE, _TOKEN.pack(token), path):
                timer.at(node.now + self._searches.patience())
        return token

    def note(self, packet: Packet, scores: Scores | None) -> None:
        if packet.kind != TRACE:
            return
        ours, payload = self._node.id.to_bytes(8), packet.payload
        if len(payload) >= _MAX_PAYLOAD or (len(payload) - _TOKEN.size) % _HOP.size:
            raise WireError("not a probe")
        if payload[-_HOP.size :].startswith(ours):
            return  # It is being scored again, or sent again.
        score = UNKNOWN_SCORE
        if scores and abs(scores.distance[0]) < _LARGEST_SCORE:
            score = scores.distance[0] / HOP if scores.weighted else -scores.distance[0]
        step = STEPS.index(step_of(packet.flags))
        packet.payload += _HOP.pack(self._node.id, score, step * (len(payload) > _TOKEN.size))

    def on_trace(self, packet: Packet) -> None:
        if not self._answers.allows(self._node.now, _ANSWER_HEAD + len(packet.payload)):
            self._node.counters["dropped_trace_rate"] += 1
            return
        view = self._views.of(packet)
        self.note(packet, self._chooser.score(packet, view) if view else None)
        self._outbox.send_message(packet.source, Message.TRACED, packet.payload)

    def on_traced(self, _: int, values: tuple[Any, ...]) -> None:
        (payload,) = fields(values, (bytes,))
        if len(payload) < _TOKEN.size or (len(payload) - _TOKEN.size) % _HOP.size:
            raise WireError("not a probe")
        hops = []
        for node_id, score, step in _HOP.iter_unpack(payload[_TOKEN.size :]):
            if step >= len(STEPS) or not math.isfinite(score):
                raise WireError("not a hop")
            hops.append(Hop(str(self._node.ip_of(node_id)), round(score, 3) + 0.0, STEPS[step]))
        self._end(_TOKEN.unpack_from(payload)[0], tuple(hops), None)

    def on_unreachable(self, kind: int, payload: bytes) -> None:
        if kind == TRACE:
            self._end(_TOKEN.unpack(payload)[0], (), "no node in this mesh has that address")

    def _end(self, token: int, hops: tuple[Hop, ...], error: str | None) -> None:
        if timer := self._running.pop(token, None):
            timer.stop()
            self._node.outputs.append(Traced(token, hops, error))
