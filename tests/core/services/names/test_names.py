import dpkt
import pytest

from genroutd.core.base.patterns import node_pattern
from genroutd.core.base.settings import SettingError, Settings
from genroutd.core.services.names.claims import FORGOTTEN_AFTER, POLL, ipv4_pattern, name_pattern
from genroutd.sim.links import LinkSpec
from genroutd.wire.ip import address_unreachable, checksum
from tests.core.streams import both_schemes
from tests.sim.networks import network_of

ADDRESS = bytes([10, 44, 0, 7])


def find(network, asker, pattern, within=2):
    with network.acting(asker) as (router, now):
        found = router.names.find(pattern, now)
    for _ in range(round(within / 0.01)):
        if not found.done:
            network.run_for(0.01)
    assert found.done
    return found


def rivals(network, name):
    claims = network.nodes[name].router.names.claims.by_pattern.values()
    return [rival for claim in claims for rival in claim.rivals]


def identity(network, name):
    return network.nodes[name].router.node.id


@both_schemes
def test_a_node_is_found_by_its_name_in_any_case_and_by_its_addresses(scheme):
    network = network_of([("a", "b"), ("b", "c"), ("c", "Mühle")], scheme=scheme)
    network.configure("Mühle", ipv4="10.44.0.7/16")
    network.converge()
    mill = {identity(network, "Mühle"): "Mühle"}
    for pattern in name_pattern("MU\u0308HLE"), ipv4_pattern(ADDRESS):
        found = find(network, "a", pattern, within=0.05)
        assert (found.holders, found.ipv4) == (mill, ADDRESS)
    assert find(network, "a", node_pattern(*mill)).holders == mill
    assert find(network, "a", name_pattern("a")).holders == {identity(network, "a"): "a"}
    assert find(network, "a", name_pattern("nobody")).holders == {}


@pytest.mark.parametrize("link", [LinkSpec(loss=0.15), LinkSpec(delay_s=0.4)], ids=["lossy", "far"])
def test_names_are_found_across_poor_links(link):
    network = network_of("grid:3x3", link=link)
    for name in "12345678":
        assert list(find(network, "0", name_pattern(name), within=20).holders.values()) == [name]


@both_schemes
def test_two_nodes_with_one_name_are_reported_and_neither_is_the_answer(scheme):
    network = network_of([("mill", "a"), ("a", "b"), ("b", "c"), ("c", "MILL")], scheme=scheme)
    both = {identity(network, "mill"), identity(network, "MILL")}
    for wait in 0, 5, 60:
        network.run_for(wait)
        for asker in "abc":
            if wait or asker == "b":
                assert set(find(network, asker, name_pattern("mill")).holders) == both
    assert {*rivals(network, "mill"), *rivals(network, "MILL")} == both


@pytest.mark.parametrize("seed", range(3))
def test_the_lowest_of_many_keeps_an_address_and_the_next_takes_over(seed):
    network = network_of("grid:4x4", seed=seed)
    holders = sorted(["0", "3", "5", "12", "15"], key=lambda name: identity(network, name))
    for name in holders:
        network.configure(name, ipv4="10.44.0.7/16")
    network.run_for(8)
    assert all(rivals(network, name) for name in holders)
    assert list(find(network, "6", ipv4_pattern(ADDRESS)).holders.values()) == holders[:1]
    network.kill(holders[0], carrier=True)
    network.run_for(FORGOTTEN_AFTER + 3 * POLL)
    assert list(find(network, "6", ipv4_pattern(ADDRESS)).holders.values()) == holders[1:2]


def test_a_duplicate_that_is_mended_is_forgotten():
    network = network_of("line:3")
    for name in "02":
        network.configure(name, ipv4="10.44.0.7/16")
    network.run_for(5)
    assert rivals(network, "0") == [identity(network, "2")]
    network.configure("2", ipv4="10.44.0.8/16")
    network.run_for(POLL + 1)
    assert rivals(network, "0") == rivals(network, "2") == []


@pytest.mark.parametrize(
    "text", ["10.44.0.7", "10.44.0.0/16", "10.44.255.255/16", "127.0.0.2/8", "fd::1/64", "10.1/16"]
)
def test_what_cannot_be_a_nodes_address_is_refused(text):
    with pytest.raises(SettingError, match="ipv4"):
        Settings(ipv4=text)


def test_the_ipv4_error_quotes_its_cause_and_answers_no_error():
    packet = bytes(dpkt.ip.IP(src=bytes([10, 44, 0, 1]), dst=ADDRESS, p=17, data=bytes(1400)))
    error = address_unreachable(packet, bytes(16))
    assert (len(error), error[20:22], error[28:]) == (576, b"\3\1", packet[:548])
    assert checksum(error[:20]) == checksum(error[20:]) == 0
    assert address_unreachable(error, bytes(16)) is None
    assert address_unreachable(packet[:6] + b"\0\1" + packet[8:], bytes(16)) is None
