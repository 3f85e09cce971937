"""A gateway announces only what it can reach."""

import socket

import pytest

from tests.integration.hosts import (
    BARE,
    doctor_blames,
    doctor_is_content,
    firewall,
    logs,
    sh,
)
from tests.integration.mesh import timed
from tests.integration.test_gateways import becomes, client, options, put_behind, routes_become

SERVER = "2001:db8::1"


async def two_uplinks(up, serve, *arguments):
    """Each uplink has the same server, which answers with the uplink's name."""
    links = [
        ("client", "near"),
        ("client", "mid"),
        ("mid", "far"),
        ("near", "isp1"),
        ("far", "isp2"),
    ]
    nodes = {
        "client": options("--set", "accept_default=true"),
        "near": options("--announce", "::/0", *arguments),
        "far": options("--announce", "::/0"),
    }
    mesh = await up(links, nodes=nodes | {"isp1": BARE, "isp2": BARE})
    listener = mesh.socket("isp1", socket.AF_INET6, socket.SOCK_STREAM)
    listener.bind(("::", 5201))
    listener.listen(1000)
    for number, gateway in enumerate(("near", "far"), 1):
        await put_behind(mesh, gateway, f"isp{number}", number)
        await sh(mesh, f"isp{number}", f"ip address add {SERVER} dev lo nodad")
        await sh(mesh, gateway, f"ip route add default via fd00:{number}::2")
        serve(mesh, f"isp{number}", SERVER)
    await new_flows_reach(mesh, "isp1")
    return mesh


async def new_flows_reach(mesh, name):
    await becomes(lambda _: client(mesh, "client", SERVER)(0.3), name)


@pytest.mark.parametrize("fault", ["route", "link", "carrier"])
async def test_a_default_route_is_withdrawn_with_the_uplink_and_returns_with_it(up, serve, fault):
    mesh = await two_uplinks(up, serve)
    await doctor_is_content(mesh, "client", SERVER)
    old_flow = client(mesh, "client", SERVER)
    await becomes(old_flow, "isp1")
    node, other, last = ("isp1", "near", 2) if fault == "carrier" else ("near", "isp1", 1)
    device, default = mesh.interface(node, other), f"ip route add default via fd00:1::{3 - last}"
    harm, mend = "ip -6 route del default", default
    if fault != "route":
        harm = f"ip link set {device} down"
        mend = f"ip l set {device} up; ip a add fd00:1::{last}/64 dev {device} nodad; {default}"

    await sh(mesh, node, harm)
    with timed(f"flows leave a gateway that lost its {fault}"):
        await new_flows_reach(mesh, "isp2")
        await becomes(old_flow, "isp2")
    await logs(mesh, "near", "::/0 is withdrawn")
    await doctor_blames(mesh, "near", "::/0", "withdrawn", "route")

    await sh(mesh, node, mend)
    await new_flows_reach(mesh, "isp1")
    await logs(mesh, "near", "::/0 is announced again")
    await doctor_is_content(mesh, "near")


@pytest.mark.parametrize("target", [SERVER, f"[{SERVER}]:5201"], ids=["ping", "tcp"])
async def test_an_uplink_that_is_up_but_dead_is_left(up, serve, target):
    mesh = await two_uplinks(up, serve, "--set", f'uplink_check=["{target}"]')
    await firewall(mesh, "isp1", "input", f"ip6 daddr {SERVER} drop")
    with timed("flows leave a dead uplink"):
        await new_flows_reach(mesh, "isp2")
    await doctor_blames(mesh, "near", "withdrawn", f"no answer from {target}")
    await mesh.run("isp1", "nft", "flush ruleset")
    await new_flows_reach(mesh, "isp1")


async def test_a_default_route_does_not_stand_in_for_a_lan_that_has_gone(up):
    lan = ("10.1.0.0/24", "fd00:1::/64")
    gateway = options(*(f"--announce={prefix}" for prefix in (*lan, "10.9.0.0/16")))
    mesh = await up(
        [("a", "b"), ("b", "lan"), ("b", "isp")], nodes={"b": gateway, "lan": BARE, "isp": BARE}
    )
    await put_behind(mesh, "b", "lan", 1)
    await put_behind(mesh, "b", "isp", 2)
    await sh(mesh, "b", "ip route add default via 10.2.0.2; ip route add default via fd00:2::2")
    await doctor_is_content(mesh, "b")
    await routes_become(mesh, "a", *lan, "10.9.0.0/16")
    await sh(mesh, "b", f"ip link set {mesh.interface('b', 'lan')} down")
    await routes_become(mesh, "a", "10.9.0.0/16")
    await doctor_blames(mesh, "b", "10.1.0.0/24", "withdrawn")


async def test_a_prefix_that_needs_no_route_is_announced(up):
    """As one that the gateway serves by address translation."""
    announce = ("--announce", "192.0.2.0/24")
    mesh = await up("line:2", nodes={"1": options(*announce)})
    await routes_become(mesh, "0", "192.0.2.0/24")
    await doctor_blames(mesh, "1", "no route to it", "withdraw = false")

    await mesh.join("sure", ["0"], options(*announce, "--set", "withdraw=false"))
    await logs(mesh, "1", "another gateway has it")
    await sh(mesh, "sure", "echo 1 >/proc/sys/net/ipv4/ip_forward")
    await doctor_is_content(mesh, "sure")
