"""`genroutd map` and `doctor --mesh`, on real daemons."""

import json
import re

import aiohttp
import networkx as nx
import pytest
from playwright.async_api import expect
from yarl import URL

from genroutd.lab import NodeOptions
from genroutd.topology import load
from genroutd.view.live.mesh import RealMesh
from genroutd.view.live.server import serving
from tests.integration.hosts import counter, sh
from tests.integration.mesh import GENROUTD, eventually, run
from tests.integration.stream import streaming
from tests.view import browser
from tests.view.browser import MARKUP, PHONE, opened, type_node, way


def with_settings(*assignments):
    return NodeOptions([f"--set={one}" for one in assignments])


async def mapped(mesh, node):
    graph = await mesh.json(node, "genroutd", "map", "--json")
    names = {row["id"]: row["label"] for row in graph["nodes"]}
    links = {
        "".join(sorted(names[w[end]] for end in ("source", "target"))): w for w in graph["links"]
    }
    return graph, {row["label"]: row for row in graph["nodes"]}, links


@pytest.mark.parametrize("private", [False, True], ids=["clear", "private"])
async def test_the_map_has_every_node_and_link_and_goes_into_sim_and_lab(up, tmp_path, private):
    slow, lossy = {"rate": 256e3, "delay_ms": 30}, {"loss": 0.25}
    graph = nx.Graph([("a", "b"), ("b", "c", slow), ("c", "d", lossy), ("a", "e"), ("e", "b")])
    d = with_settings("position=51.34,12.37", 'announce=["10.7.0.0/24"]', "withdraw=false")
    mesh = await up(graph, private=private, nodes={"d": d}, spare_discovery=True)

    async def shows_the_load():
        found = await mapped(mesh, "a")
        is_whole = all(row["properties"]["state"] == "answered" for row in found[1].values())
        return is_whole and found[2]["ab"]["properties"]["load_bps"] > 10e3 and found

    async with streaming(mesh, "a", "b"):
        document, nodes, links = await eventually(shows_the_load, 60)
    assert {name: row["id"] for name, row in nodes.items()} == {n: mesh.ip(n) for n in "abcde"}
    assert sorted(links) == ["ab", "ae", "bc", "be", "cd"]
    told = {"latitude": 51.34, "longitude": 12.37, "prefixes": ["10.7.0.0/24"], "is_gateway": True}
    assert nodes["d"]["properties"].items() >= told.items()
    assert links["bc"]["properties"]["rate_bps"] == pytest.approx(256e3, 0.3)
    assert 29 < links["bc"]["properties"]["delay_ms"] < 60
    assert links["cd"]["properties"]["loss"] == pytest.approx(0.25, abs=0.15)

    (file := tmp_path / "map.json").write_text(json.dumps(document))
    twin = load(file)
    assert (twin.graph["repairs"], len(twin), len(twin.edges)) == ([], 5, 5)
    assert json.loads((await run(*GENROUTD, "sim", file, "--json")).stdout)["delivered_best"] < 1
    assert re.search("c - d|d - c", (await run(*GENROUTD, "forecast", file, "--jobs=1")).stdout)
    (tmp_path / "viewer.json").write_text(await sh(mesh, "b", "genroutd map --meshviewer"))
    assert nx.is_isomorphic(load(tmp_path / "viewer.json"), graph)
    if not private:
        copy = await up(twin)
        assert copy.link("b", "c").rate_bps == links["bc"]["properties"]["rate_bps"]
        await eventually(lambda: copy.ping("a", copy.ip("c")))


async def test_those_that_decline_or_are_silent_are_named_and_hide_nobody_needlessly(up):
    nodes = {"1": with_settings("mapped=false", "position=1,2")}
    mesh = await up("line:5", nodes=nodes, settings={"hello_interval": 600})
    await mesh.kill("3")
    done = await mesh.run("0", "genroutd", "map")
    assert "declined: 1" in done.stderr and "did not answer: 3" in done.stderr
    assert re.search(r"^2 .* answered", done.stdout, re.MULTILINE)
    assert "1.0,2.0" not in done.stdout
    assert "1.0,2.0" in await sh(mesh, "1", "genroutd map")


