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
import struct
import threading
import time
from collections import Counter
from pathlib import Path

import networkx as nx

from genroutd.errors import GenroutdError
from genroutd.lab import LabOptions, NodeOptions
from tests.integration.hosts import index_of
from tests.integration.mesh import Mesh, run
from tests.vm.damage import UDP_SEGMENT, send_damaged

# Two ways of equal length join the ends. Node 4 lacks the kernel path in every third testbed.
LINKS = ["01", "12", "23", "14", "43"]
SOURCE, TARGET, PORT = "0", "3", 5000
LIFETIME = 150  # Seconds of load on each testbed.
FEATURES = "tx", "rx", "sg", "tso", "gro", "rx-gro-list", "rx-udp-gro-forwarding"
FEATURES += ("tx-udp_tnl-segmentation", "tx-udp-segmentation")
COMPLAINTS = re.compile(
    r"BUG|WARNING:|UBSAN|KFENCE:.* in |Call Trace|lockup -|blocked for more|detected stall"
    r"|waiting for .* to become free|Dead loop|recursion limit|hw csum failure|bad partial csum"
)
COUNTERS = "kernel_sent", "kernel_forwarded", "kernel_delivered", "dropped_malformed"


class Load:
    """Threads that send TCP, single datagrams and UDP batches, in both families."""

    def __init__(self, mesh):
        self._mesh, self._ended, self._threads = mesh, threading.Event(), []
        for family, address in (socket.AF_INET6, mesh.ip(TARGET)), (socket.AF_INET, "10.44.0.4"):
            for kind, send in (socket.SOCK_STREAM, self._tcp), (socket.SOCK_DGRAM, self._udp):
                server = mesh.socket(TARGET, family, kind)
                server.bind(("", PORT)) if family == socket.AF_INET else server.bind(
                    (address, PORT)
                )
                server.settimeout(1)
                self._repeat(send, server, family, (address, PORT))

    def _repeat(self, work, *arguments):
        def repeat():
            while not self._ended.wait(0.05):
                with contextlib.suppress(OSError, GenroutdError):
                    work(*arguments)

        self._threads.append(threading.Thread(target=repeat))
        self._threads[-1].start()

    def _client(self, family, kind):
        with self._mesh.inside(SOURCE):
            client = socket.socket(family, kind)
        client.settimeout(3)
        return client

    def _tcp(self, server, family, to):
        server.listen()
        with self._client(family, socket.SOCK_STREAM) as client:
            client.connect(to)
            with server.accept()[0] as accepted:
                accepted.settimeout(3)
                for sender, receiver in [(client, accepted), (accepted, client)] * 20:
                    left = sender.send(bytes(300_000))
                    while left > 0 and not self._ended.is_set():
                        left -= len(receiver.recv(1 << 20)) or left

    def _udp(self, server, family, to):
        with self._client(family, socket.SOCK_DGRAM) as client:
            for size in [1, 64, 1200] * 10:
                client.sendto(bytes(size), to)
            # A batch, or a datagram in fragments, hands the flow back to the daemon for a moment.
            if random.random() < 0.1:
                client.sendto(bytes(3000), to)
                cut = socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", 1000)
                client.sendmsg([bytes(30_000)], [cut], 0, to)
        server.recv(4000)

    def stop(self):
        self._ended.set()
        for thread in self._threads:
            thread.join()


async def damage(mesh, rng, totals):
    while True:
        node, neighbour = rng.sample(rng.choice(LINKS), 2)
        with contextlib.suppress(OSError, GenroutdError):
            index = index_of(mesh, node, mesh.interface(node, neighbour))
            udp = mesh.socket(node, socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            with udp, mesh.capture(node, neighbour) as capture:
                capture.setblocking(False)
                for _ in range(3):
                    await asyncio.sleep(0.2)
                    totals["damaged"] += send_damaged(capture, udp, index, rng)
        await asyncio.sleep(0.1)


async def disturb(mesh, rng, totals):
    """Do one thing to a link or a node, and mostly undo it."""
    node, neighbour = rng.sample(rng.choice(LINKS), 2)
    device = mesh.interface(node, neighbour)
    switches = " ".join(f"{name} {rng.choice(('on', 'off'))}" for name in FEATURES)
    scripts = {
        "offloads": f"ethtool -K {device} {switches}",
        "flap": f"ip link set {device} down; sleep 1; ip link set {device} up",
        "mtu": f"ip link set {device} mtu 1280; sleep 2; ip link set {device} mtu 1500",
        "queue": f"tc qdisc replace dev {device} root {rng.choice(('fq', 'cake', 'fq_codel'))}",
        "netem": f"tc qdisc replace dev {device} root netem corrupt 5% duplicate 2% delay 1ms",
        "filter": f"tc qdisc del dev {device} clsact",
        "neighbour": f"ip neighbour flush dev {device}",
        "gen0": "ip link del gen0",
    }
    what = rng.choice([*scripts, "offloads", "offloads", "kill"])
    totals[what] += 1
    if what in scripts:
        await mesh.run(node, "sh", "-c", scripts[what], check=False)
        return
    await count(mesh, [node], totals)
    with contextlib.suppress(GenroutdError):
        await mesh.kill(node)
        await mesh.start(node)


async def count(mesh, nodes, totals):
    for node in nodes:
        with contextlib.suppress(GenroutdError):
            counters = (await mesh.ask(node, "status"))["counters"]
            totals.update({name: counters.get(name, 0) for name in (*COUNTERS, "internal_faults")})


async def live_and_die(name, number, until, totals):
    """Load one testbed, then delete a link and all its namespaces while the load goes on."""
    rng = random.Random(number)
    nodes = {
        node: NodeOptions(
            [f"--ipv4=10.44.0.{int(node) + 1}/16"],
            {"GENROUTD_KERNEL_PATH": str(int(node != "4" or number % 3 != 2))},
        )
        for node in "01234"
    }
    options = LabOptions(name=f"{name}-{number}", nodes=nodes)
    async with await Mesh.up(nx.Graph(map(tuple, LINKS)), options) as mesh:
        load, damaging = Load(mesh), asyncio.create_task(damage(mesh, rng, totals))
        try:
            until = min(until, time.monotonic() + LIFETIME)
            while time.monotonic() < until:
                await asyncio.sleep(rng.uniform(2, 8))
                await disturb(mesh, rng, totals)
            await count(mesh, nodes, totals)
            for node in nodes:
                if "Traceback" in (log := mesh.log(node)):
                    print(log[log.find("Traceback") :][:3000])
            node, neighbour = rng.choice(LINKS)
            await mesh.run(node, "ip", "link", "del", mesh.interface(node, neighbour))
            damaging.cancel()
            await mesh.down()
        finally:
            damaging.cancel()
            load.stop()


async def test_the_kernel_has_nothing_to_complain_of(lab_name):
    until, totals = time.monotonic() + 60 * int(os.environ["STRESS_MINUTES"]), Counter()
    for number in itertools.takewhile(lambda _: time.monotonic() < until, itertools.count()):
        try:
            await live_and_die(lab_name, number, until, totals)
        except GenroutdError as error:  # A starved guest may be too slow to start a testbed.
            print(error)
        print(f"\ntestbed {number}: {dict(totals)}", flush=True)
    log = (await run("dmesg")).stdout.splitlines()
    assert not list(filter(COMPLAINTS.search, log))
    assert Path("/proc/sys/kernel/tainted").read_text() == "0\n"
    assert all(totals[name] for name in (*COUNTERS, "damaged")), "the load missed the kernel path"
    assert not totals["internal_faults"]
