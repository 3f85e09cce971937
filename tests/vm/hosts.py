"""The hosts of docs/operations.md, each a container that runs systemd."""

import asyncio
import contextlib
import itertools
from pathlib import Path

from tests.integration.hosts import BARE, plug, sh
from tests.integration.mesh import run
from tests.integration.test_operations import CABLES, ROOT

FOLDER = Path("/run/genroutd-hosts")
PRELUDE = f"""
cd {ROOT}
export PIP_NO_INDEX=1 PIP_FIND_LINKS=/var/cache/wheels
set -o pipefail
"""


class Host:
    def __init__(self, name):
        self.name, self.root = name, FOLDER / name / "root"
        self._commands = itertools.count()

    async def boot(self, mesh):
        upper, work = self.root.with_name("upper"), self.root.with_name("work")
        for folder in self.root, upper, work:
            folder.mkdir(parents=True)
        layers = f"lowerdir=/,upperdir={upper},workdir={work}"
        await run("mount", "-t", "overlay", "-o", layers, "host", self.root)
        (self.root / "usr/sbin/policy-rc.d").unlink()  # It keeps a package from restarting a unit.
        (self.root / "etc/bash_completion.d").mkdir(exist_ok=True)
        await run(
            *("systemd-run", f"--unit=host-{self.name}", "--service-type=notify", "-pDelegate=yes"),
            *("--collect", "-pKillMode=mixed", "-pTimeoutStartSec=300"),
            "--setenv=SYSTEMD_NSPAWN_API_VFS_WRITABLE=network",
            *("systemd-nspawn", "--boot", "--keep-unit", "--notify-ready=yes", "--link-journal=no"),
            *(f"--machine={self.name}", f"--directory={self.root}"),
            f"--network-namespace-path={mesh.node(self.name).namespace_path}",
            *("--capability=all", "--system-call-filter=bpf"),
        )
        leader = await run("machinectl", "show", "--property=Leader", "--value", self.name)
        self._shell = await asyncio.create_subprocess_exec(
            *("nsenter", "--all", f"--target={leader.stdout.strip()}", "env", "-i", "bash", "-l"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
        )
        await self.must(PRELUDE)

    async def halt(self):
        await self.type("journalctl -u genroutd -n 30")
        self._shell.stdin.close()  # The container cannot end while this is in it.
        await self._shell.wait()
        await run("systemctl", "stop", f"host-{self.name}")
        await run("umount", self.root)

    async def type(self, command):
        """Return its exit status and what it printed."""
        output = f"root/output-{next(self._commands)}"
        self._shell.stdin.write(f"{{ {command}\n}} >/{output} 2>&1 </dev/null; echo $?\n".encode())
        status = int(await self._shell.stdout.readline())
        printed = (self.root / output).read_text()
        print(f"{self.name}# {command}\n{printed}")
        return status, printed

    async def must(self, command):
        status, printed = await self.type(command)
        assert status == 0, printed
        return printed.strip()

    async def shows(self, command, lines=()):
        status, printed = await self.type(command)
        words = [line.split() for line in printed.splitlines()]
        return status == 0 and all(line.split() in words for line in lines)


@contextlib.asynccontextmanager
async def booted(up, names):
    mesh = await up(
        [(a, b) for a, _, b, _ in CABLES], nodes=dict.fromkeys("abcd", BARE), wait=False
    )
    for a, a_end, b, b_end in CABLES:
        await sh(mesh, a, f"ip link del {mesh.interface(a, b)}")
        await plug(mesh, a, a_end, b, b_end)
    # /run itself is too small for what the hosts install.
    await run("mount", "--mkdir", "-t", "tmpfs", "hosts", FOLDER)
    hosts = {name: Host(name) for name in names}
    for host in hosts.values():
        await host.boot(mesh)
    try:
        yield hosts
    finally:
        for host in hosts.values():
            await host.halt()
        await run("umount", FOLDER)
