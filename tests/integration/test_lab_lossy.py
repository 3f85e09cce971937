"""The testbed on maps that lose frames."""

import json

import networkx as nx

from genroutd.lab import Router
from tests.integration.mesh import GENROUTD, run


async def test_a_mesh_with_a_hopeless_link_comes_up_and_is_judged(lab_name, tmp_path):
    async def lab(word, *words):
        return (await run(*GENROUTD, "lab", word, "--name", lab_name, *words, timeout=150)).stdout

    # The verdict is statistical. Among a few pairs, the link's own loss can fail a sound mesh; here
    # it would have to take six of the ten packets that cross it.
    star = "".join(f"b,{leaf},1\n" for leaf in "adef")
    (tmp_path / "map.csv").write_text(f"source,target,quality\n{star}b,c,0.95\nc,far,0.02\n")
    built = json.loads(await lab("up", tmp_path / "map.csv", "--quality-as-loss", "--json"))
    assert built["weakly_linked"] == ["far"]
    assert "Only hopeless links reach: far" in await lab("wait")
    report = json.loads(await lab("check", "--json"))
    assert (report["pairs"], report["usable_pairs"], report["passed"]) == (42, 30, True)
    assert report["best_delivered"] < 30 / 42 < 0.95 < report["usable_best_delivered"] < 1


async def test_loss_can_spare_neighbour_discovery(up):
    graph = nx.Graph([("a", "b", {"loss": 0.999999})])
    mesh = await up(graph, router=Router("sleep 600"), spare_discovery=True, wait=False)
    near, far = mesh.interface("a", "b"), mesh.interface("b", "a")
    await mesh.run("b", "ip", "address", "add", "fe80::b/64", "dev", far)
    assert not await mesh.ping("a", f"fe80::b%{near}", "-W2")
    (found,) = await mesh.json("a", "ip", "-j", "neighbour", "show", "fe80::b", "dev", near)
    assert "lladdr" in found
