"""How soon the mesh of the integration test of anycast moves a flow, in virtual time."""

import pytest

from tests.core.services.packets import mesh_of, packet, reaches

ADDRESS = "fd00:53::53"


@pytest.mark.parametrize("scheme", ["lineage", "drift"])
def test_a_flow_moves_within_3_s_of_its_holders_death(scheme):
    links = [("client", "hub"), ("hub", "near"), ("hub", "between"), ("between", "far")]
    holds = {"anycast": [ADDRESS]}
    network = mesh_of(links, {"near": holds, "far": holds}, scheme=scheme)
    assert reaches(network, "client", packet(ADDRESS), copies=10) == ["near"] * 10
    network.kill("near")
    died = network.now
    while "far" not in reaches(network, "client", packet(ADDRESS), within=0.05):
        assert network.now - died < 3
