"""A host with a full BGP table behaves as one with a few routes does.

GENROUTD_TEST_ROUTES=1000000 with `pytest -s` gives its time and memory with a real one's size.
"""

import ipaddress
import os
import re
from pathlib import Path

from tests.integration.hosts import BARE, configured, doctor_blames, doctor_says, sh
from tests.integration.mesh import timed
from tests.integration.test_gateways import options, put_behind, routes_become

ROUTES = int(os.environ.get("GENROUTD_TEST_ROUTES", 55_000))


def batch(verb, count):
    """A fifth are IPv6. All come before the routes that matter, in the kernel's lists."""
    for number in range(count):
        if number % 5:
            prefix, gateway = f"{ipaddress.ip_address((11 << 24) + (number << 8))}/24", "10.9.0.2"
        else:
            prefix, gateway = f"2001:{number >> 16:x}:{number & 0xFFFF:x}::/48", "fd00:9::2"
        yield f"route {verb} {prefix} via {gateway} proto bgp\n"


async def peak_memory_mb(mesh, node):
    status = Path(f"/proc/{(await mesh.ask(node, 'status'))['pid']}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) // 1024


async def test_the_routes_that_matter_are_followed_among_all_the_others(up, tmp_path):
    config = tmp_path / "border.toml"
    text = 'announce = ["fd00:1::/64"]\nredistribute = ["proto static within 198.18.0.0/15"]\n'
    mesh = await up(
        [("a", "border"), ("border", "lan"), ("border", "isp")],
        nodes={"border": configured(config, text), "lan": BARE, "isp": BARE},
    )
    await put_behind(mesh, "border", "lan", 1)
    await put_behind(mesh, "border", "isp", 9)
    lan, before = mesh.interface("border", "lan"), await peak_memory_mb(mesh, "border")
    await mesh.run("border", "ip", "-batch", "-", input="".join(batch("add", ROUTES)), timeout=300)
    await sh(mesh, "border", f"ip address add 192.168.1.1/24 dev {lan} noprefixroute")
    await sh(mesh, "border", f"ip route add 192.168.1.0/24 dev {lan} proto dhcp metric 3003")
    await sh(mesh, "border", "ip route add 203.0.113.0/24 via 10.9.0.2 metric 3003")
    await sh(mesh, "border", "ip route add blackhole 198.18.0.0/16 proto static")
    await routes_become(mesh, "a", "fd00:1::/64", "198.18.0.0/16")

    (tmp_path / "churn").write_text("".join([*batch("del", 300), *batch("add", 300)]))
    churn = f"for i in $(seq 999); do ip -batch {tmp_path}/churn; sleep .2; done"
    await mesh.spawn("border", "sh", "-c", churn)
    offered = "192.168.1.0/24", "203.0.113.0/24", "192.0.2.0/24"
    await mesh.join("b", ["a"], options(*(f"--announce={prefix}" for prefix in offered)))
    await routes_become(mesh, "border", "192.0.2.0/24")
    await doctor_says(mesh, "border", "this host's own network 192.168.1.0/24")
    await doctor_says(mesh, "border", "this host has its own route to it")

    async with mesh.pinging("a", "border") as pings:
        await sh(mesh, "border", f"ip link set {lan} down; ip route del 198.18.0.0/16")
        with timed(f"a withdrawal among {ROUTES} routes"):
            await doctor_blames(mesh, "border", "fd00:1::/64", "withdrawn")
        await routes_become(mesh, "a", *offered)
        await routes_become(mesh, "border", "192.0.2.0/24", "192.168.1.0/24")
        config.write_text('redistribute = ["proto bgp"]\n')
        await mesh.ask("border", "reload")
        await doctor_blames(mesh, "border", "past the limit")
    assert not pings.lost
    print(f"memory grew by {await peak_memory_mb(mesh, 'border') - before} MB")
