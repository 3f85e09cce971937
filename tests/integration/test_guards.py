"""A private mesh fails closed: what is meant for it never leaves by another route."""

import asyncio
import errno
import socket

import dns.message

from genroutd.lab import NodeOptions
from tests.integration.hosts import (
    BARE,
    PORT,
    configured,
    doctor_blames,
    doctor_says,
    family_of,
    sh,
)
from tests.integration.mesh import ALL_PROTOCOLS, GENROUTD, eventually
from tests.integration.test_gateways import becomes, client, options, put_behind, routes_become
from tests.integration.test_private import drain

LANS, SERVERS = ("10.1.0.0/24", "fd00:1::/64"), ("10.1.0.2", "fd00:1::2")
SECRET = b"for-the-mesh"
MARKED = "-i.005", f"-p{SECRET.hex()}"  # Flags of ping.


async def give_uplink(mesh, node, metric=600):
    """The node's own default routes lead to `isp`. Return a capture of that link."""
    await put_behind(mesh, "isp", node, 9)
    for gateway in "10.9.0.1", "fd00:9::1":
        await sh(mesh, node, f"ip route del default via {gateway}")
        await sh(mesh, node, f"ip route add default via {gateway} metric {metric}")
        await mesh.reaches(node, gateway)
    return mesh.capture("isp", node)


def is_refused(mesh, node, address):
    with mesh.socket(node, family_of(address), socket.SOCK_DGRAM) as sock:
        try:
            sock.sendto(SECRET, (address, PORT))
        except OSError as error:
            return error.errno == errno.EHOSTUNREACH
    return False


async def are_refused(mesh, node, *addresses):
    await eventually(lambda: all(is_refused(mesh, node, address) for address in addresses))


def leaks(capture):
    return [frame for frame in drain(capture) if SECRET in frame]


async def unguard(mesh, node, *prefixes):
    flags = "--state-dir", mesh.node(node).state_dir, "--json"
    return (await mesh.json(node, "genroutd", "unguard", *prefixes, *flags))["lifted"]


async def test_nothing_for_a_node_or_a_taken_prefix_leaves_by_the_default_route(up):
    gateway = options("--ipv4=10.44.0.2/16", *(f"--announce={prefix}" for prefix in LANS))
    nodes = {"a": options("--ipv4=10.44.0.1/16", "--anycast=192.0.2.53"), "gateway": gateway}
    mesh = await up(
        [("isp", "a"), ("a", "gateway"), ("gateway", "lan"), ("a", "guest")],
        nodes=nodes | dict.fromkeys(("isp", "lan", "guest"), BARE),
        private=True,
    )
    await put_behind(mesh, "gateway", "lan", 1)
    await put_behind(mesh, "a", "guest", 2)
    uplink = await give_uplink(mesh, "a")
    for server in SERVERS:
        await mesh.reaches("a", server)
    members = mesh.ip("gateway"), "10.44.0.2", "ff05::1234", "192.0.2.53"
    async with mesh.pinging("a", SERVERS[0], flags=MARKED) as running:
        await mesh.stop("gateway")
        await are_refused(mesh, "a", *SERVERS)
        await doctor_blames(mesh, "a", LANS[1], "guard", "unguard", about=[SERVERS[1]])
        assert {"prefix": LANS[0], "at_work": True} in (await mesh.ask("a", "status"))["guards"]
        for server in SERVERS:
            answer = await mesh.run("guest", "ping", "-c1", *MARKED, server, check=False)
            assert "unreachable" in answer.stdout.lower()
        for end in mesh.kill, mesh.stop:
            await end("a")
            await are_refused(mesh, "a", *SERVERS, *members)
            await doctor_blames(mesh, "a", "no daemon runs", "10.44.0.0/16", about=["10.44.0.2"])
            await mesh.start("a")
        await mesh.start("gateway")
        await running.answered(5)
    assert not leaks(uplink)

    # As after a reboot, and then as when a network manager clears the routes that it does not know.
    flush = "ip route flush proto 104; ip -6 route flush proto 104"
    await mesh.stop("gateway")
    await mesh.stop("a")
    await sh(mesh, "a", flush)
    await mesh.start("a")
    assert all(is_refused(mesh, "a", server) for server in SERVERS)
    await sh(mesh, "a", flush)
    await are_refused(mesh, "a", *SERVERS)

    await sh(mesh, "a", f"ip route add {LANS[0]} via 10.9.0.1 metric 9000")
    assert not is_refused(mesh, "a", SERVERS[0])
    assert await unguard(mesh, "a", LANS[1]) == [LANS[1]]
    assert not is_refused(mesh, "a", SERVERS[1])
    await mesh.stop("a")
    assert LANS[0] in await unguard(mesh, "a")
    left = "(ip route show table all proto 104; nft list tables) | grep -e 4294 -e genroutd ||:"
    assert not await sh(mesh, "a", left)
    await mesh.start("a")
    assert LANS[0] not in [row["prefix"] for row in (await mesh.ask("a", "status"))["guards"]]


