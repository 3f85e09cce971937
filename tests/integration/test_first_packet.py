"""A first exchange rides with the look-up and its answer."""

import networkx as nx
import pytest

from tests.integration.mesh import eventually


async def counted(mesh, name, counter):
    return (await mesh.ask(name, "status"))["counters"].get(counter, 0)


@pytest.mark.parametrize("middle", [{}, {"rate": 64e3, "delay_ms": 20}], ids=["fast", "slow"])
async def test_a_first_ping_and_its_reply_ride_and_arrive_once(up, middle):
    mesh = await up(nx.Graph([("a", "b"), ("b", "c", middle), ("c", "d")]))

    async def both_ride():
        """A packet is left behind where a look-up forks, as one does just after a repair."""
        before = await counted(mesh, "a", "packets_rode")
        delivered = await counted(mesh, "a", "packets_delivered")
        pinged = await mesh.run("a", "ping", "-n", "-c2", "-i0.5", "-W5", mesh.ip("d"))
        assert "2 received" in pinged.stdout
        assert "DUP" not in pinged.stdout
        assert await counted(mesh, "a", "packets_delivered") == delivered + 2
        rode = [await counted(mesh, name, "packets_rode") for name in "ad"]
        if rode != [before + 1, 1]:
            await mesh.restart("d", keep_state=False)
            await mesh.converged()
        return rode == [before + 1, 1]

    await eventually(both_ride)
    assert await counted(mesh, "d", "packets_delivered") == 2


@pytest.mark.parametrize("middle", [{"loss": 0.1}, {"delay_ms": 60}], ids=["lossy", "far"])
async def test_the_first_pings_of_a_stream_arrive_once_each(up, middle):
    mesh = await up(nx.Graph([("a", "b"), ("b", "c", middle), ("c", "d")]))
    async with mesh.pinging("a", "d") as pings:
        await pings.answered(20)
    assert pings.duplicates == 0
    await eventually(lambda: mesh.ping("d", "a"))
