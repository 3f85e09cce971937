"""A mesh on the kernel's own radios, and on WireGuard."""

import contextlib
from pathlib import Path

import pytest

from tests.integration.hosts import BARE, counter, doctor_is_content, has_neighbours, sh, takes_path
from tests.integration.mesh import eventually, run
from tests.integration.test_datapath import transfer

FULL = "-s1232"
DEBUG = Path("/sys/kernel/debug")
HEARING = {"0": 0b01, "1": 0b11, "2": 0b10}  # Radios hear each other if their groups share a bit.
JOIN = {
    "ad hoc": "iw mesh-wifi set type ibss; ip link set mesh-wifi up;"
    " iw mesh-wifi ibss join test 2412 fixed-freq 02:00:00:00:67:67",
    "802.11s": "iw mesh-wifi set type mp; ip link set mesh-wifi up;"
    " iw mesh-wifi mesh join test freq 2412 mesh_fwding=0",
}


async def unlinked(up):
    """Three nodes that have no link but those which the test gives them, as mesh*."""
    mesh = await up("line:3", nodes=dict.fromkeys("012", BARE), wait=False)
    for a, b in "01", "12":
        await sh(mesh, a, f"ip link del {mesh.interface(a, b)}")
    for node in "012":
        await mesh.start(node)
    return mesh


async def carries_traffic(mesh):
    await takes_path(mesh, "0", "1", "2")
    await eventually(lambda: mesh.ping("0", "2", FULL))
    await transfer(mesh, "0", "2", 300_000)
    await doctor_is_content(mesh, "0", mesh.ip("2"))


@contextlib.asynccontextmanager
async def three_radios():
    await run("modprobe", "mac80211_hwsim", "radios=3")
    if not DEBUG.is_mount():
        await run("mount", "-t", "debugfs", "debugfs", DEBUG)
    try:
        yield
    finally:
        await run("rmmod", "mac80211_hwsim")


@pytest.mark.parametrize("mode", JOIN)
async def test_radios_that_cannot_hear_each_other_meet_through_a_third(up, mode):
    mesh = await unlinked(up)
    async with three_radios():
        for node, group in HEARING.items():
            phy = Path(f"/sys/class/net/wlan{node}/phy80211/name").read_text().strip()
            (DEBUG / "ieee80211" / phy / "hwsim/group").write_text(str(group))
            await run("iw", "phy", phy, "set", "netns", mesh.node(node).pid)
            await sh(mesh, node, f"ip link set wlan{node} name mesh-wifi; {JOIN[mode]}")
        await has_neighbours(mesh, "1", "mesh-wifi", "mesh-wifi")
        await has_neighbours(mesh, "0", "mesh-wifi")
        await carries_traffic(mesh)
        assert await counter(mesh, "1", "kernel_forwarded")

        async def knows_rates():
            links = await mesh.ask("1", "neighbours")
            return all(link["rate_source"] == "radio" and link["rate_bps"] > 1e5 for link in links)

        await eventually(knows_rates)


async def test_a_mesh_over_wireguard(up, tmp_path):
    mesh = await unlinked(up)
    public = {}
    for node in "012":
        (tmp_path / node).write_text((await run("wg", "genkey")).stdout)
        public[node] = (await run("wg", "pubkey", input=(tmp_path / node).read_text())).stdout
    # A tunnel's socket stays in the namespace where it was made, so all meet on node 1's loopback.
    for node, peer in "01", "10", "12", "21":
        name = f"mesh-wg{node}{peer}"
        await sh(
            mesh,
            "1",
            f"""ip link add {name} type wireguard
            wg set {name} listen-port 500{node}{peer} private-key {tmp_path / node} \
                peer {public[peer].strip()} endpoint 127.0.0.1:500{peer}{node} \
                allowed-ips fe80::/64,ff02::/16
            ip link set {name} netns {mesh.node(node).pid}""",
        )
        await sh(mesh, node, f"ip address add fe80::1{node}/64 dev {name}; ip link set {name} up")
    await has_neighbours(mesh, "1", "mesh-wg10", "mesh-wg12")
    await carries_traffic(mesh)
