"""Paths follow rates, and load spreads over them."""

from collections import Counter

import pytest

from genroutd.core.base.settings import HOP, Settings
from genroutd.core.forwarding.lanes import LANES, MAX_STEPS, lane_of
from genroutd.core.neighbours.rate import FIRST_HOLD
from genroutd.sim import Demand, LinkSpec, Traffic
from genroutd.sim.load.trial import measure_load
from genroutd.sim.traffic import udp_packet
from genroutd.wire.control import pack
from genroutd.wire.items import Item
from tests.core.streams import path, stream
from tests.sim.networks import network_of

MBIT = 1e6
SLOW = LinkSpec(rate_bps=MBIT, queue=50)
DIAMOND = ["sa", "at", "sb", "bt"]


def links(*pairs, **rates):
    return [*map(tuple, pairs), *((*ends, {"rate": mbit * MBIT}) for ends, mbit in rates.items())]


def offer(network, mbit, seconds=5, connections=16):
    """With no rate, the connections are elastic."""
    demand = Demand("s", "t", mbit and mbit * MBIT, connections)
    return measure_load(network, Traffic([demand], seconds))


def use(figures, ends):
    return next(w["use"] for w in figures["links"] if w["source"] + w["target"] == ends)


def link_of(network, name, neighbour):
    return next(w for w in network.nodes[name].router.neighbours() if w["name"] == neighbour)


def test_two_fast_links_beat_a_slow_one_before_any_traffic():
    network = network_of(links(st=1, sa=50, at=50))
    assert path(network, "s", "t") == list("sat")
    slow = link_of(network, "s", "t")
    assert (slow["cost"], slow["rate_bps"], slow["rate_source"]) == (10 * HOP, MBIT, "shaper")


@pytest.mark.parametrize("control_first", [False, True])
def test_a_hidden_rate_is_measured_priced_and_in_the_end_forgotten(control_first):
    hidden = LinkSpec(queue=50, hidden=True, control_first=control_first)
    network = network_of(links(st=0.5, sa=3, at=3), link=hidden)
    assert path(network, "s", "t") == list("st")
    assert offer(network, None, connections=1)["throughput_bps"] > 0.9 * 0.85 * 3 * MBIT
    slow = link_of(network, "s", "t")
    assert slow["rate_source"] == "measured"
    assert slow["rate_bps"] == pytest.approx(0.5 * MBIT, rel=0.2)
    network.run_for(FIRST_HOLD + 60)
    assert link_of(network, "s", "t")["cost"] == HOP


def test_a_busy_link_that_is_not_full_is_not_taken_for_a_slow_one():
    network = network_of(links("st"), link=LinkSpec(rate_bps=MBIT, queue=50, hidden=True))
    offer(network, 0.5, seconds=60)
    assert link_of(network, "s", "t")["cost"] == HOP


@pytest.mark.parametrize("control_first", [False, True])
@pytest.mark.parametrize(
    "shape",
    [links(*DIAMOND), links("st", "sa", "ab", "bt"), links("fa", "at", "fb", "bt", sf=10)],
    ids=["equal", "longer", "in transit"],
)
def test_what_one_path_cannot_carry_goes_by_two_in_order_and_moves_no_address(shape, control_first):
    network = network_of(shape, link=LinkSpec(rate_bps=MBIT, queue=50, control_first=control_first))
    before = network.router_counters()["readdressed"]
    figures = offer(network, 1.4, seconds=10)
    assert figures["delivered"] > 0.98 > 0.7 > figures["delivered_shortest"]
    assert figures["reordered"] < 0.001
    assert figures["control_share"] < 0.02
    assert network.router_counters()["readdressed"] == before


def test_elastic_connections_fill_both_arms():
    figures = offer(network_of(links(*DIAMOND), link=SLOW), None)
    assert min(use(figures, "at"), use(figures, "bt")) > 0.9


