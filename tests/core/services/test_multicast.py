from ipaddress import IPv6Address

import pytest

from genroutd.core.base.outputs import SendData
from genroutd.core.services.multicast import group_pattern
from genroutd.sim.state import state_bytes
from genroutd.wire.packet import MULTICAST, Packet
from tests.core.services.packets import change, packet, reaches
from tests.sim.networks import network_of

GROUP = IPv6Address("ff05::7")


def join(network, names, groups=(GROUP,)):
    for name in names:
        with network.acting(name) as (router, now):
            router.multicast.listen(groups, now)
    network.converge()


@pytest.mark.parametrize("radio", [False, True])
@pytest.mark.parametrize("scheme", ["lineage", "drift"])
def test_each_other_member_gets_one_copy(scheme, radio):
    network = network_of("grid:4x4", scheme=scheme, radio=radio)
    members = sorted(list(network.nodes)[::3])
    join(network, members)
    for source in network.nodes:
        others = [name for name in members if name != source]
        assert sorted(reaches(network, source, packet(GROUP), within=0.03)) == others
    assert network.router_counters()["dropped_duplicate"] == 0


def test_a_branch_with_no_member_gets_nothing():
    network = network_of("star:12")
    leaves = [name for name in network.nodes if len(network.neighbours(name)) == 1]
    join(network, leaves)
    join(network, leaves[1:], ())
    assert reaches(network, leaves[1], packet(GROUP)) == leaves[:1]
    assert network.router_counters()["multicast_transmissions"] <= 3  # One may go to the founder.


def test_a_transit_node_holds_no_more_for_a_thousand_groups():
    network = network_of("line:5")
    sizes = []
    for count in (1, 1000):
        join(network, "04", [GROUP + number for number in range(count)])
        assert reaches(network, "0", packet(GROUP + count - 1)) == ["4"]
        sizes.append(state_bytes(network.node("2").router))
    assert abs(sizes[1] - sizes[0]) < 200


def test_epochs_lose_nothing_and_a_failure_is_mended():
    network = network_of("ring:6", epoch_period=0.3)
    join(network, "135")
    for _ in range(60):
        assert sorted(reaches(network, "0", packet(GROUP), within=0.017)) == ["1", "3", "5"]
    network.cut("0", "1", carrier=False)
    for _ in range(10):
        found = reaches(network, "0", packet(GROUP))
        assert len(found) == len(set(found))
    assert sorted(found) == ["1", "3", "5"]


def test_a_node_that_refuses_transit_still_sends_and_receives():
    network = network_of("ring:6")
    join(network, "012")
    change(network, "1", transit=False)
    network.converge()
    assert sorted(reaches(network, "0", packet(GROUP))) == ["1", "2"]
    assert network.node("1").router.counters["multicast_transmissions"] == 0
    network.cut("3", "4")
    network.converge()
    assert reaches(network, "0", packet(GROUP)) == ["1"]
    assert sorted(reaches(network, "1", packet(GROUP))) == ["0", "2"]


def test_link_scope_stays_on_the_host():
    network = network_of("line:2")
    join(network, "1", [IPv6Address("ff02::7")])
    assert reaches(network, "0", packet("ff02::7")) == []
    assert network.router_counters()["multicast_transmissions"] == 0


def test_repeats_and_other_payloads_are_dropped():
    network = network_of("line:3")
    join(network, "012")
    router, sender = network.node("1").router, network.node("0").link_address

    def sent_on(sequence, payload, hops=9):
        wanted = group_pattern(GROUP.packed)
        datagram = Packet(MULTICAST, 0, hops, 0, wanted, 1, sequence, b"", b"", payload).encode()
        router.receive_data("0", sender, datagram, network.now)
        return [output.interface for output in router.take_outputs() if type(output) is SendData]

    assert sent_on(1, packet(GROUP)) == ["2"]
    assert sent_on(1, packet(GROUP)) == sent_on(2, packet(GROUP), hops=0) == []
    assert sent_on(3, packet("fd00::1")) == sent_on(4, b"") == []
    drops = ("dropped_duplicate", "dropped_hop_limit", "dropped_malformed")
    assert [router.counters[drop] for drop in drops] == [1, 1, 2]
