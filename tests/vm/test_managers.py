"""The settings that docs/operations.md gives for network managers, under those managers."""

import re
import shlex

import pytest

from tests.integration.hosts import (
    BARE,
    counter,
    doctor_blames,
    doctor_is_content,
    index_of,
    plug,
    sh,
)
from tests.integration.test_gateways import options
from tests.integration.test_operations import PAGE
from tests.vm.private import private

CABLE = "mesh-cable"  # The testbed's daemons use any mesh*.


def setting(manager):
    return re.search(rf"^# {manager}\b.*?\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE)[1].replace(
        "eth1", CABLE
    )


async def carries_the_mesh(mesh):
    await mesh.reaches("a", "fd00:53::53")
    await doctor_is_content(mesh, "a", mesh.ip("b"))
    assert await counter(mesh, "a", "host_mends") == 0


@pytest.fixture
async def host(up):
    nodes = {"b": options("--anycast", "fd00:53::53"), "c": BARE}
    mesh = await up([("a", "c"), ("c", "b")], nodes=nodes, wait=False)
    await plug(mesh, "a", CABLE, "b", CABLE)
    await sh(mesh, "b", f"ip link set {CABLE} up")
    async with private(mesh, "a") as host:
        yield host


async def test_network_manager_is_blamed_for_its_dhcp_profile_and_holds_with_ours(host):
    conf = r"[main]\nno-auto-default=*\n[keyfile]\nunmanaged-devices=interface-name:mesh1\n"
    await host.sh(f"printf '{conf}' >/etc/NetworkManager/conf.d/test.conf")
    await host.start("NetworkManager --debug")
    await host.until("nmcli general")
    impatient = "ipv4.dhcp-timeout 5 ipv6.ra-timeout 5 connection.autoconnect-retries 1"
    await host.sh(f"nmcli connection add type ethernet ifname {CABLE} {impatient}")
    await host.until("grep 'Activation: failed' /run/log")
    await doctor_blames(host.mesh, "a", CABLE, "not in use", "ipv6.method link-local")

    await host.sh(setting("NetworkManager"))
    await host.until("nmcli -t -f STATE,CONNECTION device | grep -x connected:mesh")
    await carries_the_mesh(host.mesh)


async def test_systemd_networkd(host):
    text = shlex.quote(setting("systemd-networkd"))
    await host.sh(f"echo {text} >/etc/systemd/network/10-mesh.network")
    await host.start("/lib/systemd/systemd-networkd")
    state = f"/run/systemd/netif/links/{index_of(host.mesh, 'a', CABLE)}"
    await host.until(f"grep -x ADMIN_STATE=configured {state}")
    await carries_the_mesh(host.mesh)


async def test_dhcpcd(host):
    await host.sh(f"ip link set {CABLE} up; mkdir /var/lib/dhcpcd")
    await host.mesh.reaches("a", "b")
    text = shlex.quote(setting("dhcpcd"))
    await host.sh(f"echo {text} | cat - /etc/dhcpcd.conf >/run/dhcpcd.conf")
    await host.start("dhcpcd --nobackground --nodev --config /run/dhcpcd.conf")
    await host.until("grep 'soliciting a DHCP lease' /run/log")  # On the testbed's own cable.
    assert not re.search(f"{CABLE}|gen0", (await host.sh("cat /run/log")).stdout)
    await carries_the_mesh(host.mesh)
