"""The saved page on a large map, on a phone, and through a scenario."""

import json

import networkx as nx
import pytest
from playwright.async_api import expect

from genroutd.cli.main import main
from tests.view import browser
from tests.view.browser import LAPTOP, PHONE, centre, opened, type_node, way

STILL = {"reduced_motion": "reduce"}
SCENARIO = """
version = 1
topology = "grid:7x7"
duration_s = 9
event = [
    { at_s = 1.5, action = "fail", link = ["24", "25"] },
    { at_s = 4, action = "stop", node = "17" },
    { at_s = 7, action = "join", node = "late", neighbours = ["0"] },
]
"""


def saved(folder, *words):
    assert main(["sim", *map(str, words), "--html", str(folder / "page.html")]) == 0
    return (folder / "page.html").as_uri()


@pytest.fixture(scope="module")
def towns(tmp_path_factory):
    folder = tmp_path_factory.mktemp("towns")
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(42, 5))
    labels = {node: f"Town {node}" for node in graph} | {3: "Z\u00fcrich", 77: "Twin", 78: "Twin"}
    nx.set_node_attributes(graph, labels, "label")
    (folder / "map.json").write_text(json.dumps(nx.node_link_data(graph, edges="links")))
    return saved(folder, folder / "map.json", "--pairs", 10, "--set", "chromosomes=4")


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenario")
    (folder / "events.toml").write_text(SCENARIO)
    return saved(folder, "--scenario", folder / "events.toml", "--pairs", 20)


@pytest.mark.parametrize("device", [LAPTOP, PHONE], ids=["laptop", "phone"])
async def test_a_node_is_found_by_its_label_zoomed_to_and_selected(towns, device):
    async with opened(towns, **device, **STILL) as page:
        await browser.finds_zooms_and_selects(page, "zurich", "Z\u00fcrich")
        await type_node(page, "Source", "twin")
        await expect(way(page).first).to_have_text("Twin (77)")
        await expect(way(page).last).to_have_text("Z\u00fcrich")
        await type_node(page, "Source", "209")
        await expect(page.locator("#details h2 span").first).to_have_text("Town 209")
        steps = await page.evaluate("model.frame.addresses.spelled[209].chromosomes")
        spelled = [".".join(map(str, one)) or "founder" for one in steps]
        await expect(page.locator(".chromosomes li")).to_have_text(spelled)


async def test_a_pinch_zooms_and_a_tap_selects(towns):
    async with opened(towns, **PHONE, **STILL) as page:
        await browser.pinch(page, await centre(page, "Town 107"), 15, 120)
        await browser.drawn(page)
        assert await page.evaluate("[camera.zoom, model.node]") == [pytest.approx(8, 0.1), None]
        await page.touchscreen.tap(*await centre(page, "Town 107"))
        await expect(page.get_by_label("Destination")).to_have_value("Town 107")


async def test_events_have_marks_at_their_own_times_and_their_own_repairs(scenario):
    async with opened(scenario, **STILL) as page:
        marks = page.locator("#marks button")
        titles = await marks.evaluate_all("all => all.map(mark => mark.title)")
        assert titles == [
            "1.500 s: 24 \u2013 25 cut",
            "4.000 s: 17 stopped",
            "7.000 s: late joined, and 1 more",
        ]
        await marks.nth(1).click()
        await expect(page.locator("#clock")).to_have_text("4.000 s")
        await expect(page.locator("#facts")).to_contain_text("49 nodes \u00b7 84 links")
        await expect(page.locator("#nodes .body:visible")).to_have_count(49)
        await page.evaluate("seek(model.frames.findIndex(f => f.at_s > model.about.start_s + 6))")
        await expect(page.locator("#repair")).to_contain_text("17 stopped")
        await expect(page.locator("#repair")).to_contain_text("of 49 readdressed")
        await marks.last.click()
        await expect(page.locator("#facts")).to_contain_text("50 nodes \u00b7 85 links")


async def test_every_pair_has_a_way_during_a_cut(scenario):
    async with opened(scenario, **STILL) as page:
        await page.evaluate("seek(model.frames.findIndex(f => f.at_s > model.about.start_s + 3))")
        ways = await page.evaluate("""() => model.present.flatMap(source =>
            model.present.filter(target => target !== source).map(target => {
              const { error, hops } = Object.assign(model, { source, target }).probe();
              return error ? [] : hops.map(hop => Number(model.name(hop.node)));
            }))""")
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(7, 7))
    grid.remove_edge(24, 25)
    assert len({(one[0], one[-1]) for one in ways if nx.is_path(grid, one)}) == 49 * 48


async def test_the_colours_change_from_the_start(scenario):
    async with opened(scenario, **STILL) as page:
        colours = await page.evaluate("""model.frames.filter(f => f.at_s < model.about.start_s)
            .map(frame => frame.addresses.colours.join())""")
    first_half = colours[: len(colours) // 2]
    assert len(set(first_half)) > 0.7 * len(first_half) > 3
