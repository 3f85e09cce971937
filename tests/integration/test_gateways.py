"""Gateways and anycast, through ordinary sockets on hosts that run no daemon."""

import asyncio
import socket

import pytest

from genroutd.lab import NodeOptions
from tests.integration.hosts import PORT, doctor_says, family_of
from tests.integration.mesh import SCHEMES, eventually

HOST = NodeOptions(start=False)


def options(*arguments):
    return NodeOptions(arguments=arguments)


async def shell(mesh, node, *lines):
    await mesh.run(node, "sh", "-ec", "\n".join(lines))


async def put_behind(mesh, gateway, host, number):
    """Make fd00:N::/64 and 10.N.0.0/24 a network between a gateway (1) and a host (2)."""
    for node, other, last in ((gateway, host, 1), (host, gateway, 2)):
        device = mesh.interface(node, other)
        await shell(
            mesh,
            node,
            f"ip address add fd00:{number}::{last}/64 dev {device} nodad",
            f"ip address add 10.{number}.0.{last}/24 dev {device}",
        )
    await shell(
        mesh,
        gateway,
        "echo 1 > /proc/sys/net/ipv6/conf/all/forwarding",
        "echo 1 > /proc/sys/net/ipv4/ip_forward",
    )
    await shell(
        mesh,
        host,
        f"ip route add default via fd00:{number}::1",
        f"ip route add default via 10.{number}.0.1",
    )


async def routes(mesh, node):
    """Return the prefixes that a node's main table sends into gen0, less the mesh's own."""
    found = set()
    for family, default in (("-4", "0.0.0.0/0"), ("-6", "::/0")):
        for route in await mesh.json(node, "ip", "-j", family, "route", "show", "dev", "gen0"):
            if route["protocol"] != "kernel":
                found.add(default if route["dst"] == "default" else route["dst"])
    return found


async def routes_become(mesh, node, *prefixes):
    async def as_wanted():
        return await routes(mesh, node) == set(prefixes)

    await eventually(as_wanted)


def client(mesh, node, address):
    """Return a function that asks, in one flow, who serves `address`."""
    flow = mesh.socket(node, family_of(address), socket.SOCK_DGRAM)
    flow.setblocking(False)

    async def ask(patience=10):
        flow.sendto(b"?", (address, PORT))
        try:
            async with asyncio.timeout(patience):
                return (await asyncio.get_running_loop().sock_recv(flow, 99)).decode()
        except TimeoutError:
            return None

    return ask


async def becomes(ask, name):
    async def answers():
        return await ask(0.05) == name

    await eventually(answers)


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_hosts_behind_nodes_reach_each_other(up, scheme):
    mesh = await up(
        [("west", "a"), ("a", "b"), ("b", "c"), ("c", "east")],
        scheme=scheme,
        nodes={
            "west": HOST,
            "east": HOST,
            "a": options("--announce", "fd00:1::/64", "--announce", "10.1.0.0/24"),
            "c": options("--announce", "fd00:2::/64", "--announce", "10.2.0.0/24"),
        },
    )
    assert "sysctl net.ipv6.conf.all.forwarding=1" in mesh.log("a")
    await put_behind(mesh, "a", "west", 1)
    await put_behind(mesh, "c", "east", 2)
    await routes_become(mesh, "a", "fd00:2::/64", "10.2.0.0/24")
    await routes_become(mesh, "c", "fd00:1::/64", "10.1.0.0/24")
    assert await mesh.ping("b", "fd00:2::2", "-W10")

    loop, sent = asyncio.get_running_loop(), bytes(range(256)) * 16384
    for address in ("fd00:2::2", "10.2.0.2"):
        kind = (family_of(address), socket.SOCK_STREAM)
        listener, writer = mesh.socket("east", *kind), mesh.socket("west", *kind)
        listener.bind((address, PORT))
        listener.listen()
        listener.setblocking(False)
        writer.setblocking(False)
        async with asyncio.timeout(20):
            await loop.sock_connect(writer, (address, PORT))
            sending = asyncio.ensure_future(loop.sock_sendall(writer, sent))
            reader, _ = await loop.sock_accept(listener)
            with reader:
                received = bytearray()
                while len(received) < len(sent):
                    received += await loop.sock_recv(reader, 1 << 20)
            await sending
        assert received == sent


