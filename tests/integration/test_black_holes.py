"""Links on which control traffic passes, and data does not."""

import pytest

from genroutd.wire import DATA_PORT
from tests.integration.hosts import (
    BARE,
    counter,
    doctor_blames,
    doctor_is_content,
    doctor_says,
    firewall,
    logs,
    sh,
    takes_path,
)
from tests.integration.mesh import eventually, timed
from tests.integration.test_datapath import transfer
from tests.integration.test_kernel_ends import warm_up

FULL = "-s1232"
SHAPES = {"clean": {}, "lossy": {"loss": 0.1}, "slow": {"delay_ms": 100, "rate_bps": 1e6}}


async def drop(mesh, node, sender, what):
    await firewall(mesh, node, "prerouting", f"iifname {mesh.interface(node, sender)} {what} drop")


async def narrow(mesh, sender, receiver):
    """On the way out, since the kernel path takes a packet before the receiver's firewall."""
    hook = f"type filter hook egress device {mesh.interface(sender, receiver)} priority 0"
    await mesh.run(
        sender, "nft", f"table netdev t {{ chain t {{ {hook}; meta length gt 1314 drop; }}; }}"
    )


async def test_traffic_goes_round_a_firewall_on_the_data_port_and_comes_back(up, kernel_path):
    mesh = await up([("s", "a"), ("a", "b"), ("b", "c"), ("c", "a")])
    async with mesh.pinging("s", "b") as pings:
        await pings.answered(20)
        await drop(mesh, "b", "a", f"udp dport {DATA_PORT}")
        with timed("a firewall is gone round"):
            await logs(mesh, "a", "no data to it arrives")
            await pings.answered(10)
    await takes_path(mesh, "s", "a", "c", "b")
    for node, way in ("a", "to it"), ("b", "from it"):
        await logs(mesh, node, f"no data {way} arrives")
        await doctor_blames(mesh, node, f"no data {way}", f"must pass UDP port {DATA_PORT}")
    await doctor_is_content(mesh, "c")

    await mesh.run("b", "nft", "flush ruleset")
    await doctor_is_content(mesh, "a", mesh.ip("b"))
    await takes_path(mesh, "s", "a", "b")


@pytest.mark.parametrize("hook", ["input", "output"])
async def test_a_link_that_opens_behind_a_firewall_is_found_out_with_no_traffic(up, hook):
    mesh = await up("triangle")
    await mesh.stop("a")
    side = f"{hook[0]}ifname {mesh.interface('a', 'b')}"
    await firewall(mesh, "a", hook, f"{side} udp dport {DATA_PORT} drop")
    await mesh.start("a")
    await logs(mesh, "a", f"must pass UDP port {DATA_PORT}")
    await mesh.reaches("a", "b")
    await doctor_blames(mesh, "a", f"must pass UDP port {DATA_PORT}")


async def test_full_packets_go_round_a_link_that_drops_them(up):
    mesh = await up("triangle")
    async with mesh.pinging("a", "b", flags=[FULL]) as pings:
        await narrow(mesh, "a", "b")
        with timed("a narrow link is gone round"):
            await pings.answered(10)
    await takes_path(mesh, "a", "c", "b")
    await logs(mesh, "a", "large packets to it vanish")
    for node in "ab":
        await doctor_blames(mesh, node, "large packets", "1280 bytes arrive", "set the MTU")


@pytest.mark.parametrize("shape", SHAPES)
async def test_full_packets_cross_the_only_way_in_fragments(up, shape):
    mesh = await up("line:4")
    await mesh.set_link("1", "2", **SHAPES[shape])
    async with mesh.pinging("0", "3", interval=0.05, flags=[FULL]) as pings:
        await pings.answered(10)
        for ends in "12", "21":
            await narrow(mesh, *ends)
        with timed(f"fragments cross a {shape} link"):
            await eventually(lambda: counter(mesh, "2", "datagrams_fragmented"))
            await pings.answered(10)
    await transfer(mesh, "0", "3", 2_000_000 if shape == "clean" else 50_000)
    assert await counter(mesh, "1", "datagrams_fragmented")
    await doctor_blames(mesh, "1", "large packets to it vanish", about=[mesh.ip("3")])


async def test_doctor_finds_a_fault_that_came_while_the_link_was_idle(up):
    mesh = await up("line:2")
    await eventually(lambda: counter(mesh, "0", "size_probes_sent"))
    await doctor_is_content(mesh, "0")
    await drop(mesh, "1", "0", f"udp dport {DATA_PORT}")
    done = await mesh.run("1", "genroutd", "doctor", check=False)
    assert (done.returncode, f"UDP port {DATA_PORT}" in done.stdout) == (1, True)


async def test_a_switch_that_drops_zero_checksums_only_slows_a_flow(up):
    """The switch is on the first link of one direction, and on a transit link of the other."""
    mesh = await up(["0s", "s1", "12"], nodes={"s": BARE}, wait=False)
    ports = "; ".join(f"ip link set {mesh.interface('s', end)} master switch" for end in "01")
    await sh(mesh, "s", f"ip link add switch up type bridge mcast_snooping 0; {ports}")

    async def drop_zero_checksums():
        for end in "01":
            hook = f"type filter hook ingress device {mesh.interface('s', end)} priority 0"
            chain = f"chain from{end} {{ {hook}; udp checksum 0 drop; }}"
            await mesh.run("s", "nft", f"table netdev t {{ {chain}; }}")

    async def flows_and_says_why():
        await transfer(mesh, "0", "2", 1_000_000)
        await transfer(mesh, "2", "0", 1_000_000)
        for node in "01":
            await doctor_says(mesh, node, "zero checksum")

    await drop_zero_checksums()
    await mesh.reaches("0", "2")
    async with mesh.pinging("0", "2") as pings:
        await flows_and_says_why()
    assert pings.lost == 0

    await mesh.run("s", "nft", "flush ruleset")
    await warm_up(mesh, "2")
    async with mesh.pinging("0", "2") as pings:
        await logs(mesh, "1", "zero checksum reaches it again")
        await drop_zero_checksums()
        with timed("a running flow is given checksums"):
            await pings.answered(50)
    await flows_and_says_why()
