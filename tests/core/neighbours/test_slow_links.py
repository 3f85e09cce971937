"""Links that are slow, full or stalled, but alive."""

import pytest

from genroutd.core.base.settings import HOP, Settings
from genroutd.core.lookup.search import PATIENCE, SLOWNESS_KEPT
from genroutd.core.neighbours.liveness import TRANSITIONS, State
from genroutd.core.neighbours.meter import LASTING
from genroutd.sim.build import build_network
from genroutd.sim.links import LinkSpec
from genroutd.topology import load
from tests.core.streams import both_schemes, path, status, stream
from tests.sim.networks import network_of


def lost_links(network):
    return network.router_counters()["links_lost"]


@both_schemes
@pytest.mark.parametrize("round_trip", [1, 1.5, 3, 5])
def test_a_link_with_a_long_round_trip_opens_and_carries_the_first_ping(scheme, round_trip):
    links = [("a", "b"), ("b", "c", {"delay_ms": 500 * round_trip}), ("c", "d")]
    network = network_of(links, scheme=scheme)
    ping = network.ping("a", "d")
    network.run_for(60)
    assert ping.rtt_s < 4 * round_trip
    assert lost_links(network) == 0


def test_a_first_packet_waits_for_a_far_link_that_has_just_become_slow():
    network = network_of("line:6")
    network.run_for(30)
    network.shape("3", "4", delay_s=2.5)
    (journey,) = network.deliver([("0", "5")], timeout=30)
    assert journey.delivered


def test_a_link_that_stays_slow_is_gone_round_until_it_is_fast_again():
    network = network_of("ring:6")
    link = next(link for link in network.nodes["0"].router.links.ready if link.name == "1")
    network.shape("0", "1", delay_s=0.5)
    stream(network, "0", "1", 20, interval=0.1)
    assert link.ours.cost == HOP  # So far it may be a queue, which only the flow goes round.
    stream(network, "0", "1", LASTING, interval=0.1)
    assert link.ours.cost > 5 * HOP
    assert len(path(network, "0", "1")) == 6
    network.shape("0", "1", delay_s=0.001)
    stream(network, "0", "1", 10, interval=0.1)
    assert path(network, "0", "1") == ["0", "1"]


def test_a_link_that_stays_slow_holds_no_epoch_up():
    network = network_of("line:4", scheme="drift")
    network.shape("2", "3", delay_s=2.5)
    stream(network, "2", "3", 3 * LASTING, interval=0.5)
    network.converge()
    network.add_node("new")
    network.add_link("new", "0")
    network.run_for(2)
    assert status(network, "new")["converged"]
    assert status(network, "0")["converged"]


def test_no_epoch_stalls_when_one_side_of_a_slow_link_settles_and_joins_the_other():
    for seed in range(40):
        link = LinkSpec(delay_s=0.05)
        network = build_network(load("line:6"), Settings(scheme="drift"), seed=seed, link=link)
        network.shape("2", "3", delay_s=0.4)
        network.converge(300)
        assert not any(node.router.counters["epochs_stalled"] for node in network.nodes.values())


def test_the_simulator_holds_a_first_unicast_for_neighbour_discovery():
    """So a cookie that lives for little over one round trip never comes back, as on real hosts."""
    network = build_network(load("line:2"), link=LinkSpec(delay_s=0.5))
    network.run_for(1.9)
    assert not network.nodes["0"].router.links._links
    network.run_for(1.2)
    assert status(network, "0")["neighbours"] == 1


def test_a_link_of_32_kbit_carries_full_packets_with_no_repair():
    network = network_of("line:3", link=LinkSpec(rate_bps=32e3))
    stream(network, "0", "2", 20, interval=0.5, size=1280)
    before = network.router_counters()["readdressed"]
    journeys = stream(network, "0", "2", 60, interval=0.5, size=1280)
    network.run_for(5)
    assert all(len(journey.deliveries) == 1 for journey in journeys)
    assert (lost_links(network), network.router_counters()["readdressed"]) == (0, before)


@pytest.mark.parametrize("interval", [0.005, 0.0005], ids=["slowly", "at once"])
def test_a_queue_of_twelve_seconds_closes_no_link(interval):
    network = network_of("line:3", link=LinkSpec(rate_bps=1e6, queue=1100))
    path(network, "0", "2")
    stream(network, "0", "2", 1100 / (1 / interval - 90), interval=interval, size=1280)
    journeys = stream(network, "0", "2", 3 * LASTING, interval=0.0125, size=1280)
    network.run_for(20)
    assert max(journey.delay_s or 0 for journey in journeys) > 10
    assert sum(journey.delivered for journey in journeys) > 0.95 * len(journeys)
    assert lost_links(network) == 0


@both_schemes
@pytest.mark.parametrize("seconds", [1.3, 2.5, 10])
def test_a_stall_of_the_only_way_closes_no_link(scheme, seconds):
    network = network_of("line:4", scheme=scheme)
    journeys = stream(network, "0", "3", 1, interval=0.1)
    network.stall("1", "2", seconds)
    journeys += stream(network, "0", "3", seconds + 5, interval=0.1)
    network.run_for(1)
    assert lost_links(network) == 0
    assert all(journey.delivered for journey in (journeys if seconds < 3 else journeys[-30:]))


def test_a_stalled_link_is_gone_round_at_once_and_then_taken_again():
    network = network_of("triangle")
    stream(network, "a", "b", 1)
    network.stall("a", "b", 1.3)
    journeys = stream(network, "a", "b", 3)
    network.run_for(0.1)
    assert max(journey.delay_s for journey in journeys) < 0.3
    assert journeys[-1].path == ["a", "b"]


def test_a_dead_link_goes_through_every_state_and_is_closed_late():
    network = network_of("triangle")
    (link,) = (link for link in network.nodes["a"].router.links.ready if link.name == "b")
    network.every(0.01, lambda: bool(network.send("a", "b")))
    network.cut("a", "b", carrier=False)
    began = network.now
    for state, least, most in (
        (State.SUSPECT, 0.1, 0.25),
        (State.STALLED, 0.15, 0.4),
        (State.SILENT, 3, 4),
        (State.CLOSED, 15, 17),
    ):
        assert network.run_until(lambda: link.state == state, 20)  # noqa: B023
        assert least <= network.now - began <= most


def test_every_state_can_be_reached_and_left():
    assert {*TRANSITIONS.values(), State.OPENING} == set(State)
    assert {state for state, _ in TRANSITIONS} == set(State) - {State.CLOSED}


def test_an_unknown_address_is_refused_promptly_again_once_a_slow_spell_is_over():
    network = network_of("line:3")
    asker = network.nodes["0"]

    def refused_promptly():
        journey = network.send("0", asker.ip + 1)
        return network.run_until(lambda: journey.unreachable, PATIENCE + 0.1)

    for step in range(30):
        asker.router.address_cache.forget(network.nodes["2"].node_id)
        network.stall("1", "2", 0.2 + step / 30)
        network.deliver([("0", "2")])
        network.run_for(1)
    assert not refused_promptly()
    network.run_for(SLOWNESS_KEPT)
    assert refused_promptly()
