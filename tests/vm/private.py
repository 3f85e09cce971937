"""System daemons in one node, with files of their own."""

import contextlib

from tests.integration.hosts import Started
from tests.integration.mesh import eventually, run

# With /sys read-only, they do not wait for udev.
PRIVATE = """
for folder in /run /var/lib; do mount -t tmpfs -o mode=755 private $folder; done
mkdir /run/upper /run/work /run/dbus /run/systemd
mount -t overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work private /etc
mount -o remount,bind,ro /sys
dbus-uuidgen --ensure
dbus-daemon --system
echo is ready
exec sleep infinity
"""


class Private:
    def __init__(self, mesh, pid):
        self.mesh = mesh
        self._enter = "nsenter", f"-t{pid}", "-m", "-n", "-u"
        self._enter += (f"--pid=/proc/{pid}/ns/pid_for_children",)

    async def sh(self, script, check=True):
        return await run(*self._enter, "sh", "-ec", script, check=check)

    async def start(self, command):
        await self.sh(f"{command} >>/run/log 2>&1 &")

    async def until(self, script):
        async def succeeds():
            return (await self.sh(script, check=False)).returncode == 0

        await eventually(succeeds, timeout=40)


@contextlib.asynccontextmanager
async def private(mesh, node):
    unshare = "unshare", "--mount", "--uts", "--pid", "--mount-proc", "--kill-child"
    holder = Started(await mesh.spawn(node, *unshare, "sh", "-ec", PRIVATE))
    await holder.ready()
    host = Private(mesh, holder.process.pid)
    try:
        yield host
    finally:
        print((await host.sh("tail -40 /run/log", check=False)).stdout)
