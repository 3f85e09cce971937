import ipaddress

import pytest

from genroutd.errors import GenroutdError, InputError
from genroutd.sim.links import LinkSpec, Queue, link_with
from genroutd.sim.network import Network, Observer
from tests.sim.networks import all_pairs, network_of


def warm(shape, source, target, **options):
    """A network in which `source` has looked `target` up already."""
    network = network_of(shape, **options)
    assert network.deliver([(source, target)])[0].delivered
    network.run_for(0.5)
    return network


def test_a_queue_serves_in_order_and_drops_its_tail():
    spec, queue = LinkSpec(rate_bps=8000, queue=2), Queue()
    assert [queue.departure(100, spec, 0) for _ in range(3)] == [0.1, 0.2, None]
    assert queue.departure(100, spec, 0.15) == pytest.approx(0.3)
    assert queue.departure(100, spec, 5) == 5.1


@pytest.mark.parametrize("field", ["rate_bps", "delay_s", "queue", "loss", "duplication"])
@pytest.mark.parametrize("value", [-1, float("nan")])
def test_a_senseless_link_is_refused_by_name(field, value):
    with pytest.raises(InputError, match=field):
        LinkSpec(**{field: value})


def test_links_read_as_users_write_them():
    written = {"rate": "10KB/s", "delay": 5, "loss": "2", "queue": "7"}
    expected = LinkSpec(rate_bps=80_000, delay_s=0.005, loss=0.02, queue=7)
    assert link_with(LinkSpec(), written) == expected


def test_actions_run_in_time_order_and_a_condition_can_time_out():
    network, times = Network(), []
    network.at(0.3, lambda: times.append("late"))
    network.every(0.25, lambda: times.append(network.now) or len(times) < 4)
    assert not network.run_until(lambda: False, timeout=2)
    assert (times, network.now) == ([0, 0.25, "late", 0.5], 2)


def test_a_packet_takes_the_delay_and_the_sending_time_of_each_link():
    network = warm("line:4", "0", "3", link=LinkSpec(rate_bps=1e6, delay_s=0.01))
    journey = network.send("0", "3", size=1000)
    network.run_for(1)
    wire_bytes = 1000 + len(journey.deliveries[0].header) + 48
    assert journey.path == ["0", "1", "2", "3"]
    assert journey.delay_s == pytest.approx(3 * (0.01 + wire_bytes * 8 / 1e6), abs=0.002)


def test_a_burst_overflows_a_short_queue():
    network = warm("line:2", "0", "1", link=LinkSpec(rate_bps=1e7, queue=10))
    journeys = network.deliver([("0", "1")] * 30, timeout=0.01)
    assert sum(journey.delivered for journey in journeys) == 10
    assert network.counters["overflowed"] == 20 + 1  # A tally follows the burst.


def test_loss_takes_its_share_in_one_direction():
    network = warm("line:2", "0", "1")
    network.shape("0", "1", one_way=True, loss=0.3)
    pings = [network.ping("0", "1") for _ in range(500)]
    network.run_for(0.005)
    arrived = [ping for ping in pings if ping.delivered]
    assert 310 < len(arrived) < 390
    assert {round(ping.rtt_s, 6) for ping in arrived} == {0.002}


def test_jitter_reorders_and_duplication_doubles():
    network = warm("line:2", "0", "1")
    network.shape("0", "1", jitter_s=0.005, duplication=1)
    journeys = [network.send("0", "1") for _ in range(20)]
    network.run_for(0.01)
    delays = [journey.delay_s for journey in journeys]
    assert delays != sorted(delays)
    assert {(len(j.visits), len(j.deliveries)) for j in journeys} == {(3, 1)}


@pytest.mark.parametrize(("radio", "receivers"), [(False, 1), (True, 4)])
def test_one_radio_transmission_reaches_all_in_range(radio, receivers):
    class Most(Observer):
        receivers = 0

        def transmitted(self, node, size, data, receivers):
            self.receivers = max(self.receivers, len(receivers))

    network, most = network_of("star:5", radio=radio), Most()
    network.observers.append(most)
    network.run_for(5)
    assert most.receivers == receivers
    assert all(journey.delivered for journey in network.deliver(all_pairs(network)))


@pytest.mark.parametrize(("carrier", "neighbours"), [(True, 1), (False, 2)])
def test_only_a_lost_carrier_is_seen_at_once(carrier, neighbours):
    network = network_of("ring:4")
    network.cut("0", "1", carrier=carrier)
    network.run_for(0.001)
    assert len(network.nodes["0"].router.neighbours()) == neighbours
    assert not network.converged()
    network.converge()
    assert network.deliver([("0", "1")])[0].path == ["0", "3", "2", "1"]
    network.heal("0", "1")
    network.converge()
    assert network.deliver([("0", "1")])[0].path == ["0", "1"]


@pytest.mark.parametrize("keep_state", [True, False])
def test_a_node_dies_and_comes_back(keep_state):
    network = network_of("line:3")
    ip = network.nodes["1"].ip
    network.kill("1")
    network.converge()
    assert network.components() == [["0"], ["2"]]
    network.shift_clock("1", 1e6)
    network.restart("1", keep_state)
    network.converge()
    assert (network.nodes["1"].ip == ip) == keep_state
    assert all(journey.delivered for journey in network.deliver(all_pairs(network)))


def test_an_address_that_nobody_has_is_seen_as_unreachable():
    network = network_of("line:3")
    journey = network.send("0", ipaddress.IPv6Address(int(network.nodes["2"].ip) ^ 0xFF00))
    assert network.run_until(lambda: journey.unreachable, timeout=10)
    assert not journey.delivered


def test_a_mesh_that_cannot_converge_names_a_node():
    network = Network()
    network.add_node("a")
    network.add_node("b", keys=[bytes(32)])
    network.add_link("a", "b")
    with pytest.raises(GenroutdError, match="'a' has not found its neighbour 'b'"):
        network.converge(timeout=5)
