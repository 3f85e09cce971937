"""Users' traffic through real daemons, with and without each of the kernel's features."""

import asyncio
import ctypes
import errno
import fcntl
import random
import signal
import socket
import struct
from collections import Counter
from dataclasses import replace

import pytest

from genroutd.daemon.datapath.port import DataPort
from genroutd.daemon.datapath.wrapped import unwrap
from genroutd.daemon.transports.transport import Target
from genroutd.lab import NodeOptions
from genroutd.wire import DATA_PORT
from genroutd.wire.packet import FLAGS_AT, IP, KIND_AT, RECOVERING, SEGMENT, WRAPPED, decode_packet
from tests.integration.hosts import counter
from tests.integration.mesh import GENROUTD, eventually
from tests.integration.test_gateways import put_behind

PORT = 5000
RX_CHECKSUM, TX_CHECKSUM, GRO = 0x15, 0x17, 0x2C


@pytest.fixture(params=["offloads", "plain"])
def offloads(request):
    return request.param == "offloads"


def environment(offloads):
    return {"GENROUTD_OFFLOADS": str(int(offloads))}


def set_feature(mesh, node, interface, feature, value):
    """As `ethtool -K` does."""
    command = ctypes.create_string_buffer(struct.pack("II", feature, value))
    request = struct.pack("16sP16x", interface.encode(), ctypes.addressof(command))
    fcntl.ioctl(mesh.socket(node, socket.AF_INET6, socket.SOCK_DGRAM), 0x8946, request)


def ends(mesh):
    """Each (node, interface) of the mesh."""
    for link in mesh.links:
        yield link.a, mesh.interface(link.a, link.b)
        yield link.b, mesh.interface(link.b, link.a)


async def transfer(mesh, source, target, size, address=None):
    """Send random bytes over TCP, and check that the same arrive."""
    address = address or mesh.ip(target)
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    data = random.Random(size).randbytes(size)
    server = mesh.socket(target, family, socket.SOCK_STREAM)
    client = mesh.socket(source, family, socket.SOCK_STREAM)
    server.settimeout(30)
    client.settimeout(30)
    server.bind((address, 0))
    server.listen()

    def send():
        client.connect(server.getsockname())
        client.sendall(data)
        client.shutdown(socket.SHUT_WR)

    def receive():
        with server.accept()[0] as connection, connection.makefile("rb") as stream:
            connection.settimeout(30)
            return stream.read()

    _, arrived = await asyncio.gather(asyncio.to_thread(send), asyncio.to_thread(receive))
    same = arrived == data  # Apart, so that a failure does not print megabytes.
    assert same


def udp_pair(mesh, source, target):
    server = mesh.socket(target, socket.AF_INET6, socket.SOCK_DGRAM)
    server.bind((mesh.ip(target), PORT))
    server.settimeout(10)
    client = mesh.socket(source, socket.AF_INET6, socket.SOCK_DGRAM)
    client.connect((mesh.ip(target), PORT))
    return client, server


async def exchange_datagrams(mesh, source, target):
    """Runs of one size, which travel as batches, and of mixed sizes: all whole and in order."""
    client, server = udp_pair(mesh, source, target)
    rng = random.Random(1)
    for turn in range(12):
        sizes = [rng.choice([1, 65, 1232]) if turn % 2 else 64 for _ in range(40)]
        sent = [rng.randbytes(size) for size in sizes]
        for datagram in sent:
            client.send(datagram)
        arrived = await asyncio.to_thread(lambda: [server.recv(2000) for _ in range(40)])
        assert sorted(arrived) == sorted(sent)
        # A flow's order may slip once, as the kernel takes it over or hands it back.
        assert arrived == sent or turn < 2


async def kernel_count(mesh, node, name):
    lines = (await mesh.run(node, "cat", "/proc/net/snmp6")).stdout.splitlines()
    return int(dict(map(str.split, lines))[name])


async def filters_on(mesh, node, towards):
    command = ["tc", "filter", "show", "dev", mesh.interface(node, towards), "ingress"]
    return (await mesh.run(node, *command)).stdout.count("direct-action")


async def test_tcp_and_udp_cross_five_hops_unchanged(up, kernel_path, offloads):
    mesh = await up("line:6", environment=environment(offloads))
    await transfer(mesh, "0", "5", 20_000_000 if offloads else 2_000_000)
    await exchange_datagrams(mesh, "0", "5")

    status = await mesh.ask("2", "status")
    shown, counters = status["datapath"], status["counters"]
    assert (shown["tun_offload"], shown["udp_gso"], shown["udp_gro"]) == (offloads,) * 3
    assert shown["kernel_path"] == kernel_path
    assert shown["kernel_path_reason"] == (None if kernel_path else "turned off")
    assert counters["packets_forwarded"] > (16_000 if offloads else 1_600)
    in_kernel = counters.get("kernel_forwarded", 0) / counters["packets_forwarded"]
    assert in_kernel > 0.5 if kernel_path else in_kernel == 0
    for node in mesh.nodes:
        assert await kernel_count(mesh, node, "Ip6FragCreates") == 0


