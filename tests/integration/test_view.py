"""The live page in a browser, and its server, on a testbed of real daemons."""

import asyncio
import functools
import itertools
import re
import signal
import subprocess

import aiohttp
import pytest
from playwright.async_api import expect
from yarl import URL

from genroutd.errors import GenroutdError
from genroutd.lab import Lab
from genroutd.view.live import controls, testbed
from genroutd.view.live.server import serving
from genroutd.view.live.watcher import Watcher
from tests.integration.mesh import GENROUTD, SCHEMES, eventually, run
from tests.view.browser import MARKUP, click_link, click_node, opened, type_node, way

# West reaches east in two hops by the north, and in three by the south.
RING = [("west", "north"), ("north", "east"), ("west", MARKUP[0]), MARKUP, (MARKUP[1], "east")]


def press(page, label):
    return page.get_by_role("button", name=label, exact=True).click()


async def test_a_person_sends_a_probe_and_sees_it_go_round_what_they_break(up):
    mesh = await up(RING)
    async with serving(testbed.Testbed(Lab.open(mesh.name))) as address, opened(address) as page:
        await expect(page.locator("#state")).to_have_text("converged")
        await click_node(page, "east")
        await expect(page.locator("#nodes .score")).to_have_text(["2", "1", "0", "2", "1"])
        await click_node(page, "west")
        await expect(way(page)).to_have_text(["west", "north", "east"])
        await expect(page.locator(".hops")).to_contain_text("north, the nearest neighbour")
        await expect(page.locator("#details")).to_contain_text(mesh.ip("west"))
        await expect(page.locator("#neighbours")).to_contain_text("cost 10")
        await expect(page.locator("#counters")).to_contain_text("control_sent")
        await expect(page.locator("#delivery strong")).to_have_text("100%")

        await click_link(page, "north", "east")
        await press(page, "Cut")
        await expect(way(page)).to_have_text(["west", *MARKUP, "east"])
        assert Lab.open(mesh.name).link("north", "east").state == "down"
        await press(page, "Heal")
        await expect(way(page)).to_have_text(["west", "north", "east"])

        await page.get_by_label("Rate").fill("fast")
        await press(page, "Shape")
        await expect(page.get_by_role("alert")).to_contain_text("fast")
        await page.get_by_label("Rate").fill("100mbit")
        await page.get_by_label("Delay").fill("3")
        await press(page, "Shape")
        await expect(page.locator("#links .shaped")).to_have_count(1)
        link = Lab.open(mesh.name).link("north", "east")
        assert (link.rate_bps, link.delay_ms, link.loss) == (1e8, 3, 0)

        await page.locator("#details h2").get_by_role("button", name="north").click()
        await press(page, "Stop")
        await expect(way(page)).to_have_text(["west", *MARKUP, "east"])
        await expect(page.locator("#details .pill")).to_have_text("stopped")
        assert not mesh.node("north").running
        await press(page, "Start")
        await expect(way(page)).to_have_text(["west", "north", "east"])
        assert await page.title() == f"{mesh.name} · genroutd"
        assert await page.locator("img").count() == 0


async def test_the_page_shows_a_repair_and_losses_and_finds_nodes_by_typing(up):
    mesh = await up(RING)
    async with serving(testbed.Testbed(Lab.open(mesh.name))) as address, opened(address) as page:
        await type_node(page, "Destination", "EA")
        await type_node(page, "Source", mesh.ip("west"))
        await expect(way(page)).to_have_text(["west", "north", "east"])
        await expect(page.get_by_label("Destination")).to_have_value("east")
        await expect(page.locator("#repair")).to_be_hidden()

        await mesh.set_link("north", "east", state="down")
        await expect(page.locator("#repair")).to_contain_text(re.compile("north.*cut|east.*cut"))
        await expect(page.locator("#repair")).to_contain_text(re.compile("[1-5]of 5 readdressed"))
        await expect(page.locator("#readdressed")).to_have_attribute("d", re.compile("M"))

        await mesh.set_link("west", "north", loss=0.3)
        await expect(page.locator("#links .lossy")).to_have_count(1)
        await expect(page.locator("#delivery")).to_contain_text(re.compile(r"best paths \d\d%"))


