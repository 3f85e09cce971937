"""A testbed with the helpers that tests need."""

import asyncio
import contextlib
import inspect
import itertools
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time

from genroutd.errors import GenroutdError
from genroutd.lab import Lab

ALL_PROTOCOLS = 3
SCHEMES = ("lineage", "drift")
GENROUTD = (sys.executable, "-m", "genroutd")
SLOWNESS = 10 if os.environ.get("GENROUTD_TEST_VM") else 1  # An emulated processor needs patience.


async def eventually(condition, timeout=20):
    """Return the first true value of `condition`, which may be a coroutine function."""
    began = time.monotonic()
    while True:
        try:
            last = condition()
            last = await last if inspect.isawaitable(last) else last
            if last:
                return last
        except GenroutdError as error:
            last = error
        waited = time.monotonic() - began
        assert waited < timeout * SLOWNESS, f"still not true after {timeout} s: {last!r}"
        # Many conditions start a process, so a long wait at a fast pace would take a whole core.
        await asyncio.sleep(min(max(0.03, waited / 15), 0.5))


async def run(*command, check=True, timeout=30, input="", **options):
    """Run a command to its end, and return a `CompletedProcess` with text."""
    command = [str(word) for word in command]
    done = await asyncio.to_thread(
        subprocess.run,
        command,
        input=input,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=timeout * SLOWNESS,
        **options,
    )
    assert not check or done.returncode == 0, f"{command}:\n{done.stdout}{done.stderr}"
    return done


@contextlib.contextmanager
def timed(what):
    """Print how long the block took, for `pytest -s`. No verdict depends on it."""
    began = time.monotonic()
    yield
    print(f"\ntook {time.monotonic() - began:.2f} s: {what}")


class Pings:
    """What a running `ping` has had answered. Losses count up to the last answer."""

    def __init__(self):
        self.numbers = []

    async def read(self, stream):
        async for line in stream:
            if match := re.search(rb"bytes from .* icmp_seq=(\d+)", line):
                self.numbers.append(int(match[1]))

    async def answered(self, count, timeout=30):
        """Wait for `count` more answers."""
        goal = len(self.numbers) + count
        await eventually(lambda: len(self.numbers) >= goal, timeout)

    @property
    def sent(self):
        return max(self.numbers, default=0)

    @property
    def lost(self):
        return self.sent - len(set(self.numbers))

    @property
    def duplicates(self):
        return len(self.numbers) - len(set(self.numbers))

    @property
    def longest_gap(self):
        pairs = itertools.pairwise([0, *sorted(self.numbers)])
        return max((later - earlier - 1 for earlier, later in pairs), default=0)


class Mesh(Lab):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._processes = []
        self._sockets = []

    async def down(self):
        await super().down()
        for made in self._sockets:
            made.close()
        for process in self._processes:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()

    def command(self, name, arguments):
        words = [str(word) for word in arguments]
        return super().command(name, [*GENROUTD, *words[1:]] if words[0] == "genroutd" else words)

    def socket(self, *arguments):
        self._sockets.append(super().socket(*arguments))
        return self._sockets[-1]

    def capture(self, name, neighbour):
        """A socket for the frames on one link. Until it is bound, it takes none from others."""
        capture = self.socket(name, socket.AF_PACKET, socket.SOCK_RAW, 0)
        capture.bind((self.interface(name, neighbour), ALL_PROTOCOLS))
        capture.settimeout(10)
        return capture

    def log(self, name):
        path = self.node(name).log
        return path.read_text(errors="replace") if path.exists() else ""

    def address(self, target):
        return self.ip(target) if target in self.nodes else str(target)

    async def route(self, source, target):
        """The nodes that a flow depends on. Under drift, a path can turn back at a dead end."""
        route = []
        for node in await self.path(source, target):
            route = [*itertools.takewhile(node.__ne__, route), node]
        return route

    async def run(self, name, *command, **options):
        return await run(*self.command(name, command), **options)

    async def json(self, name, *command, **options):
        return json.loads((await self.run(name, *command, **options)).stdout)

    async def spawn(self, name, *command):
        process = await asyncio.create_subprocess_exec(
            *self.command(name, command),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        self._processes.append(process)
        return process

    async def listening(self, name, port):
        async def listens():
            return (await self.run(name, "ss", "-Hltn", f"sport = :{port}")).stdout

        await eventually(listens)

    async def ping(self, source, target, *flags):
        command = ["ping", "-n", "-c1", "-W1", *flags, self.address(target)]
        return (await self.run(source, *command, check=False)).returncode == 0

    async def reaches(self, source, target, timeout=20):
        await eventually(lambda: self.ping(source, target), timeout)

    @contextlib.asynccontextmanager
    async def pinging(self, source, target, interval=0.01, flags=()):
        """Ping throughout the block, which begins at the first answer."""
        pings = Pings()
        command = ["ping", "-n", f"-i{interval}", "-c60000", *flags, self.address(target)]
        process = await self.spawn(source, *command)
        reader = asyncio.create_task(pings.read(process.stdout))
        try:
            await pings.answered(1)
            yield pings
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.send_signal(signal.SIGINT)
            await reader

    async def iperf(self, source, target, *flags):
        """Run iperf3 between two nodes, and return the summary of its JSON."""
        server = await self.spawn(target, "iperf3", "--server", "--one-off")
        await self.listening(target, 5201)
        report = await self.json(source, "iperf3", "-J", "-c", self.ip(target), *flags, timeout=60)
        assert "error" not in report, report["error"]
        await server.wait()
        return report["end"]

    async def congest(self, sender, receiver, rate_bps):
        """Load one link for a minute, with traffic that is not the mesh's and so stays there."""
        (device,) = await self.json(
            receiver, "ip", "-j", "-6", "address", "show", self.interface(receiver, sender)
        )
        far_end = f"{device['addr_info'][0]['local']}%{self.interface(sender, receiver)}"
        await self.spawn(receiver, "iperf3", "--server", "--one-off")
        await self.listening(receiver, 5201)
        await self.spawn(sender, "iperf3", "-c", far_end, "--udp", f"-b{rate_bps:.0f}", "-t60")