@pytest.mark.parametrize("far_offloads", [True, False])
async def test_bursts_of_hosts_behind_gateways_cross_in_both_ip_versions(up, far_offloads):
    def gateway(number, **more):
        prefixes = ("--announce", f"10.{number}.0.0/24", "--announce", f"fd00:{number}::/64")
        return NodeOptions(arguments=prefixes, **more)

    host = NodeOptions(start=False)
    far = gateway(2, environment=environment(far_offloads))
    mesh = await up("line:5", nodes={"0": host, "1": gateway(1), "3": far, "4": host})
    await put_behind(mesh, "1", "0", 1)
    await put_behind(mesh, "3", "4", 2)
    # The last link really cuts bursts, and the host really checks each packet.
    set_feature(mesh, "3", mesh.interface("3", "4"), TX_CHECKSUM, 0)
    set_feature(mesh, "4", mesh.interface("4", "3"), RX_CHECKSUM, 0)
    for address in ("10.2.0.2", "fd00:2::2"):
        await mesh.reaches("0", address)
        await transfer(mesh, "0", "4", 2_000_000, address)
    (device,) = await mesh.json("1", "ip", "-j", "-s", "link", "show", "gen0")
    sent = device["stats64"]["tx"]
    assert sent["bytes"] / sent["packets"] > 1280


async def test_nodes_with_and_without_offloads_understand_each_other(up):
    plain = NodeOptions(environment=environment(False))
    mesh = await up("line:4", nodes={"1": plain, "3": plain})
    await transfer(mesh, "0", "3", 2_000_000)
    await transfer(mesh, "3", "0", 2_000_000)


@pytest.mark.parametrize("gro", [True, False])
async def test_checksums_hold_on_devices_that_really_cut_and_check(up, kernel_path, gro):
    """A veth hands over whole batches, unchecked, unless it is told to behave like a cable."""
    mesh = await up("line:4")
    for node, interface in ends(mesh):
        for feature, value in ((TX_CHECKSUM, 0), (RX_CHECKSUM, 0), (GRO, gro)):
            set_feature(mesh, node, interface, feature, value)
    await asyncio.gather(transfer(mesh, "0", "3", 2_000_000), transfer(mesh, "1", "3", 2_000_001))
    await exchange_datagrams(mesh, "0", "3")
    assert bool(await counter(mesh, "2", "kernel_forwarded")) == kernel_path
    for node in mesh.nodes:
        assert await kernel_count(mesh, node, "Udp6InCsumErrors") == 0


@pytest.mark.parametrize("narrow", [("0", "1"), ("1", "2")])
async def test_a_link_of_the_least_mtu_carries_bursts_and_full_packets(up, kernel_path, narrow):
    mesh = await up("line:4")
    for a, b in (narrow, narrow[::-1]):
        await mesh.run(a, "ip", "link", "set", mesh.interface(a, b), "mtu", 1280)
    await eventually(lambda: mesh.ping("0", "3", "-s1232", "-Mdo"))
    await transfer(mesh, "0", "3", 2_000_000)
    await exchange_datagrams(mesh, "0", "3")


async def test_tcp_gets_through_a_lossy_link_and_a_shaped_one(up, kernel_path):
    mesh = await up("line:4")
    await mesh.set_link("1", "2", loss=0.02)
    await mesh.set_link("2", "3", rate_bps=50e6)
    await transfer(mesh, "0", "3", 3_000_000)
    # Had one lost piece spoilt its burst, several times the 2,500 pieces would have been sent.
    assert await counter(mesh, "0", "packets_sent") < 4_000


async def test_the_kernel_carries_slow_pings_and_forgets_an_idle_flow(up):
    mesh = await up("line:3")
    async with mesh.pinging("0", "2", interval=0.5) as pings:
        await pings.answered(3)
    status = await mesh.ask("1", "status")
    assert status["datapath"]["kernel_flows"] == 2
    assert status["counters"]["kernel_forwarded"] >= 2
    assert await counter(mesh, "2", "kernel_delivered")

    async def forgotten():
        return (await mesh.ask("1", "status"))["datapath"]["kernel_flows"] == 0

    await eventually(forgotten)


