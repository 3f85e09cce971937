"""The Debian package, from its install to its purge."""

import json
import os

from tests.integration.mesh import eventually, run
from tests.integration.test_operations import ROOT
from tests.vm.hosts import booted

OFFLINE = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "/var/cache/wheels"}
OURS = "-path /var/lib/containers -prune -o -name '*genroutd*' -print"


async def install(hosts, package):
    """The hosts have no Python of their own, so it cannot matter which one an upgrade brings."""
    for host in hosts.values():
        await host.must("rm -r /usr/bin/python3* /usr/lib/python3*")
        await host.must(f"dpkg --install {package}; ip link set eth1 up")
        await host.must("ln -sf /run/systemd/resolve/stub-resolv.conf /etc/resolv.conf")
    await hosts["a"].must("genroutd members init /root/mesh")
    for name, host in hosts.items():
        line = await hosts["a"].must(f"genroutd members invite /root/mesh {name}")
        await host.must(f"echo {line} | genroutd join - eth1")


async def test_install_start_upgrade_and_purge(up):
    built = await run(ROOT / "scripts/package", "/var/tmp", env=os.environ | OFFLINE, timeout=300)
    package = built.stdout.strip()
    assert "python" not in (await run("dpkg-deb", "--field", package, "Depends")).stdout
    async with booted(up, "ab") as hosts:
        await install(hosts, package)
        a, b = hosts.values()

        async def reaches_by_name():
            await eventually(lambda: a.shows("resolvectl flush-caches; ping -c1 -W1 b.mesh"))

        # The resolver starts after the daemon, forgets it, and then meets a new device and daemon.
        for command in (
            "systemctl start systemd-resolved",
            "resolvectl revert gen0; systemctl restart systemd-resolved",
            "ip link del gen0",
            "systemctl restart genroutd",
        ):
            await a.must(command)
            await reaches_by_name()
        assert not await a.shows("journalctl -u genroutd | grep 'notification message'")

        await a.must("genroutd map --html /root/mesh.html && genroutd doctor --mesh")
        await a.must("genroutd map --json >/root/mesh.json && genroutd forecast /root/mesh.json")
        assert len(json.loads(await a.must("cat /root/mesh.json"))["nodes"]) == 2
        await a.must("systemd-run --unit=view genroutd map --view")
        await eventually(lambda: a.shows("journalctl -u view | grep http://127.0.0.1"))
        await a.must("systemctl stop view")

        before = json.loads(await b.must("genroutd status --json"))
        assert before["datapath"]["kernel_path"]
        # An install over itself takes the steps of an upgrade.
        for command in "true", "dpkg --remove genroutd":
            await b.must(f"{command} && dpkg --install {package}")
            after = json.loads(await b.must("genroutd status --json"))
            assert (after["ip"], after["pid"] == before["pid"]) == (before["ip"], False)
            await reaches_by_name()

        # The unit's sandbox allows the guards and the firewall, which outlast a stop.
        await b.must("genroutd doctor; systemctl stop genroutd")
        guards = "ip -6 route show table all type unreachable", "nft list ruleset"
        assert all([await b.must(command) for command in guards])
        await b.must("dpkg --purge genroutd")
        assert not any([await b.must(command) for command in guards])
        assert await b.must(f"find /etc /usr /var/lib /run -xdev {OURS}") == ""
        for leftover in "id genroutd", "ip link show gen0":
            assert not await b.shows(leftover)
