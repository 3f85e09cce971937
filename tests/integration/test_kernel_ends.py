"""Flows whose two ends are in the kernel, on links like real ones and among nodes without it."""

import socket

import pytest

from genroutd.lab import NodeOptions
from tests.integration.hosts import counter, logs, sh
from tests.integration.mesh import eventually
from tests.integration.test_datapath import (
    RX_CHECKSUM,
    TX_CHECKSUM,
    ends,
    exchange_datagrams,
    kernel_count,
    set_feature,
    transfer,
)

WITHOUT = {"GENROUTD_KERNEL_PATH": "0"}


async def line(up, without=()):
    def node(number):
        environment = WITHOUT if str(number) in without else {}
        return NodeOptions([f"--ipv4=10.44.0.{number + 1}/16"], environment)

    return await up("line:4", nodes={str(number): node(number) for number in range(4)})


def cut_and_check(mesh):
    for node, interface in ends(mesh):
        for feature in TX_CHECKSUM, RX_CHECKSUM:
            set_feature(mesh, node, interface, feature, 0)


async def warm_up(mesh, target):
    """Until the source's kernel has the flow."""
    before = await counter(mesh, "0", "kernel_sent")

    async def taken():
        return await counter(mesh, "0", "kernel_sent") > before

    async with mesh.pinging("0", target):
        await eventually(taken)


async def no_checksum_failed(mesh):
    for node in mesh.nodes:
        assert await kernel_count(mesh, node, "Udp6InCsumErrors") == 0
        assert not await counter(mesh, node, "dropped_malformed")
    names, values = (await sh(mesh, "3", "grep ^Tcp: /proc/net/snmp")).splitlines()
    assert dict(zip(names.split(), values.split(), strict=True))["InCsumErrors"] == "0"


@pytest.mark.parametrize("link", ["virtual", "real", "shaped", "lossy", "far"])
async def test_tcp_and_udp_never_leave_the_kernel(up, link):
    mesh = await line(up)
    if link == "real":
        cut_and_check(mesh)
    shapes = {"shaped": {"rate_bps": 100e6}, "lossy": {"loss": 0.01}, "far": {"delay_ms": 5}}
    if link in shapes:
        await mesh.set_link("1", "2", **shapes[link])
    for address in mesh.ip("3"), "10.44.0.4":
        await warm_up(mesh, address)
        await transfer(mesh, "0", "3", 3_000_000, address)
    if link != "lossy":
        await exchange_datagrams(mesh, "0", "3")
    await no_checksum_failed(mesh)
    for node, way in ("0", "sent"), ("3", "delivered"):
        counters = (await mesh.ask(node, "status"))["counters"]
        assert counters[f"packets_{way}"] > 6_000_000 / 1280
        assert counters[f"kernel_{way}"] > counters[f"packets_{way}"] / 2


@pytest.mark.parametrize("link", ["virtual", "real"])
@pytest.mark.parametrize("without", ["2", "3"])
async def test_a_node_without_the_kernel_path_gets_what_it_can_read(up, link, without):
    mesh = await line(up, without)
    if link == "real":
        cut_and_check(mesh)
    else:  # The last link alone, so that a checksum left unfinished would show.
        set_feature(mesh, "3", mesh.interface("3", "2"), RX_CHECKSUM, 0)
    for address in mesh.ip("3"), "10.44.0.4":
        await warm_up(mesh, address)
        await transfer(mesh, "0", "3", 1_000_000, address)
    await exchange_datagrams(mesh, "0", "3")
    server, client = (mesh.socket(node, socket.AF_INET, socket.SOCK_DGRAM) for node in "30")
    server.bind(("10.44.0.4", 0))
    server.settimeout(10)
    for size in 1, 100, 3000:
        client.sendto(bytes([7]) * size, server.getsockname())
        assert server.recv(4000) == bytes([7]) * size
    await no_checksum_failed(mesh)


async def test_a_qdisc_on_gen0_sees_all_traffic_and_a_removed_filter_comes_back(up):
    mesh = await line(up)
    await warm_up(mesh, "3")
    await sh(mesh, "0", "tc qdisc del dev gen0 clsact")
    await logs(mesh, "0", "gen0: our tc filter was gone")
    await warm_up(mesh, "3")
    await sh(mesh, "0", "tc qdisc add dev gen0 root tbf rate 100mbit burst 100k limit 1m")

    async def says_why():
        return "qdisc" in str((await mesh.ask("0", "status"))["datapath"]["kernel_path_reason"])

    await eventually(says_why)
    before = await counter(mesh, "0", "kernel_sent")
    await transfer(mesh, "0", "3", 500_000)
    assert await counter(mesh, "0", "kernel_sent") == before


async def test_no_ping_is_lost_when_the_first_link_of_a_wrapped_flow_goes_silent(up):
    mesh = await up("ring:4")
    await warm_up(mesh, "2")
    async with mesh.pinging("0", "2") as pings:
        await pings.answered(20)
        await mesh.set_link("0", (await mesh.path("0", "2"))[1], state="silent")
        await pings.answered(80)
    assert (pings.lost, pings.duplicates) == (0, 0)


@pytest.mark.parametrize("hop", [0, 1])
async def test_a_whole_burst_goes_round_a_silent_link(up, kernel_path, hop):
    mesh = await up("ring:4")
    server, client = (mesh.socket(node, socket.AF_INET6, socket.SOCK_DGRAM) for node in "20")
    server.bind((mesh.ip("2"), 0))
    server.settimeout(10)
    burst = [bytes([number]) * 100 for number in range(40)]
    async with mesh.pinging("0", "2", interval=0.1) as pings:
        await pings.answered(3)
        await mesh.set_link(*(await mesh.path("0", "2"))[hop : hop + 2], state="silent")
    for datagram in burst:
        client.sendto(datagram, server.getsockname())
    assert sorted(server.recv(200) for _ in burst) == burst