async def test_a_silent_link_behind_the_kernel_path_is_noticed_and_avoided(up):
    mesh = await up([("a", "b"), ("b", "c"), ("b", "d"), ("c", "e"), ("d", "e")])
    async with mesh.pinging("a", "e") as pings:
        await eventually(lambda: counter(mesh, "b", "kernel_forwarded"))
        await mesh.set_link("b", (await mesh.path("a", "e"))[2], state="silent")
        await pings.answered(50)
    assert pings.duplicates == 0


async def test_a_killed_daemon_stops_forwarding_and_the_next_cleans_up(up):
    mesh = await up("line:3", nodes={"0": NodeOptions(environment={"GENROUTD_KERNEL_PATH": "0"})})
    await mesh.reaches("0", "2")
    await exchange_datagrams(mesh, "0", "2")
    assert await counter(mesh, "1", "kernel_forwarded")
    # The neighbours are held still, so that only the leftover filter could carry a datagram.
    capture = mesh.capture("1", "0")
    datagram = await next_data(mesh, capture)
    for node in "02":
        mesh.signal(node, signal.SIGSTOP)
    await mesh.kill("1")
    assert await filters_on(mesh, "1", "0") == 1
    wire = mesh.socket("0", socket.AF_PACKET, socket.SOCK_RAW)

    async def refused():
        wire.sendto(datagram, (mesh.interface("0", "1"), 0))
        return await kernel_count(mesh, "1", "Udp6NoPorts") > before

    before = await kernel_count(mesh, "1", "Udp6NoPorts")
    await eventually(refused)

    for node in "02":
        mesh.signal(node, signal.SIGCONT)
    await mesh.start("1")
    await mesh.reaches("0", "2")
    assert await filters_on(mesh, "1", "0") == 1
    await mesh.stop("1")
    assert await filters_on(mesh, "1", "0") == 0


async def next_data(mesh, capture, target="2"):
    """A frame of node 0's data as it reaches node 1, with its checksum filled in."""
    set_feature(mesh, "0", mesh.interface("0", "1"), TX_CHECKSUM, 0)
    assert await mesh.ping("0", target)
    while True:
        frame, (_, _, direction, *_) = capture.recvfrom(2000)
        is_data = frame[56:58] == DATA_PORT.to_bytes(2) and frame[62 + KIND_AT] in (IP, WRAPPED)
        if direction == socket.PACKET_HOST and is_data:
            return frame


async def test_a_repeat_is_dropped_whichever_way_the_first_was_delivered(up, kernel_path):
    mesh = await up("line:2")
    async with mesh.pinging("0", "1") as pings:
        await pings.answered(5)
    capture = mesh.capture("1", "0")
    frame = await next_data(mesh, capture, "1")
    assert bool(await counter(mesh, "1", "kernel_delivered")) == kernel_path
    before = await counter(mesh, "1", "dropped_duplicate")
    echoes = await kernel_count(mesh, "1", "Icmp6InEchos")
    # First, while only the kernel knows the packet: a trail that could pass for a TCP header.
    datagram = bytes(unwrap(frame[62:])[0]) if frame[62 + KIND_AT] == WRAPPED else frame[62:]
    trailed = replace(decode_packet(datagram), trail=bytes([socket.IPPROTO_TCP]) * 12)
    trailed.flags |= RECOVERING
    port = mesh.socket("0", socket.AF_INET6, socket.SOCK_DGRAM)
    port.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, mesh.interface("0", "1").encode())
    port.sendto(trailed.encode(), (socket.inet_ntop(socket.AF_INET6, frame[38:54]), DATA_PORT))
    in_recovery = bytearray(frame)
    in_recovery[62 + FLAGS_AT] |= RECOVERING
    if checksum := int.from_bytes(frame[60:62]):
        in_recovery[60:62] = ((checksum - RECOVERING) % 0xFFFF or 0xFFFF).to_bytes(2)
    wire = mesh.socket("0", socket.AF_PACKET, socket.SOCK_RAW)
    for repeat in (frame, in_recovery):
        wire.sendto(repeat, (mesh.interface("0", "1"), 0))

    async def all_dropped():
        return await counter(mesh, "1", "dropped_duplicate") >= before + 3

    await eventually(all_dropped)
    assert await kernel_count(mesh, "1", "Icmp6InEchos") == echoes


async def test_a_known_flow_from_an_unknown_address_is_dropped(up, kernel_path):
    mesh = await up("line:3")
    await mesh.reaches("0", "2")
    await exchange_datagrams(mesh, "0", "2")
    capture = mesh.capture("1", "0")
    datagram = (await next_data(mesh, capture))[62:]
    interface = mesh.interface("0", "1")
    (neighbour,) = await mesh.ask("0", "neighbours")
    stranger = mesh.socket("0", socket.AF_INET6, socket.SOCK_DGRAM)
    stranger.setsockopt(socket.IPPROTO_IPV6, 78, 1)  # IPV6_FREEBIND
    with mesh.inside("0"):
        index = socket.if_nametoindex(interface)
    stranger.bind(("fe80::bad", 0, 0, index))
    for _ in range(5):
        stranger.sendto(datagram, (neighbour["link_address"], DATA_PORT, 0, index))

    async def all_dropped():
        return await counter(mesh, "1", "dropped_not_neighbour") == 5

    await eventually(all_dropped)


