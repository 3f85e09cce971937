"""Traffic leaves links that are lossy or congested, and no others."""

import asyncio
import signal
from pathlib import Path

import networkx as nx

from genroutd.core.base.settings import HOP
from genroutd.core.neighbours.meter import QUEUE_LOW, WINDOW
from genroutd.lab.check import check
from genroutd.wire import CONTROL_PORT
from tests.integration.mesh import eventually


def has_unread_control(mesh, name):
    table = Path(f"/proc/{mesh.node(name).process.pid}/net/udp6").read_text()
    rows = [line.split() for line in table.splitlines()]
    queues = [row[4] for row in rows if row[1].endswith(f":{CONTROL_PORT:04X}")]
    return any(int(both.partition(":")[2], 16) for both in queues)


async def starve(mesh, name, delay):
    """Let a daemon read its next control datagram only `delay` after it came."""
    mesh.signal(name, signal.SIGSTOP)
    try:
        await eventually(lambda: has_unread_control(mesh, name))
        await asyncio.sleep(delay)
    finally:
        mesh.signal(name, signal.SIGCONT)
    await eventually(lambda: not has_unread_control(mesh, name))


async def test_a_clean_two_hop_path_is_taken_over_a_lossy_direct_link(up, kernel_path):
    mesh = await up("triangle")
    assert await mesh.path("a", "b") == ["a", "b"]

    async def goes_round():
        return [await mesh.path("a", "b"), await mesh.path("b", "a")] == [list("acb"), list("bca")]

    async with mesh.pinging("a", "b"):
        await mesh.set_link("a", "b", loss=0.3)
        await eventually(goes_round, timeout=60)


async def test_a_flow_leaves_a_congested_arm_and_stays_away(up):
    graph = nx.Graph([("west", "north"), ("north", "east"), ("west", "south"), ("south", "east")])
    nx.set_edge_attributes(graph, 5e6, "rate")
    mesh = await up(graph)
    busy = (await mesh.path("west", "east"))[1]

    async def has_moved():
        return (await mesh.path("west", "east"))[1] != busy

    async with mesh.pinging("west", "east") as pings:
        await mesh.congest(busy, "east", 6e6)
        await eventually(has_moved, timeout=50)
        for _ in range(10):
            await pings.answered(15)
            assert await has_moved()


async def test_a_daemon_that_is_short_of_cpu_is_not_taken_for_a_congested_link(up):
    mesh = await up("line:2")
    # Each stall holds up a keepalive, and a stream has ten a second. These fill three windows.
    stalls = round(3 * WINDOW * 10)
    async with mesh.pinging("0", "1") as pings:
        await pings.answered(50)
        asked = []  # The round trip recovers at once, so it is read during the stalls.
        for _ in range(stalls):  # With no pause, in which a keepalive would be answered on time.
            await starve(mesh, "1", 6 * QUEUE_LOW)
            asked.append(asyncio.create_task(mesh.ask("0", "neighbours")))
        seen = [neighbour for (neighbour,) in await asyncio.gather(*asked)]
    neighbour = seen[-1]
    assert max(one["rtt_ms"] for one in seen) > 3000 * QUEUE_LOW
    assert (neighbour["cost"], neighbour["reverse_cost"]) == (HOP, HOP)


async def test_a_mesh_converges_with_a_fifth_of_all_frames_lost(up):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3))
    nx.set_edge_attributes(graph, 0.2, "loss")
    mesh = await up(graph)
    await mesh.reaches("0", "8", timeout=60)
    for link in mesh.links:
        await mesh.set_link(link.a, link.b, loss=0)
    await mesh.converged()
    assert (await check(mesh)).passed
