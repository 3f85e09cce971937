"""DSCP and ECN, as the links' queues and the users' sockets see them."""

import asyncio
import contextlib
import os
import socket
import struct

import pytest

from genroutd.daemon.datapath.kernel import bpf, steps, tc
from genroutd.daemon.datapath.kernel.assembler import Helper
from genroutd.daemon.datapath.kernel.steps import FRAME, IPV6, R0, R1, SKB
from genroutd.wire import CONTROL_PORT, DATA_PORT
from genroutd.wire.packet import IP, KIND_AT, SEGMENT, WRAPPED
from genroutd.wire.traffic_class import CE, ECT_0, NETWORK_CONTROL, of_packet
from tests.integration.hosts import counter, index_of, sh
from tests.integration.mesh import eventually
from tests.integration.test_datapath import kernel_count
from tests.integration.test_gateways import options, routes_become

EF = 0xB8
OPTIONS = {
    socket.AF_INET6: (socket.IPPROTO_IPV6, socket.IPV6_TCLASS, socket.IPV6_RECVTCLASS),
    socket.AF_INET: (socket.IPPROTO_IP, socket.IP_TOS, socket.IP_RECVTOS),
}


class Flow:
    def __init__(self, mesh, source, target, family, address):
        level, self._option, receive = OPTIONS[family]
        self._level = level
        self._server = mesh.socket(target, family, socket.SOCK_DGRAM)
        self._server.setsockopt(level, receive, 1)
        self._server.bind((address, 0))
        self._server.settimeout(10)
        self._client = mesh.socket(source, family, socket.SOCK_DGRAM)
        self._client.connect(self._server.getsockname())

    def send(self, traffic_class):
        self._client.setsockopt(self._level, self._option, traffic_class)
        self._client.send(bytes(100))

    async def receive(self):
        _, ((_, _, value),), _, _ = await asyncio.to_thread(self._server.recvmsg, 200, 100)
        return value[0]

    async def classes(self, traffic_class):
        """Enough packets for the first to take the router's way, and the last the fastest."""
        arrived = set()
        for _ in range(30):
            self.send(traffic_class)
            arrived.add(await self.receive())
        return arrived


def mark(mesh, node, towards, wanted, written, one_in=1):
    """Change the class as a link's queue would. No nftables hook meets a wrapped packet."""
    code = steps.begin(-8)
    code.call(Helper.SKB_LOAD_BYTES, SKB, IPV6, (FRAME, -8), 2)
    code.load(R1, FRAME, -8, 2)
    code.swap_network_order(R1)
    code.do(R1, ">>=", 4)
    code.jump_if(R1, "!=", 0x600 | wanted, "pass")
    code.call(Helper.GET_PRANDOM_U32)
    code.jump_if(R0, ">", (2**32 - 1) // one_in, "pass", width=4)
    code.store(FRAME, -8, socket.htons(0x6000 | written << 4), 2)
    code.call(Helper.SKB_STORE_BYTES, SKB, IPV6, (FRAME, -8), 2, 0)
    code.label("pass")
    code.exit(-1)
    index, program = (
        index_of(mesh, node, mesh.interface(node, towards)),
        bpf.load_classifier(code.assemble()),
    )
    with mesh.inside(node):
        tc.attach(index, program, tc.EGRESS)
    os.close(program)


def outer_classes(capture, port, kinds=None):
    capture.setblocking(False)
    found = set()
    with contextlib.suppress(BlockingIOError):
        while True:
            frame, (_, _, direction, *_) = capture.recvfrom(100)
            is_wanted = frame[20] == socket.IPPROTO_UDP and frame[56:58] == port.to_bytes(2)
            if direction != socket.PACKET_OUTGOING and is_wanted:  # noqa: SIM102
                if kinds is None or frame[62 + KIND_AT] in kinds:
                    found.add(of_packet(frame, 14))
    return found


@pytest.mark.parametrize("family", OPTIONS, ids=["IPv6", "IPv4"])
async def test_the_class_shows_on_every_link_and_a_mark_comes_back(up, kernel_path, family):
    nodes = {node: options("--announce", f"10.0.0.{node}") for node in "14"}
    mesh = await up([("1", "2"), ("2", "3"), ("3", "4")], nodes=nodes)
    for node, other in "14", "41":
        await sh(mesh, node, f"ip address add 10.0.0.{node} dev lo")
        await routes_become(mesh, node, f"10.0.0.{other}")
    flow = Flow(mesh, "1", "4", family, mesh.ip("4") if family == socket.AF_INET6 else "10.0.0.4")
    captures = [mesh.capture(*ends) for ends in ("21", "32", "43")]
    assert await flow.classes(EF | ECT_0) == {EF | ECT_0}
    for capture in captures:
        assert outer_classes(capture, DATA_PORT, (IP, WRAPPED)) == {EF | ECT_0}
    assert bool(await counter(mesh, "3", "kernel_forwarded")) == kernel_path

    # A queue on the first link marks every packet, and its network has other classes.
    mark(mesh, "1", "2", EF | ECT_0, 0x20 | CE)
    assert await flow.classes(EF | ECT_0) == {EF | CE}
    mark(mesh, "1", "2", EF, 0x20 | CE)
    flow.send(EF)
    await eventually(lambda: counter(mesh, "4", "dropped_congested"))
    assert await flow.classes(0) == {0}


async def test_tcp_bursts_carry_the_class_and_tcp_sees_the_marks(up, kernel_path):
    mesh = await up("line:3")
    for node in "02":
        await sh(mesh, node, "echo 1 >/proc/sys/net/ipv4/tcp_ecn")
    mark(mesh, "0", "1", EF | ECT_0, EF | CE, one_in=5)
    capture = mesh.capture("2", "1")
    capture.setsockopt(socket.SOL_SOCKET, 33, struct.pack("i", 1 << 26))  # SO_RCVBUFFORCE
    await mesh.iperf("0", "2", "-n8M", f"--tos={EF}")
    seen = outer_classes(capture, DATA_PORT, (SEGMENT, WRAPPED)) - {
        0,
        ECT_0,
    }  # Less iperf3's own connection.
    assert {EF | ECT_0, EF | CE} <= seen <= {EF, EF | ECT_0, EF | CE}
    assert await kernel_count(mesh, "2", "Ip6InCEPkts")
    assert not await counter(mesh, "2", "dropped_congested")


async def test_control_traffic_is_marked_as_network_control(up):
    mesh = await up("line:2")
    capture = mesh.capture("1", "0")
    await mesh.restart("0")
    await mesh.reaches("0", "1")
    assert outer_classes(capture, CONTROL_PORT) == {NETWORK_CONTROL}
