"""A mesh of the last release is upgraded one node at a time."""

import shutil
import sys
from pathlib import Path

import pytest

from genroutd.lab import NodeOptions
from tests.integration.mesh import run
from tests.integration.stream import streaming
from tests.integration.test_direct import goes

RELEASE = "2d70fe5"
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


async def all_pairs_answer(mesh):
    for source in mesh.nodes:
        for target in mesh.nodes:
            if source < target:
                await mesh.reaches(source, target)


@pytest.mark.parametrize(
    ("scheme", "private"), [("lineage", False), ("lineage", True), ("drift", False)]
)
async def test_a_ring_is_upgraded_under_traffic(up, release, scheme, private):
    old = ["1", "2", "4"]  # The ends of the traffic, 0 and 3, are never restarted.
    nodes = dict.fromkeys(old, NodeOptions(start=False))
    mesh = await up("ring:6", scheme=scheme, private=private, nodes=nodes, wait=False)
    for name in old:
        await mesh.start(name, program=release)
    await mesh.converged(timeout=60)
    ips = {name: mesh.ip(name) for name in mesh.nodes}
    await all_pairs_answer(mesh)
    async with streaming(mesh, "0", "3") as stream, mesh.pinging("3", "0", 0.05) as pings:
        cut = (await mesh.path("0", "3"))[1:3]
        await mesh.set_link(*cut, state="down")
        await mesh.converged(timeout=60)
        await stream.flows()
        await mesh.set_link(*cut, state="up")
        for name in old:
            await mesh.converged(timeout=60)
            await mesh.restart(name)
            await stream.flows()
            await pings.answered(5)
        await mesh.converged(timeout=60)
        await all_pairs_answer(mesh)
    assert pings.duplicates == 0
    assert {name: mesh.ip(name) for name in mesh.nodes} == ips


async def test_sites_are_upgraded_under_traffic_and_then_link_directly(sites, release):
    mesh = await sites(a="keeps", b="keeps", start=False)
    await mesh.start("a")
    for name in "hub", "b":
        await mesh.start(name, program=release)
    await mesh.reaches("a", "b")
    async with streaming(mesh, "a", "b") as stream:
        for name in "hub", "b":
            await stream.flows()
            await mesh.restart(name)
            await mesh.reaches("a", "b")
        await goes(mesh, "direct", timeout=60)
