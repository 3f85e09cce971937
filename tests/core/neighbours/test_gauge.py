"""A gauge behind a slow box in the cable, whose traffic soon leaves for a better path."""

from collections import deque
from random import Random
from types import SimpleNamespace

import pytest

from genroutd.core.base.node import Node
from genroutd.core.base.outputs import SendData
from genroutd.core.base.settings import Settings
from genroutd.core.neighbours.gauge import Gauge
from genroutd.core.neighbours.meter import Meter
from genroutd.core.neighbours.rate import FAST, Medium
from genroutd.wire import OUTER_HEADERS
from genroutd.wire.items import Item
from genroutd.wire.link_data import decode_tally

MBIT = 1e6
STEP = 0.01
FLOW = bytes(20)


class Cable:
    def __init__(self, rate, counted_after=0.0):
        """What the kernel forwards is counted only after a while."""
        self.rate, self.counted_after, self.delay = rate, counted_after, 0.0
        self.node = Node(1, "s", Settings(), Random(0), 0.0)
        link = SimpleNamespace(interface="", address="", meter=Meter(0), spreads=True, spare=False)
        link.meter.time_round_trip(0.0, 0, 0.0)
        self.gauge = Gauge(self.node, link, Medium(), lambda: None, lambda: None)
        self.drained_at, self.entered = 0.0, 0
        self.uncounted, self.answers = deque(), deque()

    def send(self, size):
        on_wire = size + OUTER_HEADERS
        self.entered += on_wire
        self.drained_at = max(self.drained_at, self.node.now) + 8 * on_wire / self.rate
        self.uncounted.append((self.node.now + self.counted_after, size))

    def run(self, seconds, packets_a_step=0, size=1200):
        node = self.node
        for _ in range(round(seconds / STEP)):
            for _ in range(packets_a_step):
                self.send(size)
            node.set_time(node.now + STEP)
            while self.uncounted and self.uncounted[0][0] <= node.now:
                self.gauge.note_sent(FLOW, 1, self.uncounted.popleft()[1])
            while self.answers and self.answers[0][0] <= node.now:
                self.gauge.on_answer(self.answers.popleft()[1])
            node.timers.run(node.now)
            for tally in (one for one in node.take_outputs() if isinstance(one, SendData)):
                at = max(self.drained_at, node.now) + self.delay
                number = decode_tally(tally.datagram)
                self.answers.append((at, (Item.TALLIED, number, int(1000 * at), self.entered, 0)))


@pytest.mark.parametrize("counted_after", [0.0, 0.05, 0.1])
@pytest.mark.parametrize("seconds", [0.5, 0.56, 0.62, 0.68, 0.74, 0.8, 1.2])
def test_one_burst_prices_the_box_however_late_it_is_counted_and_ends(seconds, counted_after):
    cable = Cable(MBIT, counted_after)
    cable.run(0.06, packets_a_step=1, size=20)  # A connection opens.
    cable.run(seconds, packets_a_step=3)
    cable.run(10)
    assert cable.gauge.rate.priced == pytest.approx(MBIT, rel=0.1)


@pytest.mark.parametrize("gap", [0.2, 0.5, 0.8])
def test_a_queue_that_still_drains_after_its_traffic_is_not_taken_for_a_delay(gap):
    """The last packets are too few for a prompt tally, so the next one finds little load."""
    cable = Cable(MBIT)
    cable.run(0.06, packets_a_step=1, size=20)
    cable.run(0.5, packets_a_step=3)
    for _ in range(25):
        cable.send(1200)
    cable.run(gap)
    cable.run(0.06, packets_a_step=1, size=20)
    cable.run(10)
    assert cable.gauge.rate.priced == pytest.approx(MBIT, rel=0.1)


@pytest.mark.parametrize("packets_a_step", [1, 3, 30])
@pytest.mark.parametrize("seconds", [0.6, 0.9])
def test_a_delay_that_outlasts_the_traffic_is_not_priced_as_a_queue(seconds, packets_a_step):
    cable = Cable(1000 * MBIT)
    cable.run(1, packets_a_step)
    cable.delay = 0.1
    cable.run(seconds, packets_a_step)
    cable.run(10)
    assert (cable.gauge.rate.measured, cable.gauge.rate.priced) == (0, FAST)


def test_a_link_at_rest_shows_no_queue():
    cable = Cable(1000 * MBIT)
    cable.delay = 0.4
    for _ in range(50):
        cable.send(100)
        cable.run(0.1)
    assert cable.gauge.queue == pytest.approx(0.4, abs=0.02)
    cable.run(10)
    assert cable.gauge.queue == 0


def test_a_neighbour_whose_count_of_bytes_falls_shows_no_rate():
    cable = Cable(MBIT)
    for entered in range(10**9, 0, -(10**8)):
        cable.entered = entered
        cable.run(0.1, packets_a_step=3)
    cable.run(10)
    assert cable.gauge.rate.cost_factor == 1
