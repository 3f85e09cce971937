"""Hostile links: strangers, recordings and rubbish."""

import asyncio
import contextlib
import random
import socket
import struct
from pathlib import Path

import pytest

from genroutd.daemon.config.keys import create_key_file, rotate
from genroutd.lab import NodeOptions
from genroutd.wire import CONTROL_PORT, DATA_PORT, MULTICAST_GROUP
from tests.integration.hosts import BARE, doctor_says, has_neighbours, index_of, sh
from tests.integration.mesh import eventually

UDP_AT = 14 + 40


def keyed(path):
    if not path.exists():
        create_key_file(path)
    return NodeOptions(arguments=("--key-file", str(path)))


class Recorder:
    """Records what `node` sends to `other`, and plays it back from the same place."""

    def __init__(self, mesh, node, other):
        self.mesh, self.node, self.other = mesh, node, other
        self.recorded = []  # (address, port, datagram)
        self._tap = mesh.capture(other, node)
        self._tap.setblocking(False)

    def collect(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                frame, (_, _, direction, _, _) = self._tap.recvfrom(65536)
                is_udp = frame[12:14] == b"\x86\xdd" and frame[20] == socket.IPPROTO_UDP
                if is_udp and direction != socket.PACKET_OUTGOING:
                    address = socket.inet_ntop(socket.AF_INET6, frame[38:54])
                    (port,) = struct.unpack_from("!H", frame, UDP_AT + 2)
                    self.recorded.append((address, port, frame[UDP_AT + 8 :]))
        assert {port for _, port, _ in self.recorded} == {CONTROL_PORT, DATA_PORT}

    async def play(self):
        await send(self.mesh, self.node, self.other, self.recorded)


def udp_sockets(pid):
    """Return the bytes that wait in the UDP sockets of a namespace, and the datagrams dropped."""
    rows = [line.split() for line in Path(f"/proc/{pid}/net/udp6").read_text().splitlines()[1:]]
    return sum(int(row[4].split(":")[1], 16) for row in rows), sum(int(row[-1]) for row in rows)


async def send(mesh, node, victim, datagrams):
    """Send no faster than the victim reads, so that the kernel spares it none."""
    sender = mesh.socket(node, socket.AF_INET6, socket.SOCK_DGRAM)
    sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
    index, pid = index_of(mesh, node, mesh.interface(node, victim)), mesh.node(victim).pid

    async def drain(to_bytes):
        async with asyncio.timeout(20):
            while udp_sockets(pid)[0] > to_bytes:
                await asyncio.sleep(0.002)

    for number, (address, port, datagram) in enumerate(datagrams, 1):
        sender.sendto(datagram, (address, port, 0, index))
        if number % 200 == 0:
            await drain(500_000)
    await drain(0)
    assert udp_sockets(pid)[1] == 0


async def echo_requests(mesh, node):
    counts = (await sh(mesh, node, "cat /proc/net/snmp6")).split()
    return int(counts[counts.index("Icmp6InEchos") + 1])


async def test_a_wrong_key_and_no_key_get_no_neighbour_and_no_delivery(up, tmp_path):
    ours = keyed(tmp_path / "ours")
    nodes = {"hub": ours, "member": ours, "wrong": keyed(tmp_path / "theirs")}
    links = [("hub", name) for name in ("member", "wrong", "none")]
    mesh = await up(links, nodes=nodes, wait=False)
    await mesh.reaches("hub", "member")

    async def both_refused():
        refused = (await mesh.ask("hub", "status"))["refused"]
        strangers = {mesh.interface("hub", name) for name in ("wrong", "none")}
        return {row["interface"] for row in refused} == strangers

    await eventually(both_refused)
    for stranger in "wrong", "none":
        await doctor_says(mesh, stranger, "is no neighbour")
        assert await mesh.ask(stranger, "neighbours") == []
    pings = [mesh.ping(stranger, "hub") for stranger in ("wrong", "none")]
    assert await asyncio.gather(*pings) == [False, False]
    assert await echo_requests(mesh, "hub") == 0
    assert [row["ip"] for row in await mesh.ask("hub", "neighbours")] == [mesh.ip("member")]


async def test_a_replayed_capture_moves_no_path_and_gets_no_neighbour(up, tmp_path):
    mesh = await up("ring:3", arguments=keyed(tmp_path / "key").arguments)
    await mesh.stop("1")
    recorder = Recorder(mesh, "1", "0")
    await mesh.start("1")
    await mesh.reaches("1", "0")
    await mesh.stop("1")  # The recording now holds a whole life, from hello to goodbye.
    recorder.collect()
    await mesh.start("1")
    await mesh.reaches("1", "0")
    await has_neighbours(mesh, "0", "mesh1", "mesh2")
    await mesh.converged()

    before = await mesh.ask("0", "status")
    await recorder.play()
    assert await mesh.path("0", "1") == ["0", "1"]
    after = await mesh.ask("0", "status")
    assert [after[key] for key in ("epoch", "address")] == [before["epoch"], before["address"]]

    await mesh.stop("1")
    for restarted in False, True:
        if restarted:
            await mesh.restart("0")
        await has_neighbours(mesh, "0", "mesh2")
        delivered = await echo_requests(mesh, "0")
        await recorder.play()
        assert [row["ip"] for row in await mesh.ask("0", "neighbours")] == [mesh.ip("2")]
        assert await echo_requests(mesh, "0") == delivered


async def test_keys_rotate_without_loss(up, tmp_path):
    key = tmp_path / "key"
    mesh = await up("line:3", arguments=keyed(key).arguments)
    [old] = (await mesh.ask("1", "status"))["key_fingerprints"]
    async with mesh.pinging("0", "2") as pings:
        for step in "add", "promote", "retire":
            rotate(key, step)
            for node in "012":
                await mesh.ask(node, "reload")
                await pings.answered(15)
    assert pings.lost == 0
    for node in "012":
        status = await mesh.ask(node, "status")
        [new] = status["key_fingerprints"]
        assert new != old
        assert status["refused"] == []


def rubbish(recorded, victim, count):
    rng = random.Random(count)
    for number in range(count):
        _, port, datagram = rng.choice(recorded)
        if number % 3 == 0:
            datagram = rng.randbytes(rng.choice((1, 8, 40, 200, 1400)))
        elif number % 3 == 1:
            datagram = datagram[: rng.randrange(1, len(datagram))]
        else:
            datagram = bytearray(datagram)
            for _ in range(rng.randint(1, 4)):
                datagram[rng.randrange(len(datagram))] = rng.randrange(256)
        if number % 10 == 0:
            yield MULTICAST_GROUP, CONTROL_PORT, datagram
        else:
            yield victim, DATA_PORT if number % 4 == 1 else port, datagram


def resident_bytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096


@pytest.mark.parametrize(("sender", "count"), [("stranger", 200_000), ("a", 20_000)])
async def test_bad_datagrams_cost_no_crash_and_little_memory(up, tmp_path, sender, count):
    """A stranger meets a mesh with no key. A keyed one is sent them from a neighbour's address."""
    mesh = await up(
        [("a", "victim"), ("victim", "b"), ("victim", "stranger")],
        nodes={"stranger": BARE},
        arguments=keyed(tmp_path / "key").arguments if sender == "a" else (),
        wait=False,
    )
    await mesh.stop("a")
    recorder = Recorder(mesh, "a", "victim")
    await mesh.start("a")
    await mesh.reaches("a", "b")
    await mesh.path("a", "b")
    recorder.collect()
    rows = await mesh.ask("victim", "interfaces")
    [address] = [row["address"] for row in rows if row["name"] == mesh.interface("victim", sender)]

    pid = mesh.node("victim").pid
    before = resident_bytes(pid)
    await send(mesh, sender, "victim", rubbish(recorder.recorded, address, count))
    growth = resident_bytes(pid) - before
    print(f"resident memory grew by {growth / 1e6:.1f} MB")
    assert growth < 20e6
    await mesh.reaches("a", "b")
    await mesh.reaches("b", "victim")
    status = await mesh.ask("victim", "status")
    assert (status["pid"], status["neighbours"]) == (pid, 2)
    dropped = sum(n for name, n in status["counters"].items() if name.startswith("dropped"))
    print(status["counters"])
    assert dropped > 0.9 * count
    assert "internal_faults" not in status["counters"]
    assert mesh.log("victim").count("\n") < 200