async def test_damaged_batches_of_a_known_flow_harm_nothing(up, kernel_path):
    mesh = await up("line:3")
    await mesh.reaches("0", "2")
    capture = mesh.capture("1", "0")
    good = (await next_data(mesh, capture))[62:]
    (neighbour,) = await mesh.ask("0", "neighbours")
    with mesh.inside("0"):
        to = (
            neighbour["link_address"],
            DATA_PORT,
            0,
            socket.if_nametoindex(mesh.interface("0", "1")),
        )
    set_feature(mesh, "0", mesh.interface("0", "1"), TX_CHECKSUM, 1)
    sender = mesh.socket("0", socket.AF_INET6, socket.SOCK_DGRAM)
    rng = random.Random(1)
    for turn in range(600):
        size = rng.choice([len(good), rng.randint(1, len(good))])
        batch = bytearray(good[:size] * rng.randint(1, 6))
        if size > KIND_AT:
            batch[KIND_AT::size] = bytes([rng.choice([IP, SEGMENT, WRAPPED])]) * (
                len(batch) // size
            )
        for _ in range(rng.randrange(4)):
            batch[rng.randrange(len(batch))] = rng.randrange(256)
        del batch[len(batch) - rng.choice([0, rng.randint(0, size)]) :]
        sender.sendmsg([batch], [(socket.IPPROTO_UDP, 103, struct.pack("H", size))], 0, to)
        if turn % 100 == 99:
            await mesh.reaches("0", "2")
    for node in "12":
        assert await counter(mesh, node, "dropped_malformed")
        assert not await counter(mesh, node, "internal_faults")


async def test_a_device_that_refuses_batches_gets_each_datagram_alone(up):
    class OldKernel:
        def __init__(self, real):
            self.real, self.refused = real, 0

        def sendmsg(self, data, ancillary, *rest):
            if any(level == socket.IPPROTO_UDP for level, _, _ in ancillary):
                self.refused += 1
                raise OSError(errno.EIO, "no checksum offload")
            return self.real.sendmsg(data, ancillary, *rest)

    host = NodeOptions(start=False)
    mesh = await up("line:2", nodes={"0": host, "1": host}, wait=False)
    await mesh.run("0", "ip", "link", "set", "lo", "up")
    port = DataPort(Counter(), offloads=True)
    with mesh.socket("0", socket.AF_INET6, socket.SOCK_DGRAM) as real:
        real.bind(("::1", DATA_PORT))
        target = Target(OldKernel(real), ("::1", DATA_PORT, 0, 0), [], 1000)
        for _ in range(2):
            port.send_batch(target, b"aaabbbc", 3, 0)
        real.settimeout(10)
        assert [real.recv(99) for _ in range(6)] == [b"aaa", b"bbb", b"c"] * 2
    assert target.socket.refused == 1


async def test_without_the_privilege_the_daemon_forwards_by_itself_and_says_why(up, tmp_path):
    mesh = await up("line:3", nodes={"1": NodeOptions(start=False)}, wait=False)
    control = tmp_path / "control"
    await mesh.spawn(
        "1",
        *("setpriv", "--bounding-set", "-all,+net_admin"),
        *GENROUTD,
        *("run", "mesh*", "--open", "--state-dir", tmp_path, "--socket", control),
    )
    await mesh.reaches("0", "2")
    await transfer(mesh, "0", "2", 1_000_000)
    shown = (await mesh.json("1", "genroutd", "status", "--json", "--socket", control))["datapath"]
    assert not shown["kernel_path"]
    assert "CAP_BPF" in shown["kernel_path_reason"]


async def test_the_documented_capabilities_load_the_kernel_path(up, tmp_path):
    mesh = await up("line:3", nodes={"1": NodeOptions(start=False)}, wait=False)
    control = tmp_path / "control"
    await mesh.spawn(
        "1",
        *("setpriv", "--bounding-set", "-all,+net_admin,+bpf"),
        *GENROUTD,
        *("run", "mesh*", "--open", "--state-dir", tmp_path, "--socket", control),
    )
    await mesh.reaches("0", "2")
    await transfer(mesh, "0", "2", 1_000_000)
    status = await mesh.json("1", "genroutd", "status", "--json", "--socket", control)
    assert status["datapath"]["kernel_path_reason"] is None
    assert status["counters"]["kernel_forwarded"]
