"""Nodes join, restart and move, and meshes split and merge."""

import shutil

import pytest

from genroutd.lab import LinkChange, NodeOptions
from genroutd.lab.check import check
from tests.integration.mesh import SCHEMES, eventually
from tests.integration.stream import streaming

pytestmark = pytest.mark.parametrize("scheme", SCHEMES)


async def epoch(mesh, name):
    return (await mesh.ask(name, "status"))["epoch"]


async def test_a_new_node_is_reached_without_an_epoch(up, scheme, tmp_path):
    config = tmp_path / "config.toml"
    config.touch()
    mesh = await up("line:3", scheme=scheme, arguments=["--config", config])
    config.write_text("hold_down = 3600")
    for name in mesh.nodes:
        await mesh.ask(name, "reload")
    before = await epoch(mesh, "0")
    await mesh.join("new", ["2"])
    await mesh.reaches("0", "new")
    await mesh.reaches("new", "0")
    assert await epoch(mesh, "0") == before


async def test_halves_work_alone_and_together_again(up, scheme):
    mesh = await up("line:6", scheme=scheme)
    await mesh.set_link("2", "3", state="down")
    await mesh.converged()
    assert (await check(mesh)).pairs == 12
    for state in "down", "up":  # One half runs ahead in its epochs.
        await mesh.set_link("4", "5", state=state)
        await mesh.converged()
    assert (await check(mesh)).passed
    await mesh.set_link("2", "3", state="up")
    await mesh.reaches("0", "5")
    await mesh.converged()
    report = await check(mesh)
    assert (report.pairs, report.passed) == (30, True)


async def test_a_node_is_back_after_each_kind_of_restart(up, scheme):
    mesh = await up("line:3", scheme=scheme)
    identity = mesh.ip("1")
    async with streaming(mesh, "0", "2") as stream:
        for end, keep_state in (mesh.kill, True), (mesh.stop, True), (mesh.kill, False):
            await end("1")
            await mesh.start("1", keep_state=keep_state)
            assert (mesh.ip("1") == identity) == keep_state
            await mesh.reaches("0", "1")
            await stream.flows()


async def test_a_cloned_identity_is_reported_by_name(up, scheme):
    mesh = await up("line:3", scheme=scheme)
    await mesh.join("copy", ["2"], NodeOptions(start=False))
    shutil.copytree(mesh.node("0").state_dir, mesh.node("copy").state_dir)
    await mesh.start("copy")
    assert mesh.ip("copy") == mesh.ip("0")

    async def reporters():
        statuses = {name: await mesh.ask(name, "status") for name in mesh.nodes}
        return [name for name, status in statuses.items() if "copy" in str(status["clones"])]

    for name in await eventually(reporters):
        assert "copy" in mesh.log(name)
    await mesh.reaches("1", "2")


@pytest.mark.parametrize("roaming", [False, True], ids=["by readdressing", "by pattern"])
async def test_tcp_survives_as_a_node_moves_along_the_mesh(up, scheme, roaming):
    links = [("0", "1"), ("1", "2"), ("2", "3"), ("1", "walker")]
    walker = NodeOptions(arguments=[f"--set=roaming={str(roaming).lower()}"])
    settings = {"hello_interval": 0.3}
    mesh = await up(links, scheme=scheme, radio=True, settings=settings, nodes={"walker": walker})
    before = await epoch(mesh, "0")
    async with streaming(mesh, "0", "walker") as stream:
        for old, new in "12", "23":
            await mesh.set_links(
                [LinkChange("walker", old, "down"), LinkChange("walker", new, "up")]
            )
            await stream.flows()
            assert (await eventually(lambda: mesh.path("0", "walker")))[-2] == new
        await mesh.converged()
    assert (await epoch(mesh, "0") == before) == (roaming or scheme == "lineage")


async def test_periodic_epochs_lose_no_packet(up, scheme, kernel_path):
    mesh = await up("grid:3x2", scheme=scheme, settings={"epoch_period": 0.5})
    first, *_, last = mesh.nodes
    goal = await epoch(mesh, first) + 5  # More than a node keeps.

    async def have_passed():
        return await epoch(mesh, first) >= goal

    async with mesh.pinging(first, last) as pings:
        await eventually(have_passed, timeout=40)
        await pings.answered(10)
    assert (pings.lost, pings.duplicates) == (0, 0)
