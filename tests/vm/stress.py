"""The kernel survives the kernel path: under load, with damaged datagrams, while its devices go.

Only scripts/stress runs this. Traffic may fail here in any way. The verdict is the kernel's own.
"""

import asyncio
import contextlib
import itertools
import os
import random
import re
import socket
import time
from collections import Counter
from pathlib import Path

import networkx as nx

from genroutd.daemon.datapath.kernel import steps
from genroutd.errors import GenroutdError
from genroutd.lab import LabOptions, NodeOptions
from genroutd.wire import DATA_PORT
from genroutd.wire.packet import SEQUENCE_AT
from tests.integration.hosts import BARE, index_of
from tests.integration.mesh import Mesh, run
from tests.vm import stand_in
from tests.vm.damage import cut_at, send_damaged
from tests.vm.load import Load
from tests.vm.stand_in import NODES, SOURCE, TARGET, TRANSIT, StandIns

LINKS = "01", "12"
LIFETIME = 100  # Seconds of load on each testbed.
FEATURES = "tx", "rx", "sg", "tso", "gro", "rx-gro-list", "rx-udp-gro-forwarding"
FEATURES += ("tx-udp_tnl-segmentation", "tx-udp-segmentation")
COMPLAINTS = re.compile(
    r"BUG|WARNING:|UBSAN|KFENCE:.* in |Call Trace|lockup -|blocked for more|detected stall"
    r"|waiting for .* to become free|Dead loop|recursion limit|hw csum failure|bad partial csum"
)


class Daemons:
    """Real ones, behind the interface of `StandIns`."""

    COUNTERS = "kernel_sent", "kernel_forwarded", "kernel_delivered", "internal_faults"

    def __init__(self, mesh, totals):
        self._mesh, self._totals = mesh, totals

    def renew(self):
        """They do that themselves."""

    async def count(self, node):
        with contextlib.suppress(GenroutdError):
            counters = (await self._mesh.ask(node, "status"))["counters"]
            self._totals.update({name: counters.get(name, 0) for name in self.COUNTERS})
        if "Traceback" in (log := self._mesh.log(node)):
            print(log[log.find("Traceback") :][:3000])

    async def kill_and_start(self, node):
        await self.count(node)
        with contextlib.suppress(GenroutdError):
            await self._mesh.kill(node)
            await self._mesh.start(node)


def send_as_a_daemon(routers, udp):
    """Packets that are not wrapped, alone and in batches."""
    ends = (stand_in.packed(stand_in.addresses_of(node)[0]) for node in (SOURCE, TARGET))
    packet = b"".join((b"\x60\0\0\0\x03\xe8\x3b\x40", *ends, bytes(1000)))
    datagram = bytearray(stand_in.header(SOURCE, TARGET) + packet)
    datagram[SEQUENCE_AT : SEQUENCE_AT + 4] = random.randbytes(4)
    to = routers.ends[TRANSIT + SOURCE].address, DATA_PORT, 0, routers.ends[SOURCE + TRANSIT].index
    udp.sendmsg([datagram * random.choice((1, 1, 2, 40))], cut_at(len(datagram)), 0, to)


async def damage(mesh, routers, rng, totals):
    while True:
        node, neighbour = rng.sample(rng.choice(LINKS), 2)
        with contextlib.suppress(OSError, GenroutdError):
            index = index_of(mesh, node, mesh.interface(node, neighbour))
            udp = mesh.socket(node, socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            with udp, mesh.capture(node, neighbour) as capture:
                capture.setblocking(False)
                for _ in range(3):
                    await asyncio.sleep(0.2)
                    totals["damaged"] += send_damaged(capture, udp, index, rng, routers.renew)
        await asyncio.sleep(1)


async def disturb(mesh, routers, rng, totals):
    """Do one thing to a link or a node."""
    node, neighbour = rng.sample(rng.choice(LINKS), 2)
    device = mesh.interface(node, neighbour)
    switches = " ".join(f"{name} {rng.choice(('on', 'off'))}" for name in FEATURES)
    scripts = {
        "offloads": f"ethtool -K {device} {switches}",
        "flap": f"ip link set {device} down; sleep 1; ip link set {device} up",
        "mtu": f"ip link set {device} mtu 1280; sleep 2; ip link set {device} mtu 1500",
        "queue": f"tc qdisc replace dev {device} root {rng.choice(('fq', 'cake', 'fq_codel'))}",
        "netem": f"tc qdisc replace dev {device} root netem corrupt 2% duplicate 2% delay 1ms",
        "filter": f"tc qdisc del dev {device} clsact",
        "neighbour": f"ip neighbour flush dev {device}",
        "gen0": "ip link del gen0",
        "kill": "true",
    }
    what = rng.choice([*scripts, "offloads", "offloads", "offloads"])
    totals[what] += 1
    await mesh.run(node, "sh", "-c", scripts[what], check=False)
    if what == "kill" or (what in ("filter", "gen0") and isinstance(routers, StandIns)):
        await routers.kill_and_start(node)


async def live_and_die(name, number, until, totals):
    """Load one testbed, then delete a link and all its namespaces while the load goes on."""
    rng, real = random.Random(number), number % 3 == 1
    nodes = {
        node: NodeOptions([f"--ipv4={stand_in.addresses_of(node)[1]}/16"]) if real else BARE
        for node in NODES
    }
    options = LabOptions(name=f"{name}-{number}", nodes=nodes)
    async with contextlib.AsyncExitStack() as stack:
        mesh = await stack.enter_async_context(await Mesh.up(nx.Graph(map(tuple, LINKS)), options))
        routers, (ipv6, ipv4) = Daemons(mesh, totals), stand_in.addresses_of(TARGET)
        if not real:
            routers = stack.enter_context(contextlib.closing(StandIns(mesh, totals)))
            await routers.start_all()
        load = Load(mesh, [mesh.ip(TARGET) if real else ipv6, ipv4])
        stack.callback(load.stop)
        if not real:
            load.repeat(routers.renew)
            udp = mesh.socket(SOURCE, socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            load.repeat(send_as_a_daemon, routers, udp)
        damaging = asyncio.create_task(damage(mesh, routers, rng, totals))
        stack.callback(damaging.cancel)
        until = min(until, time.monotonic() + LIFETIME)
        while time.monotonic() < until:
            await asyncio.sleep(rng.uniform(1, 6))
            await disturb(mesh, routers, rng, totals)
        for node in NODES:
            await routers.count(node)
        node, neighbour = rng.choice(LINKS)
        await mesh.run(node, "ip", "link", "del", mesh.interface(node, neighbour))
        damaging.cancel()
        await mesh.down()


async def test_the_kernel_has_nothing_to_complain_of(lab_name, monkeypatch):
    monkeypatch.setattr(steps, "LEASE_NS", stand_in.LEASE_NS)
    until, totals = time.monotonic() + 60 * int(os.environ["STRESS_MINUTES"]), Counter()
    for number in itertools.takewhile(lambda _: time.monotonic() < until, itertools.count()):
        try:
            await live_and_die(lab_name, number, until, totals)
        except GenroutdError as error:  # A starved guest may fail to start a testbed.
            print(error)
        print(f"\ntestbed {number}: {dict(totals)}", flush=True)
    log = (await run("dmesg")).stdout.splitlines()
    assert not list(filter(COMPLAINTS.search, log))
    assert Path("/proc/sys/kernel/tainted").read_text() == "0\n"
    for name in "stand_in_sent", "stand_in_forwarded", "stand_in_delivered", "damaged":
        assert totals[name], "the load missed the kernel path"
    assert not totals["internal_faults"]