async def test_a_guard_follows_the_config_and_gives_way_to_the_hosts_own_network(up, tmp_path):
    config, half = tmp_path / "a.toml", "10.9.0.0/25"
    nodes = {
        "a": configured(config),
        "gateway": options(f"--announce={half}", f"--announce={LANS[1]}"),
        "wide": options("--announce=fd00::/16"),
        "isp": BARE,
    }
    mesh = await up([("isp", "a"), ("a", "gateway"), ("a", "wide")], nodes=nodes, private=True)
    await routes_become(mesh, "a", half, LANS[1], "fd00::/16")
    wide = mesh.socket("wide", socket.AF_PACKET, socket.SOCK_RAW, 0)
    wide.bind(("gen0", ALL_PROTOCOLS))
    pings = await mesh.spawn("a", "ping", "-qc3000", *MARKED, SERVERS[1])
    await mesh.kill("gateway")
    await mesh.set_link("a", "gateway", state="down")
    await are_refused(mesh, "a", SERVERS[1], "10.9.0.1")
    pings.kill()
    assert not leaks(wide)

    link = mesh.interface("a", "isp")
    await sh(mesh, "a", f"ip address add 10.9.0.200/24 dev {link}")
    await eventually(lambda: not is_refused(mesh, "a", "10.9.0.1"))
    await sh(mesh, "a", f"ip address del 10.9.0.200/24 dev {link}")
    await are_refused(mesh, "a", "10.9.0.1")

    config.write_text(f'route_table = 7\ndeny_prefixes = ["{half}"]')
    await mesh.ask("a", "reload")
    assert not is_refused(mesh, "a", "10.9.0.1")
    assert f"unreachable {LANS[1]}" in await sh(mesh, "a", "ip -6 route show table 7")
    assert LANS[1] not in await sh(mesh, "a", "ip -6 route")


def serve_name(mesh, node, address, answer):
    """Start a DNS server that has one IPv4 address for every name."""
    server = mesh.socket(node, socket.AF_INET, socket.SOCK_DGRAM)
    server.bind((address, 53))

    def respond():
        query, asker = server.recvfrom(999)
        response = dns.message.make_response(dns.message.from_wire(query))
        if (question := response.question[0]).rdtype == dns.rdatatype.A:
            response.answer.append(dns.rrset.from_text(question.name, 1, "IN", "A", answer))
        server.sendto(response.to_wire(), asker)

    asyncio.get_running_loop().add_reader(server, respond)
    return server


async def test_a_default_route_is_guarded_until_a_clean_stop_and_the_hub_stays_in_reach(
    up, serve, tmp_path
):
    server, hub, resolver = "198.51.100.1", "10.8.0.2", "10.8.0.1"
    laptop = "--set=accept_default=true", "--set=route_metric=50", "--ipv4=10.44.0.1/16"
    nodes = {
        "laptop": NodeOptions(("--peer=hub.example", *laptop), start=False),
        "hub": options("--accept-peers", "--announce=0.0.0.0/0", "--ipv4=10.44.0.2/16"),
        "isp": BARE,
    }
    mesh = await up([("laptop", "isp"), ("isp", "hub")], nodes=nodes, private=True, wait=False)
    await put_behind(mesh, "isp", "hub", 8)
    await sh(mesh, "hub", f"ip address add {server} dev lo")
    serve(mesh, "hub", server)
    names = serve_name(mesh, "isp", resolver, hub)
    (tmp_path / "resolv.conf").write_text(f"nameserver {resolver}\n")
    (tmp_path / "nsswitch.conf").write_text("hosts: dns\n")
    script = (
        f'for f in resolv nsswitch; do mount -B {tmp_path}/$f.conf /etc/$f.conf; done; exec "$@"'
    )
    with_resolver = ["unshare", "--mount", "sh", "-ec", script, "-", *GENROUTD]
    uplink = await give_uplink(mesh, "laptop")
    await sh(mesh, "laptop", f"ip route add {hub} via 10.9.0.1")
    await mesh.start("laptop", program=with_resolver)
    await routes_become(mesh, "laptop", "0.0.0.0/0")

    await mesh.stop("hub")
    await are_refused(mesh, "laptop", server)
    await doctor_says(mesh, "laptop", "genroutd unguard 0.0.0.0/0")
    await sh(mesh, "laptop", f"ip route del {hub} via 10.9.0.1")  # As when it changes networks.
    await mesh.kill("laptop")
    assert is_refused(mesh, "laptop", server)
    await mesh.start("laptop", program=with_resolver)
    assert is_refused(mesh, "laptop", server)
    await mesh.start("hub")
    await routes_become(mesh, "laptop", "0.0.0.0/0")
    await becomes(client(mesh, "laptop", server), "hub")
    assert "gen0" in await sh(mesh, "laptop", f"ip route get {resolver}")
    assert not leaks(uplink)
    asyncio.get_running_loop().remove_reader(names)

    await mesh.stop("laptop")
    assert not is_refused(mesh, "laptop", server)
    assert hub not in await sh(mesh, "laptop", "ip route")
    assert leaks(uplink)
