"""Links and nodes fail under traffic, and the traffic goes round."""

import pytest

from genroutd.lab.check import check
from tests.integration.hosts import takes_path
from tests.integration.mesh import SCHEMES
from tests.integration.stream import streaming

pytestmark = pytest.mark.parametrize("scheme", SCHEMES)


async def lose_carrier(mesh, path):
    await mesh.set_link(path[1], path[2], state="down")


async def fall_silent(mesh, path):
    await mesh.set_link(path[1], path[2], state="silent")


async def kill_transit(mesh, path):
    await mesh.kill(path[2])


@pytest.mark.parametrize("fault", [lose_carrier, fall_silent, kill_transit])
async def test_ping_and_tcp_go_round_a_fault(up, scheme, kernel_path, fault):
    mesh = await up("ring:6", scheme=scheme, settings={"hello_interval": 0.3})
    path = await mesh.route("0", "3")
    async with mesh.pinging("0", "3") as pings, streaming(mesh, "0", "3") as stream:
        await fault(mesh, path)
        await pings.answered(20)
        await stream.flows()
        await mesh.converged()
        # Under drift, the address of an older epoch can still lead a packet into the dead end.
        await takes_path(mesh, *("0543" if path[1] == "1" else "0123"))
    assert pings.duplicates == 0


async def test_addresses_are_repaired_and_a_healed_link_is_used_again(up, scheme):
    mesh = await up("ring:5", scheme=scheme)
    await mesh.set_link("0", "1", state="down")
    await mesh.converged()
    assert (await check(mesh)).passed
    assert await mesh.path("0", "1") == ["0", "4", "3", "2", "1"]
    await mesh.set_link("0", "1", state="up")
    await mesh.converged()
    assert await mesh.path("0", "1") == ["0", "1"]


async def test_a_one_way_link_is_used_in_neither_direction(up, scheme):
    mesh = await up("triangle", scheme=scheme, settings={"hello_interval": 0.3})
    await mesh.set_link("a", "b", loss=1, one_way=True)
    await mesh.converged()
    assert await mesh.path("a", "b") == ["a", "c", "b"]
    assert await mesh.path("b", "a") == ["b", "c", "a"]
    assert await mesh.ping("a", "b", "-W10")