def test_a_load_that_fits_keeps_to_one_path():
    network = network_of(links(*DIAMOND), link=SLOW)
    figures = offer(network, 0.5)
    assert min(use(figures, "at"), use(figures, "bt")) < 0.01
    assert network.router_counters()["lanes_moved"] == 0


def test_under_a_lasting_overload_lanes_and_addresses_stand_still():
    network = network_of(links(*DIAMOND), link=SLOW)
    offer(network, 3)
    figures = offer(network, 3, seconds=40)
    assert figures["delivered"] > 0.95 * figures["delivered_optimum"]
    assert figures["readdressed"] == 0
    assert figures["lanes_moved"] <= 4
    assert figures["control_share"] < 0.02


def test_a_spread_flow_outlives_either_of_its_paths():
    for relay in "ab":
        network = network_of(links(*DIAMOND), link=SLOW)
        offer(network, 1.4)
        network.at(network.now + 8, lambda n=network, r=relay: n.cut(r, "t"))
        assert offer(network, 0.7)["delivered"] > 0.99


@pytest.mark.parametrize(
    "of_b",
    [{"spare": ("t",)}, {"transit_cost": 50}, {"transit": False}],
    ids=lambda settings: next(iter(settings)),
)
def test_load_takes_no_path_that_an_operator_has_closed_or_made_dear(of_b):
    network = network_of(links(*DIAMOND), link=SLOW, node_settings={"b": Settings(**of_b)})
    assert use(offer(network, 1.4), "bt") < 0.01


def test_load_takes_no_lossy_path():
    network = network_of([*links("sa", "at", "sb"), ("b", "t", {"loss": 0.3})], link=SLOW)
    network.run_for(10)
    assert use(offer(network, 1.4), "sb") < 0.02


def test_a_spare_carries_only_what_has_no_other_way():
    spare = {"s": Settings(spare=("t",))}
    network = network_of(links("st", "sa", "ab", "bc", "ct"), node_settings=spare)
    assert path(network, "s", "t") == path(network, "t", "s")[::-1] == list("sabct")
    network.cut("a", "b")
    assert stream(network, "s", "t", 2)[-50].path == list("st")


def test_measuring_a_spare_costs_under_100_kb_a_day(monkeypatch):
    network = network_of(links("st"), link=SLOW, node_settings={"s": Settings(spare=("t",))})
    gauge, tallies = network.nodes["t"].router.links.ready[0].gauge, []
    monkeypatch.setattr(type(gauge), "on_tally", lambda *_: tallies.append(network.now))
    offer(network, 0.8, seconds=90)
    at_once = len(tallies)
    stream(network, "s", "t", 2400, interval=0.15)
    a_day = at_once + (len(tallies) - at_once) * 86_400 / 2400
    assert 0 < 200 * a_day < 100_000


def test_a_crowded_radio_opens_no_second_path_on_its_own_channel():
    network = network_of(links(*DIAMOND), link=SLOW, radio=True)
    offer(network, 1.4)
    assert network.router_counters()["jams_sent"] > 0 == network.router_counters()["lanes_moved"]


def test_connections_are_dealt_evenly_into_lanes():
    network = network_of("line:2")
    ends = network.nodes["0"].ip, network.nodes["1"].ip
    lanes = Counter(lane_of(udp_packet(*ends, b"", port)) for port in range(40_000, 46_400))
    assert len(lanes) == LANES
    assert max(lanes.values()) < 150


@pytest.mark.parametrize(
    "item",
    [
        (Item.SCOUT, 1, bytes(20), b"", 1, 1, MAX_STEPS + 1, False, b""),
        (Item.SCOUT, 1, b"short", b"", 1, 1, 1, False, b""),
        (Item.JAM, "text"),
        (Item.TALLIED, 1),
    ],
)
def test_a_bad_item_is_counted_and_dropped(item):
    network = network_of("line:2")
    with network.acting("0") as (router, _):
        router.links.ready[0].send(pack(*item))
    network.run_for(1)
    assert network.router_counters()["dropped_malformed"] == 1
