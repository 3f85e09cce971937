import pytest

from genroutd.core.neighbours.data_check import LONGEST_GAP, ZeroChecksum
from genroutd.sim.links import LinkSpec
from genroutd.wire.link_data import goes_without_checksum
from tests.core.peers.internet import Internet
from tests.core.streams import both_schemes, stream
from tests.sim.networks import network_of

FULL_PACKET, SMALL_PACKET = 1280, 64
INTERVAL = 0.05
BACK_WITHIN = round(5 / INTERVAL)
LINKS = {
    "clean": LinkSpec(),
    "lossy": LinkSpec(loss=0.1),
    "slow": LinkSpec(delay_s=0.05, rate_bps=1e6),
}


def mtus(network, name, neighbour):
    (row,) = [row for row in network.nodes[name].router.neighbours() if row["name"] == neighbour]
    return row["mtu"], row["reverse_mtu"]


def data_check(network, name):
    (link,) = network.nodes[name].router.links.ready
    return link.data


def flow(network, source, target, seconds, size):
    journeys = stream(network, source, target, seconds, INTERVAL, size)
    network.run_for(1)
    return journeys


@pytest.mark.parametrize(
    ("scheme", "fault", "size", "mtu"),
    [
        ("lineage", {"passes_data": False}, SMALL_PACKET, 0),
        ("drift", {"passes_data": False}, SMALL_PACKET, 0),
        ("lineage", {"mtu": 1300}, FULL_PACKET, 1280),
    ],
)
def test_traffic_goes_round_a_black_hole_and_returns_when_it_is_mended(scheme, fault, size, mtu):
    network = network_of("triangle", scheme=scheme)
    flow(network, "a", "b", 2, size)
    network.shape("a", "b", one_way=True, **fault)
    journeys = flow(network, "a", "b", 8, size)
    assert all(j.delivered and j.path == ["a", "c", "b"] for j in journeys[BACK_WITHIN:])
    assert (mtus(network, "a", "b"), mtus(network, "b", "a")) == ((mtu, 1500), (1500, mtu))

    network.shape("a", "b", passes_data=True, mtu=1500)
    network.run_for(LONGEST_GAP)
    assert flow(network, "a", "b", 1, size)[-1].path == ["a", "b"]


@pytest.mark.parametrize(
    ("mtu", "found"), [(600, 576), (1280, 1280), (1300, 1280), (1420, 1420), (1499, 1492)]
)
def test_the_size_that_a_link_carries_is_found_with_no_traffic(mtu, found):
    network = network_of("line:2", link=LinkSpec(mtu=mtu))
    network.run_for(5)
    assert mtus(network, "0", "1") == (found, found)


@both_schemes
@pytest.mark.parametrize("link", LINKS)
def test_full_packets_cross_the_only_way_in_fragments(scheme, link):
    network = network_of("line:2", scheme=scheme, link=LINKS[link])
    flow(network, "0", "1", 2, FULL_PACKET)
    network.shape("0", "1", mtu=1300)
    flow(network, "0", "1", 5, FULL_PACKET)
    counters = network.nodes["1"].router.node.counters
    before = counters["packets_delivered"]
    sent = len(flow(network, "0", "1", 10, FULL_PACKET))
    both_halves = (1 - LINKS[link].loss) ** 2
    assert counters["packets_delivered"] - before == pytest.approx(sent * both_halves, rel=0.12)


def test_one_late_answer_does_not_put_the_next_check_off():
    network = network_of("line:2")
    network.shape("0", "1", delay_s=0.14)
    flow(network, "0", "1", 1.5, FULL_PACKET)
    network.shape("0", "1", delay_s=0.001, mtu=1300)
    stream(network, "0", "1", 5, INTERVAL, FULL_PACKET)
    assert mtus(network, "0", "1") == (1280, 1280)


def test_a_link_that_narrows_during_a_trial_gets_a_size_that_still_arrives():
    network = network_of("line:2")
    network.shape("0", "1", mtu=1399)
    while not network.router_counters()["size_probes_sent"] > 4:
        stream(network, "0", "1", INTERVAL, INTERVAL, FULL_PACKET)
    stream(network, "0", "1", 0.2, INTERVAL, FULL_PACKET)
    network.shape("0", "1", mtu=1300)
    network.run_for(5)
    assert mtus(network, "0", "1") == (1280, 1280)


def test_an_idle_link_is_checked_once():
    network = network_of("line:2")
    network.run_for(3600)
    assert network.router_counters()["size_probes_sent"] == 2


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "link",
    [
        LinkSpec(loss=0.4),
        LinkSpec(delay_s=2.5),
        LinkSpec(rate_bps=32e3, queue=20),
        LinkSpec(rate_bps=1e5, queue=3),
        LinkSpec(jitter_s=0.3, duplication=0.2),
    ],
    ids=["lossy", "far", "slow and full", "short queue", "reordering"],
)
def test_a_poor_link_is_not_taken_for_a_black_hole(link, seed):
    network = network_of("line:2", link=link, seed=seed)
    data_check(network, "0").try_zero_checksum()
    flow(network, "0", "1", 90, FULL_PACKET)
    counters = network.router_counters()
    assert counters["size_probes_sent"] > 2
    assert counters["data_faults"] == 0


def test_an_outage_is_not_taken_for_a_black_hole():
    network = network_of("line:2")
    for seconds in 0.3, 1, 2, 5, 10:
        flow(network, "0", "1", 2, FULL_PACKET)
        network.cut("0", "1", carrier=False)
        flow(network, "0", "1", seconds, FULL_PACKET)
        network.heal("0", "1")
    assert flow(network, "0", "1", 10, FULL_PACKET)[-1].delivered
    assert network.router_counters()["data_faults"] == 0


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("size", [SMALL_PACKET, FULL_PACKET])
def test_zero_checksums_are_trusted_only_while_they_arrive(link, size, monkeypatch):
    network = network_of("line:2", link=LINKS[link])
    check, far_end = data_check(network, "0"), data_check(network, "1")
    on_probe = far_end.on_probe
    check.try_zero_checksum()
    for verdict in ZeroChecksum.DROPPED, ZeroChecksum.PASSES, ZeroChecksum.DROPPED:

        def switch(probe, passes=verdict == ZeroChecksum.PASSES):
            if passes or not goes_without_checksum(probe):
                on_probe(probe)

        monkeypatch.setattr(far_end, "on_probe", switch)
        flow(network, "0", "1", 5, size)
        assert (check.zero_checksum, mtus(network, "0", "1")) == (verdict, (1500, 1500))


@pytest.mark.parametrize(("loss", "error"), [(0, 0), (0.1, 80)])
@pytest.mark.parametrize("room", [700, 1312, 1451])
def test_the_room_to_a_peer_is_found_to_the_byte_and_then_left_alone(room, loss, error):
    class Narrow(Internet):
        def send(self, source, target, datagram):
            if len(datagram) <= room:
                super().send(source, target, datagram)

    internet = Narrow(loss=loss)
    site, hub = internet.add("site", "192.0.2.1"), internet.add("hub", "192.0.2.2")
    internet.dial(site, "192.0.2.2")
    internet.dial(hub, "192.0.2.1")
    internet.run(20)
    (link,), counters = site.router.links.ready, site.router.counters
    assert room - error <= link.room <= room
    probes = counters["size_probes_sent"]
    internet.run(100)
    assert (counters["size_probes_sent"], counters["data_faults"]) == (probes, 0)
