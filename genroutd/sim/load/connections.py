"""The senders of a load, and the count of what arrives. They are the same under any routing."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from genroutd.sim.air import Calendar
from genroutd.topology.demands import Demand

PAYLOAD = 1000
FIRST_WINDOW, LEAST_WINDOW, MOST_WINDOW = 4.0, 2.0, 10_000.0  # Packets.
LOST_BEHIND = 3  # A packet counts as lost when so many later ones have arrived.
LEAST_TIMEOUT = 1.0
LEAD_OVER_S, GRACE_S = 1.0, 0.1
FIRST_PORT, PORTS = 32768, 28000


class Sent(NamedTuple):
    connection: int
    sequence: int
    at: float


@dataclass(slots=True)
class Count:
    """Of the packets that one demand sent in the time that is measured."""

    sent: int = 0
    delivered: int = 0
    reordered: int = 0
    delay_s: float = 0.0
    lead_s: float = 0.0  # The longest delay just before that time.


@dataclass(slots=True)
class Connection:
    number: int
    demand: Demand
    count: Count
    port: int
    sequence: int = 0
    highest: int = 0  # That has arrived.
    # An elastic one is TCP Reno without repeats. Its acknowledgements take no room on the links.
    window: float = FIRST_WINDOW
    threshold: float = inf
    in_flight: dict[int, None] = field(default_factory=dict)
    recovered_at: int = 0  # Losses up to this sequence number have had their answer.
    progress_at: float = 0.0
    least_delay_s: float = inf
    delay_s: float = 0.0


class Senders:
    def __init__(
        self,
        calendar: Calendar,
        demands: Sequence[Demand],
        seed: int,
        measured: tuple[float, float],
        send: Callable[[Connection, Sent], None],
    ) -> None:
        """Packets that leave within the times `measured` are counted.

        One that is delayed more than its flow was at the start counts as if it had left later. So a
        deep queue neither hides what it delivers, nor passes for room while it fills.
        """
        self._calendar = calendar
        self._measured = measured
        self._send = send
        self.running = True
        self.counts = [Count() for _ in demands]
        self.connections: list[Connection] = []
        for place, (demand, count) in enumerate(zip(demands, self.counts, strict=True)):
            rng = random.Random(f"arrivals {seed} {place}")
            ports = rng.sample(range(FIRST_PORT, FIRST_PORT + PORTS), demand.connections)
            first = len(self.connections)
            its = [Connection(first + n, demand, count, port) for n, port in enumerate(ports)]
            self.connections += its
            if demand.rate_bps:
                self._offer_soon(its, demand.rate_bps / (8 * PAYLOAD), rng)
            for connection in () if demand.rate_bps else its:
                self._watch_at(calendar.now + rng.random() / 10, connection)

    @property
    def landing_s(self) -> float:
        return max(count.lead_s for count in self.counts) + GRACE_S

    def arrived(self, packet: Sent) -> None:
        connection, now = self.connections[packet.connection], self._calendar.now
        (start, end), count = self._measured, connection.count
        late = now - count.lead_s - GRACE_S
        if start - LEAD_OVER_S <= now < start:
            count.lead_s = max(count.lead_s, now - packet.at)
        elif start <= max(packet.at, late) < end:
            count.delivered += 1
            count.reordered += packet.sequence < connection.highest
            count.delay_s += now - packet.at
        connection.highest = max(connection.highest, packet.sequence)
        if connection.demand.rate_bps is None:
            connection.delay_s = now - packet.at
            connection.least_delay_s = min(connection.least_delay_s, connection.delay_s)
            back_at = now + connection.least_delay_s
            self._calendar.at(back_at, lambda: self._acknowledged(connection, packet.sequence))

    def _send_one(self, connection: Connection) -> None:
        now = self._calendar.now
        connection.sequence += 1
        connection.count.sent += self._measured[0] <= now < self._measured[1]
        self._send(connection, Sent(connection.number, connection.sequence, now))

    def _offer_soon(
        self, connections: list[Connection], a_second: float, rng: random.Random
    ) -> None:
        def offer() -> None:
            if self.running:
                self._send_one(rng.choice(connections))
                self._offer_soon(connections, a_second, rng)

        self._calendar.at(self._calendar.now + rng.expovariate(a_second), offer)

    def _acknowledged(self, connection: Connection, sequence: int) -> None:
        in_flight = connection.in_flight
        connection.progress_at = self._calendar.now
        if in_flight.pop(sequence, True) is None:
            growth = 1 if connection.window < connection.threshold else 1 / connection.window
            connection.window = min(connection.window + growth, MOST_WINDOW)
        while in_flight and (oldest := next(iter(in_flight))) <= sequence - LOST_BEHIND:
            del in_flight[oldest]
            if oldest > connection.recovered_at:
                connection.window = connection.threshold = max(connection.window / 2, LEAST_WINDOW)
                connection.recovered_at = connection.sequence
        self._fill_window(connection)

    def _fill_window(self, connection: Connection) -> None:
        while self.running and len(connection.in_flight) < int(connection.window):
            connection.in_flight[connection.sequence + 1] = None
            self._send_one(connection)

    def _watch_at(self, when: float, connection: Connection) -> None:
        def watch() -> None:
            now, timeout = self._calendar.now, max(LEAST_TIMEOUT, 3 * connection.delay_s)
            if not connection.in_flight:
                connection.progress_at = now
            elif now >= connection.progress_at + timeout:
                connection.threshold = max(connection.window / 2, LEAST_WINDOW)
                connection.window, connection.progress_at = 1.0, now
                connection.in_flight.clear()
            self._fill_window(connection)
            if self.running:
                self._watch_at(now + timeout / 4, connection)

        self._calendar.at(when, watch)
