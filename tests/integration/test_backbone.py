"""Real daemons elect a backbone and keep transit on it."""

import networkx as nx
import pytest

from genroutd.topology import load
from tests.integration.mesh import SCHEMES, eventually
from tests.integration.steering import carriers, comes_to_cross, policy


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_transit_keeps_to_a_connected_dominating_set(up, scheme):
    graph = load("grid:3x3")
    mesh = await up(graph, scheme=scheme, settings={"backbone": "transit"})
    backbone = {name for name in graph if (await mesh.ask(name, "status"))["backbone"]}
    assert nx.is_dominating_set(graph, backbone)
    assert nx.is_connected(graph.subgraph(backbone))
    assert len(backbone) <= 5
    for source, target in (("0", "8"), ("2", "6"), ("0", "2"), ("6", "8"), ("1", "3")):
        assert set() < await carriers(mesh, source, target) <= backbone


async def test_a_low_battery_leaves_the_backbone_and_links_are_inferred(up):
    links = [("a", "b"), ("a", "c"), ("b", "c"), ("b", "d"), ("c", "d")]
    mesh = await up(links, settings={"backbone": "transit", "battery_interval": 0.1})
    (first,) = await carriers(mesh, "a", "d")
    shown = await policy(mesh, "a")
    assert [set(pair) for pair in shown["linked_neighbours"]] == [{mesh.ip("b"), mesh.ip("c")}]
    assert (await policy(mesh, first, "--battery", "40"))["battery"] == 0.4

    async def replaced():
        return not (await mesh.ask(first, "status"))["backbone"]

    await eventually(replaced)
    await comes_to_cross(mesh, "a", "d", {"b", "c"} - {first})
