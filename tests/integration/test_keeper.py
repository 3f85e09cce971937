"""Other programs change gen0, its routes and the qdiscs, and have filters of their own."""

import signal

import pytest

from tests.integration.hosts import (
    counter,
    doctor_blames,
    doctor_is_content,
    logs,
    sh,
)
from tests.integration.mesh import eventually, timed
from tests.integration.test_datapath import filters_on
from tests.integration.test_gateways import options, routes_become

SERVICE, ANYCAST = "2001:db8::1", "fd00:53::53"
DAMAGE = {
    f"ip -6 route del {SERVICE}": f"the route to {SERVICE}/128 was gone",
    "ip -6 route flush dev gen0": "the route to fd67:656e:726f:7574::/64 was gone",
    "ip address flush dev gen0": f"its address {ANYCAST} was gone",
    "ip link set gen0 down": "it was down",
    "ip link set gen0 mtu 1000": "its MTU was 1000",
    "ip link set gen0 down; ip link set gen0 name other": "it was renamed",
    "echo 1 >/proc/sys/net/ipv6/conf/gen0/disable_ipv6": "IPv6 was turned off on it",
    "ip link del gen0": "it was deleted",
}


async def routes_of_gen0(mesh):
    """Each address shows as a local route, which hides the kernel's other route to it."""
    shown = await mesh.run("0", "ip", "-6", "route", "show", "table", "all", check=False)
    lines = shown.stdout.splitlines()
    return {line for line in lines if "dev gen0" in line and not line.startswith(f"{ANYCAST} ")}


@pytest.mark.parametrize("half", [0, 1])
async def test_whatever_is_done_to_gen0_is_put_right_and_logged(up, half):
    nodes = {"0": options("--anycast", ANYCAST), "1": options("--anycast", SERVICE)}
    mesh = await up("line:2", nodes=nodes)
    await routes_become(mesh, "0", SERVICE)
    before = await routes_of_gen0(mesh)

    async def restored():
        return await routes_of_gen0(mesh) == before

    for command, report in list(DAMAGE.items())[half::2]:
        await sh(mesh, "0", command)
        with timed(f"restored after `{command}`"):
            await logs(mesh, "0", report)
            await eventually(restored)
        await mesh.reaches("0", SERVICE)
        await mesh.reaches("1", ANYCAST)
    await doctor_is_content(mesh, "0", SERVICE)


async def test_a_program_that_keeps_undoing_our_work_gets_no_busy_fight_and_is_named(up):
    mesh = await up("line:2")
    fighter = await mesh.spawn("0", "sh", "-c", "while sleep .02; do ip a flush dev gen0; done")
    await doctor_blames(mesh, "0", "another program keeps undoing", "leave it alone")
    fighter.kill()
    status = await mesh.ask("0", "status")
    assert status["counters"]["host_mends"] < 3 * status["uptime_s"]
    await mesh.reaches("1", "0")


async def test_doctor_says_when_gen0_cannot_be_restored(up):
    mesh = await up("line:2")
    mesh.signal("0", signal.SIGSTOP)
    await sh(mesh, "0", "ip link del gen0; ip link add gen0 type bridge")
    mesh.signal("0", signal.SIGCONT)
    await doctor_blames(mesh, "0", "gen0 cannot be restored", "is its name taken")
    await sh(mesh, "0", "ip link del gen0")
    await mesh.reaches("1", "0")


async def test_a_removed_link_local_address_is_not_blamed_on_disable_ipv6(up):
    mesh = await up("line:2")
    await sh(mesh, "0", "ip -6 address flush dev mesh1")
    await doctor_blames(mesh, "0", "another program has removed it", "ipv6.method link-local")
    await sh(mesh, "0", "echo 1 >/proc/sys/net/ipv6/conf/mesh1/disable_ipv6")
    await doctor_blames(mesh, "0", "disable_ipv6=0")


@pytest.mark.parametrize("order", ["shaper first", "daemon first"])
async def test_a_shaper_on_the_ingress_sees_all_traffic_and_outlasts_the_daemon(up, order):
    mesh = await up("line:3")
    await mesh.stop("1")
    assert "clsact" not in await sh(mesh, "1", "tc qdisc show")
    if order == "shaper first":
        await sh(mesh, "1", "tc qdisc add dev mesh0 handle ffff: ingress")
    else:
        await mesh.start("1")
    # As SQM does, at tc's default preference.
    redirect = "protocol all u32 match u32 0 0 action mirred egress redirect dev ifb-test"
    await sh(mesh, "1", "ip link add ifb-test type ifb; ip link set ifb-test up")
    await sh(mesh, "1", f"tc filter add dev mesh0 ingress {redirect}")
    if order == "shaper first":
        await mesh.start("1")
    async with mesh.pinging("0", "2", interval=0.002) as pings:
        await pings.answered(500)
    (shaper,) = await mesh.json("1", "ip", "-j", "-s", "link", "show", "ifb-test")
    assert shaper["stats64"]["tx"]["packets"] >= len(pings.numbers)
    assert await counter(mesh, "1", "kernel_forwarded")
    await doctor_is_content(mesh, "1")

    await mesh.stop("1")
    assert "mirred" in await sh(mesh, "1", "tc filter show dev mesh0 ingress")
    assert await filters_on(mesh, "1", "0") == 0
    assert "clsact" not in await sh(mesh, "1", "tc qdisc show dev mesh2")


async def test_our_filter_is_put_back_and_a_killed_daemons_qdisc_is_cleared_by_the_next(up):
    mesh = await up("line:3")
    for damage in ("tc qdisc del dev mesh0 clsact", "tc filter del dev mesh0 ingress"):
        await sh(mesh, "1", damage)
        with timed(f"restored after `{damage}`"):
            await eventually(lambda: filters_on(mesh, "1", "0"))
    await logs(mesh, "1", "mesh0: our tc filter was gone; restored")
    await mesh.kill("1")
    await mesh.start("1")
    await mesh.reaches("0", "2")
    await mesh.stop("1")
    await sh(mesh, "1", "tc qdisc add dev mesh2 handle ffff: ingress")
