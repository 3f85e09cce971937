"""What an operator does to a host: start a daemon by hand, plug in a cable, edit a config."""

import asyncio
import os
import socket
from dataclasses import dataclass, field
from pathlib import Path

from genroutd.lab import NodeOptions
from tests.integration.mesh import eventually

BARE = NodeOptions(start=False)
PORT = 5353  # Of the `serve` fixture.


@dataclass
class Started:
    """A process that the test started, and what it has written so far."""

    process: asyncio.subprocess.Process
    log: str = ""
    reading: asyncio.Task = field(init=False)

    def __post_init__(self):
        self.reading = asyncio.create_task(self._read())

    async def _read(self):
        while line := await self.process.stdout.readline():
            self.log += line.decode()

    async def ready(self):
        await eventually(lambda: "is ready" in self.log or self.reading.done())
        assert "is ready" in self.log, self.log

    async def stop(self):
        self.process.terminate()
        await self.reading
        assert await self.process.wait() == 0, self.log
        assert "Traceback" not in self.log


def family_of(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def configured(path: Path, text: str = "") -> NodeOptions:
    path.write_text(text)
    return NodeOptions(arguments=("--config", str(path)))


async def sh(mesh, node, script):
    return (await mesh.run(node, "sh", "-ec", script)).stdout


async def plug(mesh, a, a_end, b, b_end, options=""):
    """Join two nodes by a new cable. Its ends are down."""
    with mesh.inside(b):
        namespace = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    try:
        far = f"name {b_end} {options} netns /proc/{os.getpid()}/fd/{namespace}"
        await sh(mesh, a, f"ip link add name {a_end} {options} type veth peer {far}")
    finally:
        os.close(namespace)
    for node, end in (a, a_end), (b, b_end):  # Duplicate detection would take a second or two.
        await sh(mesh, node, f"echo 0 >/proc/sys/net/ipv6/conf/{end}/accept_dad")


async def neighbours_on(mesh, node):
    """Return the interface of each of the node's neighbours."""
    return sorted(row["interface"] for row in await mesh.ask(node, "neighbours"))


async def has_neighbours(mesh, node, *interfaces):
    async def so():
        return await neighbours_on(mesh, node) == sorted(interfaces)

    await eventually(so)


async def doctor_says(mesh, node, words):
    async def so():
        return any(words in finding["text"] for finding in await mesh.ask(node, "doctor"))

    await eventually(so)


async def doctor_blames(mesh, node, *words, about=()):
    """Wait until the command exits with 1, for one problem that has all these words."""

    async def so():
        done = await mesh.run(node, "genroutd", "doctor", *about, check=False)
        print(done.stdout)
        problems = [line for line in done.stdout.splitlines() if line.startswith("problem")]
        return done.returncode == 1 and any(all(w in line for w in words) for line in problems)

    await eventually(so)


async def doctor_is_content(mesh, node, *about):
    async def so():
        done = await mesh.run(node, "genroutd", "doctor", *about, check=False)
        print(done.stdout)
        return done.returncode == 0

    await eventually(so)


async def logs(mesh, node, words):
    await eventually(lambda: words in mesh.log(node))


async def counter(mesh, node, name):
    return (await mesh.ask(node, "status"))["counters"].get(name, 0)


async def firewall(mesh, node, hook, *rules):
    """Replace the node's rules."""
    chain = f"type filter hook {hook} priority 0; {'; '.join(rules)}"
    await mesh.run(node, "nft", f"flush ruleset; table inet test {{ chain test {{ {chain}; }}; }}")


async def takes_path(mesh, *names):
    async def so():
        return await mesh.path(names[0], names[-1]) == list(names)

    await eventually(so)


def index_of(mesh, node, interface):
    with mesh.inside(node):
        return socket.if_nametoindex(interface)
