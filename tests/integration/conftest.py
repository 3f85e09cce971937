"""Fixtures that run real daemons in network namespaces."""

import asyncio
import os
import secrets
import socket

import networkx as nx
import pytest

from genroutd.lab import LabOptions, linux
from genroutd.lab.sites import up_sites
from genroutd.lab.supervisor import launcher
from genroutd.topology import load
from tests.integration.hosts import PORT, family_of
from tests.integration.mesh import SLOWNESS, Mesh


@pytest.fixture
def lab_name():
    """A name that no other run uses. Whatever a test leaves under it is removed."""
    if not (linux.is_privileged() and os.access("/dev/net/tun", os.W_OK)):
        pytest.skip("needs root and /dev/net/tun: run scripts/test with sudo or --container")
    name = f"test-{secrets.token_hex(4)}"
    yield name
    launcher.remove(name)


@pytest.fixture(params=["kernel", "python"])
def kernel_path(request):
    """Run the test twice: with transit in the kernel, and without."""
    return request.param == "kernel"


@pytest.fixture
async def up(request, lab_name):
    """Return a function that builds a `Mesh` from a map's name, a graph or a list of links."""
    meshes = []
    common = {}
    if "kernel_path" in request.fixturenames:
        common["GENROUTD_KERNEL_PATH"] = str(int(request.getfixturevalue("kernel_path")))

    async def build(topology, *, scheme=None, settings=(), environment=(), wait=True, **options):
        graph = load(str(topology)) if isinstance(topology, str | os.PathLike) else topology
        mesh = await Mesh.up(
            nx.Graph(graph),
            LabOptions(
                name=f"{lab_name}-{len(meshes)}",
                settings=dict(settings) | ({"scheme": scheme} if scheme else {}),
                environment=common | dict(environment),
                **options,
            ),
        )
        meshes.append(mesh)
        if wait:
            await mesh.converged(timeout=60 * SLOWNESS)
        return mesh

    build.meshes = meshes
    yield build
    logs = {(mesh.name, name): mesh.log(name) for mesh in meshes for name in mesh.nodes}
    for mesh in meshes:
        await mesh.down()
    for (_, name), log in logs.items():
        print(f"--- log of {name!r}\n{log[-2000:]}")  # pytest shows it if the test failed.
    for (_, name), log in logs.items():
        assert "Traceback" not in log, f"node {name!r}:\n{log[log.find('Traceback') :][:4000]}"


@pytest.fixture
def sites(up, lab_name):
    """Return a function that builds a hub and sites, each given as NAME=KIND."""

    async def build(*, nodes=(), start=True, **kinds):
        options = LabOptions(name=lab_name, nodes=dict(nodes))
        up.meshes.append(mesh := await up_sites(kinds, options, Mesh, start=start))
        if start:
            await mesh.converged(timeout=60 * SLOWNESS)
            # At its first start, a member listens for revocations before it opens a session.
            await asyncio.gather(*(mesh.reaches(site, "hub") for site in kinds))
        return mesh

    return build


@pytest.fixture
async def serve():
    """Start a UDP server that answers with its node's name."""
    loop, servers = asyncio.get_running_loop(), []

    def start(mesh, node, address):
        server = mesh.socket(node, family_of(address), socket.SOCK_DGRAM)
        server.bind((address, PORT))
        servers.append(server.fileno())
        loop.add_reader(server, lambda: server.sendto(node.encode(), server.recvfrom(99)[1]))

    yield start
    for server in servers:
        loop.remove_reader(server)
