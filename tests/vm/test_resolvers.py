"""The host's resolver hands the mesh's domain to the daemon, as docs/names.md says."""

import re
import shlex

import pytest

from tests.integration.hosts import BARE
from tests.integration.mesh import GENROUTD
from tests.integration.test_names import node
from tests.integration.test_operations import ROOT
from tests.vm.private import private

PAGE = (ROOT / "docs" / "names.md").read_text()
RESOLVERS = {
    "dnsmasq": "dnsmasq --no-daemon --no-resolv --conf-file=/etc/test.conf",
    "Unbound": "unbound -d -c /etc/test.conf",
}


@pytest.fixture
async def host(up):
    mesh = await up("line:2", nodes={"0": BARE, "1": node("mill", 7)}, wait=False)
    async with private(mesh, "0") as host:
        await host.sh("echo 'hosts: dns' >/etc/nsswitch.conf; rm -f /etc/resolv.conf")
        yield host


async def finds_the_mill(host, resolver):
    await host.sh(f"echo nameserver {resolver} >/etc/resolv.conf")
    await host.start(f"{shlex.join(GENROUTD)} run mesh1 --open --ipv4 10.44.0.1/16")
    await host.until(f"getent ahostsv6 MILL.mesh | grep {host.mesh.ip('1')}")
    await host.until("getent ahostsv4 mill.mesh | grep 10.44.0.7")
    await host.sh("ping -c1 -w10 mill.mesh")
    assert (await host.sh("getent hosts nobody.mesh", check=False)).returncode == 2


async def test_systemd_resolved_is_told_by_the_daemon(host):
    await host.start("/lib/systemd/systemd-resolved")
    await host.until("resolvectl status")
    await finds_the_mill(host, "127.0.0.53")
    for address in host.mesh.ip("1"), "10.44.0.7":
        await host.until(f"getent hosts {address} | grep mill.mesh")
    await host.sh(f"resolvectl revert gen0; {shlex.join(GENROUTD)} register")
    await host.sh("resolvectl query --cache=no mill.mesh")


@pytest.mark.parametrize("resolver", RESOLVERS)
async def test_another_resolver_takes_the_lines_of_the_manual(host, resolver):
    lines = re.search(rf"^# {resolver}\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE)[1]
    await host.sh(f"echo {shlex.quote(lines)} >/etc/test.conf")
    await host.start(RESOLVERS[resolver])
    await finds_the_mill(host, "127.0.0.1")
