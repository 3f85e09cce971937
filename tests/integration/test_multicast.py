"""Multicast, through ordinary sockets."""

import asyncio
import socket
import struct

import pytest

from tests.integration.mesh import SCHEMES, eventually

GROUP, OTHER, PORT = "ff05::1234", "ff15::99", 4321


class Member:
    def __init__(self, mesh, node, group):
        self.socket = mesh.socket(node, socket.AF_INET6, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        self.socket.bind((group, PORT))
        with mesh.inside(node):
            index = socket.if_nametoindex("gen0")
        request = socket.inet_pton(socket.AF_INET6, group) + struct.pack("I", index)
        self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        self._heard = []

    def heard(self):
        while True:
            try:
                self._heard.append(self.socket.recv(9000))
            except BlockingIOError:
                return self._heard


async def total(mesh, counter):
    statuses = [await mesh.ask(node, "status") for node in mesh.nodes]
    return sum(status["counters"].get(counter, 0) for status in statuses)


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_members_get_each_packet_once_until_they_leave(up, scheme):
    mesh = await up("grid:3x3", scheme=scheme)
    names = list(mesh.nodes)
    members = {name: Member(mesh, name, GROUP) for name in names[::4]}
    stranger = Member(mesh, names[1], OTHER)
    # These name no interface and no hop limit.
    senders = {name: mesh.socket(name, socket.AF_INET6, socket.SOCK_DGRAM) for name in names}

    def all_hear(text):
        return all(text in member.heard() for member in members.values())

    def joined():
        senders[names[2]].sendto(b"", (GROUP, PORT))
        return all_hear(b"")

    await eventually(joined)
    await mesh.converged()
    texts = [f"{name} {n}".encode().ljust(3000 * n) for name in names for n in (0, 1)]
    for text in texts:
        senders[text.split()[0].decode()].sendto(text, (GROUP, PORT))
    await eventually(lambda: all(map(all_hear, texts)))
    senders[names[0]].sendto(b"last", (OTHER, PORT))
    await eventually(stranger.heard)
    assert stranger.heard() == [b"last"]
    for member in members.values():
        assert sorted(filter(None, member.heard())) == sorted(texts)
    assert await total(mesh, "dropped_duplicate") == 0

    for member in members.values():
        member.socket.close()

    async def left():
        return [(await mesh.ask(name, "status"))["groups"] for name in members] == [0, 0, 0]

    await eventually(left)
    delivered = await total(mesh, "multicast_delivered")
    senders[names[2]].sendto(b"nobody", (GROUP, PORT))
    senders[names[2]].sendto(b"after", (OTHER, PORT))
    await eventually(lambda: b"after" in stranger.heard())
    assert await total(mesh, "multicast_delivered") == delivered + 1


async def test_a_group_outlives_a_link_and_the_device_going_down(up):
    mesh = await up("ring:4")
    member = Member(mesh, "2", GROUP)
    sender = mesh.socket("0", socket.AF_INET6, socket.SOCK_DGRAM)

    async def hears(text):
        def heard():
            sender.sendto(text, (GROUP, PORT))
            return text in member.heard()

        await eventually(heard)

    await hears(b"first")
    for way in "13":
        await mesh.set_link("0", way, state="down")
        await hears(way.encode())
        await mesh.set_link("0", way, state="up")
        await mesh.converged()
    await asyncio.gather(*(mesh.run(n, "ip", "link", "set", "gen0", "down") for n in "02"))
    await asyncio.gather(*(mesh.run(n, "ip", "link", "set", "gen0", "up") for n in "02"))
    await mesh.reaches("0", "2")
    await hears(b"again")
