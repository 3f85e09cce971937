"""A mesh is upgraded one node at a time, from the last release that knew only epochs."""

import shutil
import sys
from pathlib import Path

import pytest

from genroutd.lab import NodeOptions
from tests.integration.hosts import counter
from tests.integration.mesh import GENROUTD, eventually, run
from tests.integration.stream import streaming

RELEASE = "361c17e"
ROOT = Path(__file__).parents[2]


@pytest.fixture
async def release(tmp_path):
    """Install the release from the history, and return the command that runs it."""
    archive = tmp_path / "release.tar"
    export = ["git", "-C", ROOT, "archive", "--output", archive, RELEASE, "genroutd"]
    if not shutil.which("git") or (await run(*export, check=False)).returncode:
        pytest.skip(f"needs git, and a clone whose history has {RELEASE}")
    await run("tar", "-xf", archive, "-C", tmp_path)
    python = ["env", f"PYTHONPATH={tmp_path}", sys.executable, "-P"]
    found = await run(*python, "-c", "import genroutd; print(genroutd.__file__)")
    assert found.stdout.startswith(str(tmp_path))
    return [*python, "-m", "genroutd"]


async def upkeep(mesh):
    """The earlier release has no such key."""
    return {name: (await mesh.ask(name, "status")).get("upkeep") for name in mesh.nodes}


async def all_pairs_answer(mesh):
    for source in mesh.nodes:
        for target in mesh.nodes:
            if source < target:
                await mesh.reaches(source, target)


async def test_a_ring_changes_over_to_repair_when_its_last_node_is_upgraded(up, release):
    old = ["1", "2", "4"]  # The ends of the traffic, 0 and 3, are never restarted.
    mesh = await up("ring:6", nodes=dict.fromkeys(old, NodeOptions(start=False)), wait=False)
    for name in old:
        await mesh.start(name, program=release)
    await mesh.converged(timeout=60)
    ips = {name: mesh.ip(name) for name in mesh.nodes}

    async def keeps(how):
        return await upkeep(mesh) == {name: None if name in old else how for name in mesh.nodes}

    await eventually(lambda: keeps("epochs"))
    await all_pairs_answer(mesh)
    async with streaming(mesh, "0", "3") as stream, mesh.pinging("3", "0", 0.05) as pings:
        cut = (await mesh.path("0", "3"))[1:3]
        await mesh.set_link(*cut, state="down")
        await mesh.converged(timeout=60)
        await stream.flows()
        await mesh.set_link(*cut, state="up")
        while old:
            await mesh.converged(timeout=60)
            await eventually(lambda: keeps("epochs"))
            await mesh.restart(old.pop())
            await stream.flows()
            await pings.answered(5)
        await eventually(lambda: keeps("repair"), timeout=90)
        await mesh.converged(timeout=60)
        await all_pairs_answer(mesh)

        await mesh.set_link(*(await mesh.path("0", "3"))[1:3], state="down")
        await stream.flows()
        await pings.answered(5)
        assert await keeps("repair")
    assert pings.duplicates == 0
    assert {name: mesh.ip(name) for name in mesh.nodes} == ips


async def test_members_talk_across_and_with_a_node_of_the_release(up, release, tmp_path):
    await run(*GENROUTD, "keygen", tmp_path / "key")
    await run(*GENROUTD, "members", "init", tmp_path / "mesh")
    nodes = {"1": NodeOptions(start=False)}
    for name in "02":
        await run(*GENROUTD, "members", "add", tmp_path / "mesh", name, tmp_path / name)
        nodes[name] = NodeOptions([f"--member-file={tmp_path / name}", "--set=transitional=true"])
    mesh = await up("line:3", nodes=nodes, arguments=[f"--key-file={tmp_path / 'key'}"], wait=False)
    await mesh.start("1", program=release)
    await mesh.reaches("0", "2")
    assert await counter(mesh, "0", "sessions_opened")
    assert not await counter(mesh, "0", "packets_in_clear")
    await all_pairs_answer(mesh)
    assert await counter(mesh, "0", "packets_in_clear")