async def test_a_hub_is_told_in_parts_and_an_asker_is_held_to_a_rate(up):
    mesh = await up("star:26")
    assert len((await mesh.ask("1", "map"))["links"]) == 25
    for _ in range(60):
        await mesh.ask("1", "trace_from", source=mesh.ip("0"), ip=mesh.ip("1"))
        if await counter(mesh, "0", "dropped_question_rate"):
            return
    pytest.fail("the hub took every question")


async def test_the_doctor_lists_the_meshs_troubles_worst_first(up):
    graph = nx.Graph([("a", "b"), ("b", "c"), ("a", "c", {"loss": 0.35}), ("c", "d"), ("a", "e")])
    mesh = await up(graph, private=True, spare_discovery=True)
    assert (await mesh.run("a", "genroutd", "doctor", "--mesh", check=False)).returncode == 0
    await mesh.run("c", "genroutd", "policy", "--transit", "off")

    async def lists_them():
        done = await mesh.run("b", "genroutd", "doctor", "--mesh", check=False)
        print(done.stdout)
        order = r"(?s)^problem +d .*problem +c +transit: .*warning +a - c +the link loses.*ok +mesh"
        return done.returncode == 1 and re.search(order, done.stdout)

    await eventually(lists_them, 60)


async def test_the_page_of_a_real_mesh_traces_any_pair_and_changes_nothing(up, tmp_path):
    graph = nx.path_graph(["west", "mill", MARKUP[1], "east"])
    mesh = await up(graph, private=True)
    await mesh.run("west", "genroutd", "map", "--html", tmp_path / "saved.html")
    async with opened((tmp_path / "saved.html").as_uri()) as page:
        await type_node(page, "Destination", "east")
        await type_node(page, "Source", "west")
        await expect(way(page)).to_have_text(list(graph))
        await expect(page.locator("#details")).to_contain_text("version 0.")

    # The server needs only the daemon's socket, so it may be where the browser is.
    async with serving(RealMesh(mesh.node("west").socket)) as address:
        async with opened(address, **PHONE) as page:
            await browser.finds_zooms_and_selects(page, "mil", "mill")
            await type_node(page, "Source", "east")
            await expect(way(page)).to_have_text(["east", MARKUP[1], "mill"])
            await expect(page.locator("#route")).to_contain_text("round trip")
            await expect(page.get_by_role("button", name=re.compile("Stop|afresh"))).to_have_count(
                0
            )
            await mesh.stop("east")
            await expect(page.locator("#nodes .stopped")).to_have_count(1)
        url = URL(address)
        headers = {"Authorization": f"Bearer {url.query['token']}"}
        async with aiohttp.ClientSession(headers=headers) as session:
            for action in "node", "link", "afresh":
                assert (await session.post(url.origin() / action, json={})).status == 404


async def test_an_own_rule_runs_in_the_testbed(up, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", ".")
    (tmp_path / "mine.py").write_text(
        "def by_name(options, flow): return max(options, key=lambda option: option.name)\n"
        "def by_other_name(options, flow): return min(options, key=lambda option: option.name)\n"
        "def dear(link): return 7 * link.cost\n"
    )
    (config := tmp_path / "config").write_text('next_hop = "mine:by_name"')
    mesh = await up(
        nx.cycle_graph("abcd"),
        settings={"link_cost": "mine:dear"},
        nodes={"a": NodeOptions(["--config", config])},
    )
    assert {row["cost"] for row in await mesh.ask("b", "neighbours")} == {70}
    async with streaming(mesh, "a", "c") as stream:
        for rule, via in ("by_name", "d"), ("by_other_name", "b"):
            config.write_text(f'next_hop = "mine:{rule}"')
            await mesh.ask("a", "reload")

            async def goes(via=via):
                return await mesh.path("a", "c") == ["a", via, "c"]

            await eventually(goes)
            await stream.flows()
