"""What links do to frames, seen with bare sockets between nodes that run no router."""

import asyncio
import contextlib
import socket
import time

import pytest

from genroutd.lab import LinkChange, Router
from genroutd.lab.network import shaping
from tests.integration.mesh import eventually

PORT = 4000
UDP_SEGMENT = 103
both_media = pytest.mark.parametrize("radio", [False, True], ids=["cable", "radio"])


@pytest.fixture
def bare(up):
    return lambda topology, **options: up(
        topology, router=Router("sleep 600"), wait=False, **options
    )


class Listener:
    """Multicast needs no neighbour discovery, which would itself be lost and delayed."""

    def __init__(self, mesh, name):
        self.mesh, self.name = mesh, name
        self.socket = mesh.socket(name, socket.AF_INET6, socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
        self.socket.setsockopt(socket.SOL_SOCKET, 33, 8 << 20)  # SO_RCVBUFFORCE
        self.socket.setblocking(False)
        self.socket.bind(("::", PORT))
        self.heard = []

    async def send(self, towards, *datagrams):
        with self.mesh.inside(self.name):
            index = socket.if_nametoindex(self.mesh.interface(self.name, towards))

        def sent(datagram):
            with contextlib.suppress(OSError):  # The link-local address comes a moment after up.
                return self.socket.sendto(datagram, ("ff02::1", PORT, 0, index))

        for datagram in datagrams:
            await eventually(lambda: sent(datagram))  # noqa: B023

    def receive(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self.heard.append(self.socket.recv(2000))
        return self.heard


async def crossing(sender, receiver, *datagrams):
    """Return which datagrams arrive. A later one, sent on the healed link, marks the end."""
    mesh, ends = sender.mesh, (sender.name, receiver.name)
    await sender.send(receiver.name, *datagrams)
    await mesh.set_link(*ends, state="up", loss=0)
    await sender.send(receiver.name, b"end")
    await eventually(lambda: b"end" in receiver.receive())
    heard, receiver.heard = receiver.heard, []
    return heard[: heard.index(b"end")]


@both_media
async def test_loss_is_by_frame_and_can_be_one_way(bare, radio):
    mesh = await bare("line:2", radio=radio)
    a, b = Listener(mesh, "0"), Listener(mesh, "1")
    await mesh.set_link("1", "0", loss=0.3, one_way=True)
    assert len(await crossing(a, b, *[b"x"] * 200)) == 200
    await mesh.set_link("1", "0", loss=0.3, one_way=True)
    assert 600 < len(await crossing(b, a, *[b"x"] * 1000)) < 800  # Seven standard deviations.

    await mesh.set_link("0", "1", loss=0.5)
    a.socket.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 100)
    assert 0 < len(await crossing(a, b, bytes(6000))) < 60


def shaping_uses_netem(mesh):
    with mesh.inside("0"):
        return not mesh.radio and shaping.has_netem.__wrapped__()


@both_media
async def test_delay_keeps_every_frame_and_their_order(bare, radio):
    mesh = await bare("line:2", radio=radio)
    a, b = Listener(mesh, "0"), Listener(mesh, "1")
    await mesh.set_link("0", "1", delay_ms=200)
    datagrams = [number.to_bytes(2) * 700 for number in range(50)]
    started = time.monotonic()
    await a.send("1", *datagrams)
    await eventually(b.receive)
    assert time.monotonic() - started >= 0.2
    assert await crossing(a, b) == datagrams
    await mesh.set_link("0", "1", delay_ms=0)
    assert await crossing(a, b, b"once") == [b"once"]


async def test_a_silent_link_keeps_its_carrier_and_a_down_link_does_not(bare):
    mesh = await bare("line:2")
    a, b = Listener(mesh, "0"), Listener(mesh, "1")

    async def carriers():
        ends = [("0", "mesh1"), ("1", "mesh0")]
        shown = [await mesh.run(name, "ip", "link", "show", device) for name, device in ends]
        return ["LOWER_UP" in done.stdout for done in shown]

    await mesh.set_link("0", "1", state="silent")
    assert await carriers() == [True, True]
    assert await crossing(a, b, b"lost") == []
    await mesh.set_link("0", "1", state="down")
    assert await carriers() == [False, False]
    await mesh.raise_links()
    assert await crossing(b, a, b"back") == [b"back"]


async def test_a_radio_is_heard_by_all_in_range_and_no_others(bare):
    mesh = await bare([("0", "1"), ("0", "2"), ("2", "3")], radio=True)
    nodes = [Listener(mesh, name) for name in "0123"]
    await nodes[0].send("1", b"before")
    await mesh.set_links([LinkChange("0", "1", state="down"), LinkChange("0", "3", state="up")])
    await nodes[0].send("1", b"after")
    await eventually(nodes[3].receive)
    assert [node.receive() for node in nodes] == [
        [],
        [b"before"],
        [b"before", b"after"],
        [b"after"],
    ]
    assert [link["ifname"] for link in await mesh.json("0", "ip", "-j", "link")] == [
        "lo",
        "mesh-radio",
    ]


async def test_tc_understands_the_netem_commands(bare):
    """On a kernel without netem, tc parses the command and only the kernel refuses it."""
    mesh = await bare("line:2")
    script = "\n".join(shaping.Queue(1e7, 50, 12.5).commands("mesh1"))
    done = await mesh.run("0", "tc", "-batch", "-", input=script + "\n", check=False)
    if await asyncio.to_thread(shaping_uses_netem, mesh):
        shown = (await mesh.run("0", "tc", "qdisc", "show", "dev", "mesh1")).stdout
        assert all(part in shown for part in ("delay 12.5ms", "rate 10Mbit")), shown
    else:
        assert "qdisc kind is unknown" in done.stderr
