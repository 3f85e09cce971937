"""Local repair in real daemons: on clean, lossy and slow links, and on every data path."""

import asyncio
import socket

import networkx as nx
import pytest

from genroutd.lab.check import check
from genroutd.wire import DATA_PORT
from genroutd.wire.packet import IP, KIND_AT, WATERMARKED, WRAPPED, decode_packet
from tests.integration.hosts import PORT, counter, sh
from tests.integration.mesh import eventually
from tests.integration.test_datapath import kernel_count

UDP_PAYLOAD_AT = 62


async def addresses(mesh):
    return {name: (await mesh.ask(name, "status"))["address"] for name in mesh.nodes}


@pytest.mark.parametrize("links", [{}, {"loss": 0.05}, {"delay_ms": 30}], ids=str)
async def test_a_cut_is_mended_with_no_epoch_while_pings_go_on(up, links):
    graph = nx.cycle_graph(6)
    for key, value in links.items():
        nx.set_edge_attributes(graph, value, key)
    mesh = await up(graph)
    async with mesh.pinging("0", "2", interval=0.02) as pings:
        way = await eventually(lambda: mesh.path("0", "2"))
        await mesh.set_link(*way[1:3], state="silent")
        await pings.answered(50)
        await mesh.converged()
    other_way = await eventually(lambda: mesh.path("0", "2"))
    assert sorted([way, other_way]) == [list("012"), list("05432")]
    for name in mesh.nodes:
        status = await mesh.ask(name, "status")
        assert (status["upkeep"], status["epoch"]) == ("repair", 1)
    assert pings.duplicates == 0


async def test_a_new_leaf_changes_no_other_address(up):
    mesh = await up(nx.wheel_graph(7))
    before = await addresses(mesh)
    await mesh.join("leaf", ["0"])
    await mesh.reaches("3", "leaf")
    await mesh.converged()
    after = await addresses(mesh)
    assert {name: after[name] for name in before} == before


async def test_a_mesh_with_a_hopeless_link_comes_up_and_names_what_lies_behind(up):
    graph = nx.Graph(
        [("a", "b"), ("b", "c"), ("a", "c", {"loss": 0.4}), ("c", "far", {"loss": 0.9})]
    )
    mesh = await up(graph)
    assert mesh.weakly_linked() == ["far"]
    assert await mesh.path("a", "c") == ["a", "b", "c"]
    assert (await check(mesh, pairs=4, seed=1)).loops == 0


async def test_cached_decisions_lower_the_watermark_at_each_hop(up, kernel_path):
    mesh = await up("line:5")
    async with mesh.pinging("0", "4") as pings:
        await pings.answered(30)
        counters = (await mesh.ask("2", "status"))["counters"]
        assert bool(counters.get("kernel_forwarded")) == kernel_path
        marks = [await watermark_from(mesh, str(hop), str(hop + 1)) for hop in range(4)]
    assert marks == [40, 30, 20, 10]


async def watermark_from(mesh, sender, receiver):
    capture = mesh.capture(receiver, sender)
    while True:
        frame, (_, _, kind, *_) = capture.recvfrom(2048)
        is_data = kind == socket.PACKET_HOST and frame[56:58] == DATA_PORT.to_bytes(2)
        if is_data and frame[UDP_PAYLOAD_AT + KIND_AT] in (IP, WRAPPED):
            packet = decode_packet(frame[UDP_PAYLOAD_AT:])
            assert packet.flags == WATERMARKED
            return packet.watermark


async def test_the_kernel_does_not_probe_a_neighbour_that_answers_keepalives(up, kernel_path):
    """On a lossy link its three probes may all be lost, and it would then drop all that we send."""
    mesh = await up("line:2")
    link = mesh.interface("0", "1")
    (neighbour,) = await mesh.ask("0", "neighbours")
    entry = neighbour["link_address"], "dev", link
    await sh(mesh, "0", f"echo 1 > /proc/sys/net/ipv6/neigh/{link}/delay_first_probe_time")

    async def reachable():
        (found,) = await mesh.json("0", "ip", "-j", "neighbour", "show", *entry)
        return found["state"] == ["REACHABLE"]

    async with mesh.pinging("0", "1"):
        await eventually(reachable)
        before = await kernel_count(mesh, "0", "Icmp6InNeighborAdvertisements")
        await mesh.run("0", "ip", "neighbour", "change", *entry, "nud", "stale")
        await eventually(reachable)
    assert await kernel_count(mesh, "0", "Icmp6InNeighborAdvertisements") == before


async def test_a_running_ping_is_refused_soon_after_its_target_has_gone(up):
    mesh = await up("line:4")
    ping = await mesh.spawn("0", "ping", "-n", "-i", "0.2", "-w", "40", mesh.ip("3"))
    assert any([b"bytes from" in await ping.stdout.readline() for _ in range(5)])
    await mesh.set_link("2", "3", state="down")
    while b"unreachable" not in (line := await ping.stdout.readline()):
        assert line, "ping went on for 40 s with no error"
    assert await counter(mesh, "2", "dead_ends_reported")


async def test_the_target_of_a_one_way_flow_tells_its_source_of_a_new_address(up, kernel_path):
    """The router sees only the flow's first packet, and the target sends nothing."""
    mesh = await up("ring:6", settings={"chromosomes": 32})  # So that 0 is in some of 2's.
    source, target = mesh.socket("0", socket.AF_INET6, socket.SOCK_DGRAM), (mesh.ip("2"), PORT)
    sink = mesh.socket("2", socket.AF_INET6, socket.SOCK_DGRAM)
    sink.bind(target)
    while await counter(mesh, "2", "packets_delivered") < 10:
        source.sendto(b"running", target)
        await asyncio.sleep(0.1)  # The flow's pace.
    asked = await counter(mesh, "2", "lookups")
    await mesh.stop("0")  # So that it cannot be the one to ask.

    async def asks():
        return await counter(mesh, "2", "lookups") > asked

    await eventually(asks)
