"""Plain IP on a mesh link is not taken for the mesh's own, and the link's other uses go on."""

import socket

import pytest

from tests.integration.hosts import BARE, PORT, doctor_is_content, family_of, logs, sh
from tests.integration.mesh import GENROUTD, eventually
from tests.integration.test_gateways import options, put_behind, routes_become
from tests.integration.test_private import drain

IP_TRANSPARENT = 19


class Inbox:
    """Datagrams for any address of a node. Each says who claims to have sent it, and to whom."""

    def __init__(self, mesh, node):
        self._socket, self._seen = mesh.socket(node, socket.AF_INET6, socket.SOCK_DGRAM), set()
        self._socket.bind(("::", PORT))

    def read(self):
        self._seen |= {tuple(datagram.decode().split()) for datagram in drain(self._socket)}
        return self._seen


def send(mesh, node, source, target):
    with mesh.socket(node, family_of(target), socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_IP, IP_TRANSPARENT, 1)
        sock.bind((source, 0))
        sock.sendto(f"{source} {target}".encode(), (target, PORT))


async def arrives(mesh, node, source, target, inbox):
    await eventually(lambda: send(mesh, node, source, target) or (source, target) in inbox.read())


def gateway(number, *more):
    lans = f"--announce=10.{number}.0.0/24", f"--announce=fd00:{number}::/64"
    return options(*lans, *more)


async def test_a_stranger_on_a_mesh_link_gets_only_what_any_host_would_give(up, kernel_path):
    anycast = "--anycast=fd00:53::53", "--anycast=192.0.2.53"
    nodes = {
        "a": gateway(1, "--ipv4=10.44.0.1/16", *anycast),
        "b": gateway(2, "--ipv4=10.44.0.2/16"),
    }
    mesh = await up(
        [("stranger", "a"), ("lan", "a"), ("a", "b"), ("b", "far")],
        nodes=nodes | dict.fromkeys(("stranger", "lan", "far"), BARE),
        private=kernel_path,
    )
    for node, host, number in ("a", "lan", 1), ("b", "far", 2), ("a", "stranger", 9):
        await put_behind(mesh, node, host, number)
    if not kernel_path:
        await mesh.stop("a")
        await mesh.start("a", program=["setpriv", "--bounding-set=-all,+net_admin", *GENROUTD])
    await routes_become(mesh, "a", "10.2.0.0/24", "fd00:2::/64")
    inboxes = {node: Inbox(mesh, node) for node in ("a", "b", "lan", "far")}
    await mesh.run("a", "nft", "flush ruleset")
    await logs(mesh, "a", "nftables: our table was changed or removed; restored")
    await eventually(lambda: sh(mesh, "a", "nft list tables"))

    for net, a, b, service in (
        ("10.{}.0.{}".format, "10.44.0.1", "10.44.0.2", "192.0.2.53"),
        ("fd00:{}::{}".format, mesh.ip("a"), mesh.ip("b"), "fd00:53::53"),
    ):
        stranger, link, lan, far = net(9, 2), net(9, 1), net(1, 2), net(2, 2)
        from_lan = {"a": (a, service), "b": (b,), "far": (far,)}
        for node, target in ("a", link), ("lan", lan):
            await arrives(mesh, "stranger", stranger, target, inboxes[node])
        await arrives(mesh, "far", far, lan, inboxes["lan"])
        for node, targets in from_lan.items():
            for target in targets:
                await arrives(mesh, "lan", lan, target, inboxes[node])
        for inbox in inboxes.values():
            inbox.read().clear()

        for source in stranger, b, far, net(1, 7), a:
            for target in a, service, b, far, *((link, lan) if source != stranger else ()):
                send(mesh, "stranger", source, target)
        # These follow on the same ways, so whatever got in has arrived before them.
        await arrives(mesh, "stranger", stranger, lan, inboxes["lan"])
        await arrives(mesh, "lan", net(1, 3), far, inboxes["far"])
        arrived = set().union(*(inbox.read() for inbox in inboxes.values()))
        assert {pair for pair in arrived if pair[0] != lan} == {(stranger, lan), (net(1, 3), far)}
    await doctor_is_content(mesh, "a")


@pytest.mark.parametrize("private", [True, False], ids=["a second gateway", "a node on the LAN"])
async def test_a_members_packet_may_come_by_another_gateway_of_the_lan(up, private):
    nodes = {"near": gateway(1), "second": gateway(1) if private else options()}
    mesh = await up(
        [("client", "near"), ("near", "lan"), ("lan", "second"), ("near", "second")],
        nodes=nodes | {"lan": BARE},
        private=private,
    )
    await sh(mesh, "lan", "ip link add switch up type bridge")
    for last, node in enumerate(("near", "second"), 1):
        await sh(mesh, "lan", f"ip link set {mesh.interface('lan', node)} master switch")
        link = mesh.interface(node, "lan")
        await sh(mesh, node, f"ip address add fd00:1::{last}/64 dev {link} nodad")
        await sh(mesh, node, "echo 1 >/proc/sys/net/ipv6/conf/all/forwarding")
    await mesh.reaches("client", "fd00:1::2")
    trace = await mesh.json("client", "genroutd", "trace", "fd00:1::2", "--json")
    assert trace["hops"][-1] == mesh.ip("near")


async def test_a_stranger_on_the_way_to_peers_does_not_reach_the_hubs_mesh_address(up):
    nodes = {"hub": options("--accept-peers", "--ipv4=10.44.0.1/16"), "isp": BARE}
    mesh = await up([("hub", "isp")], nodes=nodes, private=True, wait=False)
    link = mesh.interface("hub", "isp")
    await put_behind(mesh, "isp", "hub", 9)
    await sh(mesh, "hub", f"ip l set {link} down; ip l set {link} name wan; ip l set wan up")
    await sh(mesh, "hub", "ip route add default via 10.9.0.1")
    await sh(mesh, "isp", "ip route add 10.44.0.0/16 via 10.9.0.2")
    await eventually(lambda: sh(mesh, "hub", "nft list set inet genroutd exposed | grep wan ||:"))
    inbox = Inbox(mesh, "hub")
    await mesh.reaches("isp", "10.9.0.2")
    send(mesh, "isp", "10.9.0.1", "10.44.0.1")
    send(mesh, "isp", "10.44.0.2", "10.9.0.2")
    await arrives(mesh, "isp", "10.9.0.1", "10.9.0.2", inbox)
    assert inbox.read() == {("10.9.0.1", "10.9.0.2")}
