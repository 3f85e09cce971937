"""`genroutd sim --html` and `--plot`, and the page that replays a run."""

import base64
import gzip
import itertools
import json
import re
from xml.etree import ElementTree

import pytest
from playwright.async_api import expect

from genroutd.cli.main import main
from genroutd.view import history
from tests.view.browser import MARKUP, click_node, colours, opened, type_node, way

NAMES = ["west", "north", "east", *MARKUP]
SCENARIO = """
version = 1
topology = "ring.json"
duration_s = 4
[[event]]
at_s = 2
action = "fail"
link = ["north", "east"]
"""


@pytest.fixture
def scenario(tmp_path):
    places = [(0, 1), (2, 2), (4, 1), (3, 0), (1, 0)]
    ring = {
        "graph": {"name": MARKUP[0]},
        "nodes": [{"id": n, "x": x, "y": y} for n, (x, y) in zip(NAMES, places, strict=True)],
        "links": [{"source": NAMES[i - 1], "target": name} for i, name in enumerate(NAMES)],
    }
    (tmp_path / "ring.json").write_text(json.dumps(ring))
    (tmp_path / "cut.toml").write_text(SCENARIO)
    return ["--scenario", str(tmp_path / "cut.toml"), "--pairs", "150"]


def write_page(tmp_path, *words):
    assert main(["sim", *words, "--html", str(tmp_path / "run.html")]) == 0
    return tmp_path / "run.html"


def document_of(page):
    packed = re.search(r'id="document"[^>]*>([^<]*)', page.read_text())[1]
    return json.loads(gzip.decompress(base64.b64decode(packed)))


@pytest.mark.parametrize("scheme", ["lineage", "drift"])
def test_watching_changes_nothing_and_the_page_agrees(tmp_path, scenario, capsys, scheme):
    words = [*scenario, "--scheme", scheme, "--json"]
    assert main(["sim", *words]) == 0
    unwatched = capsys.readouterr().out
    frames = document_of(write_page(tmp_path, *words))["history"]["frames"]
    assert capsys.readouterr().out == unwatched
    report = json.loads(unwatched)
    total = {key: sum(f[key] for f in frames) for key in ("sent", "hops", "shortest_hops")}
    assert total["sent"] == report["pairs"]
    assert total["hops"] / total["shortest_hops"] == pytest.approx(report["stretch"], abs=1e-5)
    assert frames[0]["number"] == frames[0]["at_s"] == 0


@pytest.mark.parametrize("scheme", ["lineage", "drift"])
def test_every_step_goes_to_the_best_score_shown(tmp_path, scheme):
    probes = document_of(write_page(tmp_path, "ring:12", "--scheme", scheme, "--pairs", "0"))
    assert len(probes["probes"]) == 12 * 11
    for probe in probes["probes"]:
        for hop in probe["hops"][:-2]:
            best = max if scheme == "drift" and not hop["guided"] else min
            scores = [score for _, score in hop["options"]]
            assert scores[0] == best(*scores, hop["score"]) != hop["score"]


async def test_the_page_replays_a_scenario_by_pointer_and_by_keyboard(tmp_path, scenario):
    file = write_page(tmp_path, *scenario)
    assert MARKUP[0] not in file.read_text()
    async with opened(file.as_uri(), reduced_motion="reduce") as page:
        await expect(page.locator("#names text").nth(0)).to_have_text("west")
        await expect(page.locator("#links .down")).to_have_count(1)
        await expect(page.locator("#afresh")).to_be_hidden()
        converged = await colours(page)
        await page.locator("#scrub").press("Home")
        await expect(page.locator("#clock")).to_contain_text("-0.")  # Before the scenario.
        assert await colours(page) != converged

        await page.locator("#scrub").press("End")
        await click_node(page, "east")
        await expect(page.locator("#nodes .score")).to_have_text(["3", "4", "0", "1", "2"])
        await click_node(page, "west")
        await expect(way(page)).to_have_text(["west", *MARKUP[::-1], "east"])
        before = "String(model.frames.findIndex(frame => frame.at_s > model.about.start_s + 0.5))"
        await page.locator("#scrub").fill(await page.evaluate(before))
        await expect(way(page)).to_have_text(["west", "north", "east"])

        await page.locator("#scrub").press("End")
        await page.locator("#map").focus()
        for key in ("Escape", "ArrowUp", "ArrowUp", "ArrowUp", "d", "ArrowLeft", "s"):
            await page.keyboard.press(key)
        await expect(way(page)).to_have_text(["west", "north"])
        await page.get_by_role("button", name=f"Link to {MARKUP[1]}").press("Enter")
        await expect(page.locator("#details h2")).to_be_focused()
        await expect(page.locator("#details h2")).to_contain_text(MARKUP[1])
        assert await page.locator("img").count() == 0

        await page.get_by_role("button", name="Replay").press("Enter")
        await expect(page.locator("#state")).to_contain_text("converging")


async def test_the_page_marks_and_explains_a_dead_end(tmp_path):
    file = write_page(tmp_path, "ring:14", "--scheme", "drift", "--pairs", "0")
    probe = next(p for p in document_of(file)["probes"] if p["hops"][0]["step"] == "guide")
    async with opened(file.as_uri(), reduced_motion="reduce") as page:
        await type_node(page, "Destination", str(probe["target"]))
        await type_node(page, "Source", str(probe["source"]))
        await expect(page.locator("#nodes .source.dead-end")).to_have_count(1)
        await expect(page.locator(".hops li").first).to_contain_text("Dead end")
        await expect(page.locator(".digits > *")).to_have_count(100)


def test_a_plot_is_png_or_svg_and_names_stay_text(tmp_path, scenario):
    assert main(["sim", *scenario, "--plot", str(tmp_path / "run.svg")]) == 0
    assert not any(
        e.tag.endswith("}script") for e in ElementTree.parse(tmp_path / "run.svg").iter()
    )
    assert main(["sim", "line:1", "--plot", str(tmp_path / "run.png")]) == 0
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["sim", "line:1001", "--html", "run.html"], "1,000 nodes"),
        (["sim", "line:3", "--html", "missing/run.html"], "no such directory"),
        (["sim", "line:3", "--plot", "run.gif"], ".png or .svg"),
        (["lab", "view", "--scheme", "drift"], "--scheme goes with --up"),
    ],
)
def test_bad_input_is_refused_at_once(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    assert main(words) == 2
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_many_events_leave_frames_all_through_the_run(tmp_path, scenario, monkeypatch):
    monkeypatch.setattr(history, "MOST_FRAMES", 24)
    event = '[[event]]\nat_s = {}\naction = "fail"\nlink = ["west", "north"]\nfor_s = 0.025\n'
    events = "".join(event.format(step / 20) for step in range(1, 79))
    (tmp_path / "cut.toml").write_text(SCENARIO + events)
    frames = document_of(write_page(tmp_path, *scenario))["history"]["frames"]
    times = [frame["at_s"] for frame in frames]
    assert times[0] == 0 and len(times) <= 24
    assert max(later - earlier for earlier, later in itertools.pairwise(times)) < 1