async def test_longest_prefix_then_nearest_and_what_a_node_takes(up, serve):
    everything = ("--announce", "::/0", "--announce", "0.0.0.0/0")
    mesh = await up(
        "line:5",
        nodes={
            "0": options("--set", "accept_default=true", "--announce", "10.0.0.1"),
            "1": options(*everything),
            "2": options("--set", 'deny_prefixes=["10.0.0.0/8"]'),
            "3": options(*everything),
            "4": options("--announce", "2001:db8:4::/48", "--announce", "192.0.2.4/30"),
        },
    )
    await shell(mesh, "0", "ip address add 10.0.0.1 dev lo")
    addresses = ("2001:db8:4::1", "2001:db8:9::1", "192.0.2.5", "192.0.2.99")
    for node in "134":
        for address in addresses:
            await shell(mesh, node, f"ip address add {address} dev lo nodad")
            serve(mesh, node, address)

    specific = ("2001:db8:4::/48", "192.0.2.4/30")
    await routes_become(mesh, "0", "::/0", "0.0.0.0/0", *specific)
    await routes_become(mesh, "2", *specific)
    await routes_become(mesh, "4", "10.0.0.1")
    assert [await client(mesh, "0", address)() for address in addresses] == ["4", "1", "4", "1"]
    prefixes = (await mesh.ask("2", "status"))["prefixes"]
    assert {"prefix": "::/0", "state": "filtered", "holders": 2} in prefixes

    await mesh.stop("4")
    await routes_become(mesh, "0", "::/0", "0.0.0.0/0")
    assert await client(mesh, "0", addresses[0])() == "1"


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_anycast_keeps_a_flow_and_moves_it_when_the_holder_dies(up, serve, scheme):
    address = "fd00:53::53"
    holder = options("--anycast", address, "--anycast", "192.0.2.53")
    mesh = await up(
        [("client", "hub"), ("hub", "near"), ("hub", "between"), ("between", "far")],
        scheme=scheme,
        nodes={"near": holder, "far": holder, "client": options("--anycast", "10.0.0.1")},
    )
    await shell(mesh, "client", "ip address add 10.0.0.1 dev lo")
    await routes_become(mesh, "client", address, "192.0.2.53")
    for node in ("near", "far"):
        serve(mesh, node, address)
        serve(mesh, node, "192.0.2.53")
    assert await client(mesh, "client", "192.0.2.53")() == "near"
    way = await mesh.json("near", "ip", "-j", "route", "get", "10.0.0.1")
    assert way[0].get("prefsrc") != "192.0.2.53"

    flow = client(mesh, "client", address)
    assert {await flow() for _ in range(100)} == {"near"}
    await mesh.kill("near")
    await becomes(flow, "far")  # How soon is checked in tests/sim/test_failover.py.

    async def keep_asking():
        while True:
            answers.add(await flow())
            await asyncio.sleep(0.005)

    # A new flow, since the first one's packets for the dead node may yet reach it.
    answers, flow = set(), client(mesh, "client", address)
    assert {await flow() for _ in range(100)} == {"far"}
    asking = asyncio.create_task(keep_asking())
    await mesh.start("near")
    await becomes(lambda patience: client(mesh, "client", address)(patience), "near")
    asking.cancel()
    assert answers <= {"far"}
    assert await flow() == "far"


async def test_the_hosts_own_routes_and_its_peers_are_left_alone(up, tmp_path):
    config = tmp_path / "b.toml"
    config.write_text('version = 1\npeers = ["10.2.0.2"]\n')
    mesh = await up(
        [("a", "b"), ("b", "uplink")], nodes={"uplink": HOST, "b": options("--config", config)}
    )
    await shell(
        mesh,
        "b",
        f"ip address add 10.2.0.1/24 dev {mesh.interface('b', 'uplink')}",
        "ip route add 10.3.0.0/24 via 10.2.0.2",
        "ip route add 10.4.0.0/24 via 10.2.0.2 metric 3003",
    )
    announced = ("10.3.0.0/24", "10.2.0.0/25", "10.2.0.0/16", "10.4.0.0/24")
    await mesh.join("gateway", ["a"], options(*(f"--announce={prefix}" for prefix in announced)))
    await routes_become(mesh, "b", "10.3.0.0/24", "10.2.0.0/16")
    for address in ("10.2.0.2", "10.3.0.7", "10.4.0.7"):
        assert (await mesh.json("b", "ip", "-j", "route", "get", address))[0]["dev"] != "gen0"
    prefixes = (await mesh.ask("b", "status"))["prefixes"]
    assert {row["prefix"]: row["state"] for row in prefixes}["10.2.0.0/25"] == "withheld"

    config.write_text('version = 1\naccept_prefixes = ["10.2.0.0/16", "10.2.0.0/25"]\n')
    await mesh.ask("b", "reload")
    await routes_become(mesh, "b", "10.2.0.0/25", "10.2.0.0/16")
    assert "via 10.2.0.2" in (await mesh.run("b", "ip", "route", "show", "10.3.0.0/24")).stdout


@pytest.mark.parametrize("first", ["host", "mesh"])
async def test_the_hosts_own_network_wins_at_any_metric(up, serve, first):
    prefixes, addresses = ("10.2.0.0/24", "fd00:2::/64"), ("10.2.0.2", "fd00:2::2")
    mesh = await up([("a", "b"), ("b", "lan")], nodes={"lan": HOST})
    near, far = mesh.interface("b", "lan"), mesh.interface("lan", "b")
    await shell(
        mesh, "lan", f"ip a add 10.2.0.2/24 dev {far}", f"ip a add fd00:2::2/64 dev {far} nodad"
    )
    for address in addresses:
        serve(mesh, "lan", address)
    if first == "mesh":
        await mesh.join("gateway", ["a"], options(*(f"--announce={p}" for p in prefixes)))
        await routes_become(mesh, "b", *prefixes)
    # As dhcpcd sets up Wi-Fi.
    for address, prefix in zip(("10.2.0.1/24", "fd00:2::1/64"), prefixes, strict=True):
        await shell(
            mesh,
            "b",
            f"ip address add {address} dev {near} nodad noprefixroute",
            f"ip route add {prefix} dev {near} proto dhcp metric 3003",
        )
    if first == "host":
        await mesh.join("gateway", ["a"], options(*(f"--announce={p}" for p in prefixes)))
    await doctor_says(mesh, "b", "this host's own network fd00:2::/64")
    await routes_become(mesh, "b")
    for address in addresses:
        await becomes(client(mesh, "b", address), "lan")

    await shell(mesh, "b", f"ip link set {near} down")
    await routes_become(mesh, "b", *prefixes)
