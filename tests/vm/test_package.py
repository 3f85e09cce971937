"""The Debian package, from its install to its purge."""

import json
import os

from tests.integration.mesh import eventually, run
from tests.integration.test_operations import ROOT
from tests.vm.hosts import booted

OFFLINE = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "/var/cache/wheels"}
OURS = "-path /var/lib/containers -prune -o -name '*genroutd*' -print"


async def test_install_start_upgrade_and_purge(up):
    built = await run(ROOT / "scripts/package", "/var/tmp", env=os.environ | OFFLINE, timeout=300)
    package = built.stdout.strip()
    async with booted(up, "ab") as hosts:
        for name, host in hosts.items():
            await host.must(f"dpkg --install {package}; ip link set eth1 up")
            await host.must("ln -sf /run/systemd/resolve/stub-resolv.conf /etc/resolv.conf")
            await host.must("systemctl start systemd-resolved")
            lines = f'interfaces = ["eth1"]\\nname = "{name}"\\n'
            await host.must(f"printf '{lines}' >>/etc/genroutd/genroutd.toml")
            await host.must("systemctl enable --now genroutd")
        a, b = hosts.values()
        await eventually(lambda: a.shows("ping -c1 -W1 b.mesh"))

        assert not await a.shows("journalctl -u genroutd | grep 'notification message'")

        before = json.loads(await b.must("genroutd status --json"))
        await b.must(f"dpkg --install {package}")  # dpkg takes the steps of an upgrade.
        after = json.loads(await b.must("genroutd status --json"))
        assert (after["ip"], after["pid"] == before["pid"]) == (before["ip"], False)
        await eventually(lambda: a.shows("ping -c1 -W1 b.mesh"))

        await b.must("dpkg --purge genroutd")
        assert await b.must(f"find /etc /usr /var/lib /run -xdev {OURS}") == ""
        for leftover in "id genroutd", "ip link show gen0":
            assert not await b.shows(leftover)
