"""The Debian package, from its install to its purge."""

import json
import os

from tests.integration.mesh import eventually, run
from tests.integration.test_operations import ROOT
from tests.vm.hosts import booted

OFFLINE = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "/var/cache/wheels"}


async def build(revision):
    environment = os.environ | OFFLINE | {"REVISION": revision}
    done = await run(ROOT / "scripts/package", "/var/tmp", env=environment, timeout=300)
    return done.stdout.strip()


async def test_install_start_upgrade_and_purge(up):
    first, second = await build("1"), await build("2")
    async with booted(up, "ab") as hosts:
        for name, host in hosts.items():
            await host.must(f"dpkg --install {first}; ip link set eth1 up")
            await host.must("systemctl start systemd-resolved")
            lines = f'interfaces = ["eth1"]\\nname = "{name}"\\n'
            await host.must(f"printf '{lines}' >>/etc/genroutd/genroutd.toml")
            await host.must("systemctl enable --now genroutd")
        a, b = hosts.values()
        await eventually(lambda: a.shows("ping -c1 -W1 b.mesh"))

        before = json.loads(await b.must("genroutd status --json"))
        await b.must(f"dpkg --install {second}")
        after = json.loads(await b.must("genroutd status --json"))
        assert (after["ip"], after["pid"] == before["pid"]) == (before["ip"], False)
        await eventually(lambda: a.shows("ping -c1 -W1 b.mesh"))

        await b.must("dpkg --purge genroutd")
        assert await b.must("find /etc /usr /var/lib /run -xdev -name '*genroutd*'") == ""
        for leftover in "id genroutd", "ip link show gen0":
            assert not await b.shows(leftover)
