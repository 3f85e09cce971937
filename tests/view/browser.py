"""Headless Chromium, for the tests of the page."""

import contextlib
import shutil

import pytest
from playwright.async_api import async_playwright, expect

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
LAPTOP = {"viewport": {"width": 1280, "height": 800}}
PHONE = {"viewport": {"width": 390, "height": 750}, "is_mobile": True, "has_touch": True}
MARKUP = ["<script>document.title='run'</script>", '"><img src=x onerror=alert(1)>']

expect.set_options(timeout=30_000)


@contextlib.asynccontextmanager
async def opened(address, **options):
    """Give the page. It must throw nothing, break no policy, and ask no other host."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("needs chromium on PATH")
    faults, requests = [], []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program, args=FLAGS)
        page = await browser.new_page(**LAPTOP | options)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        page.on("console", lambda line: "Policy" in line.text and faults.append(line.text))
        page.on("request", lambda request: requests.append(request.url))
        await page.goto(address)
        await expect(page.locator("#nodes .body").first).to_be_attached()
        yield page
        await browser.close()
    assert faults == []
    assert all(url.startswith(address.partition("?")[0]) for url in requests), requests


async def centre(page, name):
    place = await page.evaluate("name => model.frame.map.names.indexOf(name)", name)
    box = await page.locator("#nodes .body").nth(place).bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


async def click_node(page, name):
    await page.mouse.click(*await centre(page, name))


async def type_node(page, label, text):
    await page.get_by_label(label).fill(text)
    await page.get_by_label(label).press("Enter")


async def click_link(page, a, b):
    ends = zip(await centre(page, a), await centre(page, b), strict=True)
    await page.mouse.click(*((one + other) / 2 for one, other in ends))


async def pinch(page, middle, start, end):
    """Move two fingers apart, from `start` pixels each side of `middle` to `end`."""
    session, (x, y) = await page.context.new_cdp_session(page), middle
    for kind, gap in ("Start", start), ("Move", (start + end) / 2), ("Move", end), ("End", 0):
        fingers = [{"x": x + side * gap, "y": y, "id": side + 1} for side in (-1, 1) if gap]
        await session.send(
            "Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": fingers}
        )


async def finds_zooms_and_selects(page, typed, name):
    """Do as a user does, who must see the search and the map together."""
    await type_node(page, "Destination", typed)
    await expect(page.locator("#details h2 span").first).to_have_text(name)
    await expect(page.locator("#names .stressed")).to_have_text([name])
    await expect(page.get_by_label("Destination")).to_be_in_viewport(ratio=1)
    await expect(page.locator("#names .stressed")).to_be_in_viewport(ratio=1)
    await expect(page.locator("#stage")).to_be_in_viewport(ratio=0.9)
    for _ in range(3):
        await page.get_by_label("Zoom in").click()
    await drawn(page)
    stage, (x, y) = await page.locator("#stage").bounding_box(), await centre(page, name)
    assert abs(x - stage["x"] - stage["width"] / 2) < 20
    assert abs(y - stage["y"] - stage["height"] / 2) < 20


async def drawn(page):
    await page.evaluate("new Promise(requestAnimationFrame)")


def way(page):
    return page.locator(".hops > li > button")


async def colours(page):
    script = "bodies => bodies.map(body => body.getAttribute('fill'))"
    return await page.locator("#nodes .body").evaluate_all(script)
