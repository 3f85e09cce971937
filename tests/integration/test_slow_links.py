"""Links that are alive but slow: they open, and they stay open."""

import asyncio

import networkx as nx

from tests.integration.hosts import counter, takes_path
from tests.integration.mesh import eventually


def pair(**shape):
    return nx.Graph([("a", "b", shape)])


async def assert_never_closed(mesh):
    for name in mesh.nodes:
        status = await mesh.json(name, "genroutd", "status", "--json")
        assert (status["neighbours"], status["counters"].get("links_lost", 0)) == (1, 0), name


async def queue_of(mesh):
    shown = await mesh.json("a", "tc", "-j", "-s", "qdisc", "show", "dev", mesh.interface("a", "b"))
    return next(queue for queue in shown if queue["kind"] == "tbf")


async def test_a_link_with_a_round_trip_of_3_s_opens(up):
    mesh = await up(pair(delay_ms=1500), wait=False)
    # With a deadline, ping goes on sending until one is answered, or until an error comes back.
    await eventually(lambda: mesh.ping("a", "b", "-w20"), timeout=60)
    await assert_never_closed(mesh)


async def test_a_deep_queue_that_tcp_fills_does_not_close_its_link(up):
    rate = 1e6
    mesh = await up(pair(rate=rate, queue=1000))
    await mesh.spawn("b", "iperf3", "--server", "--one-off")
    await mesh.listening("b", 5201)
    await mesh.spawn("a", "iperf3", "-c", mesh.ip("b"), "-P32", "-t120", "--congestion=reno")

    backlogs = []

    async def has_carried_two_queues():
        queue = await queue_of(mesh)
        backlogs.append(queue["backlog"])
        return queue["bytes"] > 2 * 1000 * 1514

    # The worst comes after the queue has overflowed, when TCP falls silent to recover.
    await eventually(has_carried_two_queues, timeout=90)
    assert max(backlogs) > 4 * rate / 8, "the queue never held seconds"
    await assert_never_closed(mesh)


async def test_a_link_of_32_kbit_opens_and_carries_pings(up):
    mesh = await up(pair(rate=32e3))
    await mesh.reaches("a", "b")
    # Sent at once, these are 3 s of the link's time.
    done = await mesh.run("a", "ping", "-n", "-c10", "-l10", "-s1200", "-w25", mesh.ip("b"))
    assert " 10 received" in done.stdout
    await assert_never_closed(mesh)


async def test_a_stall_closes_no_link(up):
    mesh = await up(pair())
    async with mesh.pinging("a", "b", interval=0.05) as pings:
        for _ in range(3):
            # As in a Wi-Fi scan, nothing is lost: what is sent meanwhile arrives late.
            await mesh.set_link("a", "b", delay_ms=1300)
            await asyncio.sleep(1.3)  # The stall itself.
            await mesh.set_link("a", "b", delay_ms=0)
            await pings.answered(30)
    await assert_never_closed(mesh)


async def test_traffic_leaves_a_link_that_stays_slow_and_returns_when_it_is_fast(up):
    mesh = await up(nx.cycle_graph("abcde"))

    async def costs_more():
        links = await mesh.json("a", "genroutd", "neighbours", "--json")
        return max(link["cost"] for link in links) >= 90

    async with mesh.pinging("a", "b", interval=0.1) as pings:
        await mesh.set_link("a", "b", delay_ms=400)
        # The stall changes addresses under the running flow, and its jams must still reach it.
        await eventually(lambda: counter(mesh, "a", "lanes_moved"))
        await takes_path(mesh, *"aedcb")
        await eventually(costs_more, timeout=90)
        await pings.answered(50)
        await takes_path(mesh, *"aedcb")
        await mesh.set_link("a", "b", delay_ms=0)
        await takes_path(mesh, *"ab")