async def test_converging_afresh_leaves_a_history_and_the_links_as_they_were(up, monkeypatch):
    monkeypatch.setattr(controls, "STEPS", (0.5, 1.0))
    mesh = await up("grid:3x3", scheme="drift")
    cut = mesh.links[0]
    await mesh.set_link(cut.a, cut.b, state="down")
    async with serving(testbed.Testbed(Lab.open(mesh.name))) as address, opened(address) as page:
        await press(page, "Converge afresh")
        await expect(page.locator("#note")).to_be_visible()
        await expect(page.locator("#note")).to_be_hidden()
        await expect(page.locator("#links .down")).to_have_count(1)
        assert [link for link in Lab.open(mesh.name).links if link.state != "up"] == [
            mesh.link(cut.a, cut.b)
        ]
        assert await page.evaluate("model.frames.some(frame => frame.genes > 0)")

        alone = "String(model.frames.findLastIndex(frame => frame.note?.includes('alone')))"
        await page.locator("#scrub").fill(await page.evaluate(alone))
        await expect(page.locator("#links .down")).to_have_count(12)
        await press(page, "Play")
        await expect(page.locator("#clock")).to_have_text("live")

        await mesh.down()
        await expect(page.get_by_role("alert")).to_contain_text("no testbed named")


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_the_scores_shown_are_those_that_the_daemons_used(up, scheme):
    own = {"carried": 1} if scheme == "lineage" else {"evaluation": "rarity", "base": 16}
    mesh = await up("grid:3x3", scheme=scheme, settings=own)
    watcher = await Watcher.attach(testbed.Testbed(mesh))

    async def agree(source, target):
        probe = await watcher.probe(source, target)
        traced = (await mesh.ask(source, "trace", ip=mesh.ip(target)))["path"]
        if not all(hop["options"] for hop in probe["hops"][:-1]):  # An address has moved.
            return await watcher.poll()
        chosen = [hop["options"][0][1] for hop in probe["hops"][:-1]]
        return chosen == [hop["score"] for hop in traced[1:]]

    for pair in itertools.permutations(mesh.nodes, 2):
        await eventually(functools.partial(agree, *pair))


async def test_the_server_answers_only_its_own_page(up):
    mesh = await up([("a", "b")])
    async with serving(testbed.Testbed(mesh)) as address, aiohttp.ClientSession() as session:
        url = URL(address)
        site, bearer = url.origin(), {"Authorization": f"Bearer {url.query['token']}"}
        cut = {"a": "a", "b": "b", "state": "down"}

        async def status(method, target, **options):
            async with session.request(method, target, **options) as response:
                assert "default-src 'none'" in response.headers["Content-Security-Policy"]
                assert "unsafe" not in response.headers["Content-Security-Policy"]
                return response.status

        assert url.host == "127.0.0.1"
        assert await status("GET", url) == 200
        assert await status("GET", url, headers={"Host": "localhost:8000"}) == 200
        assert await status("GET", site) == 403
        assert await status("GET", site % {"token": "é"}) == 403
        assert await status("GET", site / "frames") == 403
        assert await status("POST", site / "link" % url.query, json=cut) == 403
        for headers in (
            {"Authorization": "Bearer wrong"},
            {"Host": "example.invalid"},
            {"Host": "localhost.example.invalid"},
            {"Origin": "http://example.invalid"},
            {"Origin": "http://127.0.0.1:1"},
            {"Origin": "null"},
        ):
            assert await status("POST", site / "link", json=cut, headers=bearer | headers) == 403

        for action, body in (
            ("link", "[" * 5000),
            ("link", "[]"),
            ("link", '{"a": "a", "b": "a"}'),
            ("link", '{"a": "a", "b": "\\ud800"}'),
            ("link", '{"a": "a", "b": "b", "state": "sideways"}'),
            ("link", '{"a": "a", "b": "b", "loss": "nan"}'),
            ("link", '{"a": "a", "b": "b", "delay": 5}'),
            ("node", '{"node": "a", "action": "down"}'),
            ("probe", '{"source": "a", "target": "z"}'),
        ):
            assert await status("POST", site / action, data=body, headers=bearer) == 400, body
        assert await status("POST", site / "link", data=" " * 20_000, headers=bearer) == 413
        assert await status("GET", site / "frames" % {"after": "x"}, headers=bearer) == 400
        assert Lab.open(mesh.name).link("a", "b").state == "up"

        own = bearer | {"Origin": str(site)}
        assert await status("POST", site / "link", json=cut, headers=own) == 200
        assert Lab.open(mesh.name).link("a", "b").state == "down"

        with pytest.raises(GenroutdError, match=f"port {url.port}: Address already in use"):
            async with serving(testbed.Testbed(mesh), url.port):
                pass


async def test_ending_the_server_in_mid_convergence_brings_the_links_back(up):
    mesh = await up("line:3")
    async with aiohttp.ClientSession() as session:
        async with serving(testbed.Testbed(mesh)) as address:
            url = URL(address)
            bearer = {"Authorization": f"Bearer {url.query['token']}"}
            asking = asyncio.create_task(
                session.post(url.origin() / "afresh", json={}, headers=bearer)
            )
            await eventually(lambda: Lab.open(mesh.name).links[0].state == "down")
        await asyncio.gather(asking, return_exceptions=True)
    assert [link.state for link in Lab.open(mesh.name).links] == ["up", "up"]


async def test_the_command_builds_a_testbed_and_removes_it(lab_name):
    command = [*GENROUTD, "lab", "view", "--name", lab_name]
    process = await asyncio.create_subprocess_exec(
        *command, "--up", "line:2", stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    try:
        said = await asyncio.wait_for(process.stdout.readuntil(b"Ctrl-C"), 60)
        address = re.search(r"http\S+", said.decode())[0]
        async with aiohttp.ClientSession() as session, session.get(address) as response:
            assert "<title>genroutd</title>" in await response.text()
    finally:
        process.send_signal(signal.SIGINT)
    assert await process.wait() == 0
    assert b"Traceback" not in await process.stdout.read()
    done = await run(*command, check=False)
    assert done.returncode == 1
    assert "no testbed named" in done.stderr
