"""Other routers than genroutd in the testbed."""

import shutil

import pytest

from genroutd.lab import Router
from genroutd.lab.check import check

BABEL = Router("babeld -I '' -S {state_dir}/babel -h 0.2 -H 0.2 {interfaces}")
YGGDRASIL = Router(
    start="cd {state_dir}; echo 'AdminListen: none' >config; yggdrasil -useconffile config",
    address="ip -6 -o address show scope global",
)


def need(program):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")


async def test_babel_routes_the_assigned_addresses_once_links_are_raised(up):
    need("babeld")
    mesh = await up("line:3", router=BABEL, links_down=True, wait=False)
    assert not await mesh.ping("0", "1")
    await mesh.raise_links()
    await mesh.converged(timeout=60)
    report = await check(mesh)
    assert (report.method, report.pairs, report.delivered, report.stretch) == ("ping", 6, 1, 1)


async def test_yggdrasil_routes_its_own_addresses(up):
    need("yggdrasil")
    mesh = await up("line:3", router=YGGDRASIL)
    assert all(mesh.ip(name).startswith(("20", "21")) for name in mesh.nodes)
    report = await check(mesh)
    assert (report.delivered, report.stretch) == (1, None)
