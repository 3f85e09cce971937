from ipaddress import ip_address

import pytest

from genroutd.core.base.bounded import Waiting
from genroutd.core.services.gateways.affinity import BUSY, GRACE
from genroutd.core.services.gateways.gateways import LEASE
from tests.core.services.packets import SYN, TCP, change, mesh_of, packet, reaches

SCHEMES = ("lineage", "drift")
ADDRESS = "fd00::53"
HOLDS = {"anycast": [ADDRESS]}


def is_fast(network, name, address=ADDRESS):
    return ip_address(address).packed in network.node(name).router.flows.outbound


def time_to_move(network, source, address, to, gap=0.1):
    began = network.now
    while reaches(network, source, packet(address), within=gap) != [to]:
        assert network.now < began + 10
    return network.now - began


@pytest.mark.parametrize("scheme", SCHEMES)
def test_first_packets_wait_and_go_to_the_nearest(scheme):
    network = mesh_of("line:8", {"0": HOLDS, "7": HOLDS}, scheme=scheme)
    found = [reaches(network, name, packet(ADDRESS), copies=2) for name in network.nodes]
    assert found == [["0", "0"]] * 4 + [["7", "7"]] * 4


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_longest_prefix_wins_until_its_gateway_dies(scheme):
    nodes = {"1": {"announce": ["10.0.0.0/8"]}, "3": {"announce": ["10.3.0.0/16"]}}
    network = mesh_of("line:4", nodes, scheme=scheme)
    assert reaches(network, "0", packet("10.3.0.1")) == ["3"]
    assert reaches(network, "0", packet("10.4.0.1")) == ["1"]
    assert reaches(network, "0", packet("11.0.0.1")) == []
    network.kill("3")
    assert time_to_move(network, "0", "10.3.0.1", "1") < 3


@pytest.mark.parametrize("gap", [0.1, 0.9])
@pytest.mark.parametrize("hold_down", [0.05, 20])
def test_a_flow_leaves_a_dead_holder_with_or_without_an_epoch(hold_down, gap):
    network = mesh_of("ring:7", {"2": HOLDS, "4": HOLDS}, hold_down=hold_down)
    assert reaches(network, "0", packet(ADDRESS)) == ["2"]
    network.kill("2")
    assert time_to_move(network, "0", ADDRESS, "4", gap) - gap < 3


def test_a_flow_leaves_a_holder_that_withdraws():
    network = mesh_of("line:4", {"1": HOLDS, "3": HOLDS})
    assert reaches(network, "0", packet(ADDRESS)) == ["1"]
    change(network, "1", anycast=[])
    assert time_to_move(network, "0", ADDRESS, "3") < 1


def test_a_flow_stays_through_epochs_when_a_nearer_holder_comes():
    network = mesh_of("line:5", {"4": HOLDS}, epoch_period=1)
    assert reaches(network, "0", packet(ADDRESS, port=1)) == ["4"]
    change(network, "1", **HOLDS)
    network.run_for(0.5)
    for port in range(2, 22):
        assert reaches(network, "0", packet(ADDRESS, port=1)) == ["4"]
        assert reaches(network, "0", packet(ADDRESS, port=port), copies=BUSY) == ["1"] * BUSY
        assert not is_fast(network, "0")


def test_flows_that_began_in_the_data_path_stay_too():
    network = mesh_of("line:5", {"4": HOLDS})
    reaches(network, "0", packet(ADDRESS))
    assert not is_fast(network, "0")
    reaches(network, "0", packet(ADDRESS), copies=BUSY)
    assert is_fast(network, "0")
    change(network, "1", **HOLDS)
    network.run_for(0.2)
    assert not is_fast(network, "0")
    assert reaches(network, "0", packet(ADDRESS, port=2)) == ["4"]
    assert reaches(network, "0", packet(ADDRESS, 3, TCP, SYN)) == ["1"]
    network.run_for(GRACE)
    assert reaches(network, "0", packet(ADDRESS, 3, TCP)) == ["1"]
    assert reaches(network, "0", packet(ADDRESS, 4, TCP)) == ["4"]
    assert reaches(network, "0", packet(ADDRESS, port=5)) == ["1"]


def test_the_data_path_keeps_no_holder_that_is_not_being_checked():
    network = mesh_of("line:4", {"1": HOLDS, "3": HOLDS})
    reaches(network, "0", packet(ADDRESS), copies=2 * BUSY)
    assert is_fast(network, "0")
    network.run_for(LEASE + 1)
    assert not is_fast(network, "0")
    reaches(network, "0", packet(ADDRESS), copies=2 * BUSY)
    network.kill("1")
    network.run_for(2.1)
    assert not is_fast(network, "0")


def test_a_gateway_with_no_route_refuses_rather_than_send_back():
    nodes = {
        "0": {"announce": ["::/0"]},
        "1": {"announce": ["fd00:1::/32"], "accept_default": True},
    }
    network = mesh_of("line:2", nodes)
    assert reaches(network, "1", packet("fd00:2::1")) == ["0"]
    assert reaches(network, "1", packet("fd00:1::1")) == []
    assert network.router_counters()["dropped_unreachable"] == 1


def test_a_default_route_takes_no_node_or_group():
    network = mesh_of("line:3", {"0": {"accept_default": True}, "1": {"announce": ["::/0"]}})
    assert reaches(network, "0", packet(network.node("2").ip)) == ["2"]
    assert reaches(network, "0", packet("2001:db8::8")) == ["1"]
    assert reaches(network, "0", packet("ff05::1")) == []


def test_an_anycast_address_may_lie_in_the_meshs_prefix():
    address = "fd67:656e:726f:7574::53"
    network = mesh_of("line:3", {"2": {"anycast": [address]}})
    assert reaches(network, "0", packet(address)) == ["2"]


def test_only_so_many_packets_wait():
    network = mesh_of("line:3", {"2": HOLDS})
    assert len(reaches(network, "0", packet(ADDRESS), copies=Waiting.EACH + 5)) == Waiting.EACH
    assert network.router_counters()["dropped_lookup_queue_full"] == 5
