"""Interfaces as real hosts have them: late, flapping, renamed, bridged, tunnelled and narrow."""

import asyncio
import contextlib
import fcntl
import os
import signal
import socket
import struct

import pytest

from tests.integration.hosts import BARE, configured, doctor_says, has_neighbours, plug, sh

TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


async def apart(up, **options):
    """Return two running nodes with no link between them."""
    mesh = await up("line:2", **options)
    await sh(mesh, "0", "ip link del mesh1")
    await has_neighbours(mesh, "0")
    return mesh


async def test_an_interface_is_used_each_time_that_it_comes_back(up):
    # With hellos this rare, only an event can explain a neighbour.
    mesh = await up("line:2", settings={"hello_interval": 600})
    for _ in range(2):
        await sh(mesh, "0", "ip link set mesh1 down")
        await doctor_says(mesh, "0", "it is down")
        await doctor_says(mesh, "1", "no carrier")
        await sh(mesh, "0", "ip link set mesh1 up")
        await sh(mesh, "0", "ip address replace fe80::a/64 dev mesh1 nodad")
        await mesh.reaches("0", "1")
    for _ in range(2):
        await sh(mesh, "0", "ip link del mesh1")
        await doctor_says(mesh, "0", "no such interface")
        await plug(mesh, "0", "mesh1", "1", "mesh0")
        await sh(mesh, "0", "ip link set mesh1 up")
        await sh(mesh, "1", "ip link set mesh0 up")
        await mesh.reaches("0", "1")


async def test_an_interface_is_used_when_its_address_comes_and_when_that_changes(up):
    mesh = await apart(up)
    await plug(mesh, "0", "mesh_late", "1", "mesh_late")
    await sh(mesh, "0", "ip link set mesh_late addrgenmode none; ip link set mesh_late up")
    await sh(mesh, "1", "ip link set mesh_late up")
    await doctor_says(mesh, "0", "no IPv6 link-local address")
    await doctor_says(mesh, "1", "no other node is heard")
    assert (await mesh.run("0", "genroutd", "doctor", check=False)).returncode == 1
    await sh(mesh, "0", "ip address add fe80::1/64 dev mesh_late")
    await mesh.reaches("0", "1")
    await sh(mesh, "0", "ip a add fe80::2/64 dev mesh_late; ip a del fe80::1/64 dev mesh_late")
    await mesh.reaches("1", "0")


async def test_a_change_is_seen_though_netlink_lost_its_event(up):
    mesh = await apart(up)
    mesh.signal("0", signal.SIGSTOP)
    noise = "".join(f"link set lo mtu {2000 + number}\n" for number in range(1000))
    await mesh.run("0", "ip", "-batch", "-", input=noise)
    await plug(mesh, "0", "mesh_new", "1", "mesh_new")
    for node in "01":
        await sh(mesh, node, "ip link set mesh_new up")
    mesh.signal("0", signal.SIGCONT)
    await mesh.reaches("0", "1")


async def test_a_renamed_interface_is_used_while_its_name_matches(up):
    mesh = await up("line:2")
    rename = "ip link set {0} down; ip link set {0} name {1}; ip link set {1} up"
    await sh(mesh, "0", rename.format("mesh1", "office"))
    await has_neighbours(mesh, "0")
    await sh(mesh, "0", rename.format("office", "mesh_new"))
    await sh(mesh, "0", "ip address replace fe80::a/64 dev mesh_new nodad")
    await has_neighbours(mesh, "0", "mesh_new")
    await mesh.reaches("1", "0")


async def test_neighbours_are_told_apart_when_every_interface_has_one_mac_address(up):
    mesh = await up("line:3")
    await sh(mesh, "1", "ip link del mesh0; ip link del mesh2")
    for leaf in "02":
        await plug(mesh, "1", f"mesh{leaf}", leaf, "mesh1", "address 02:00:00:00:00:01")
    for node, end in ("1", "mesh0"), ("1", "mesh2"), ("0", "mesh1"), ("2", "mesh1"):
        conf = f"/proc/sys/net/ipv6/conf/{end}"
        kernel_defaults = f"echo 1 >{conf}/accept_dad; echo 1 >{conf}/dad_transmits"
        await sh(mesh, node, f"{kernel_defaults}; echo 0 >{conf}/addr_gen_mode; ip l set {end} up")
    await has_neighbours(mesh, "1", "mesh0", "mesh2")
    await mesh.reaches("0", "2")
    assert await mesh.path("2", "0") == ["2", "1", "0"]


async def test_neighbours_with_one_link_local_address_are_told_apart_by_interface(up):
    mesh = await up("line:3")
    change = "ip -6 address flush dev {0}; ip address add {1}/64 dev {0} nodad\n"
    await sh(mesh, "1", change.format("mesh0", "fe80::1") + change.format("mesh2", "fe80::1"))
    for leaf in "02":
        await sh(mesh, leaf, change.format("mesh1", "fe80::2"))
    await mesh.reaches("0", "2")
    rows = await mesh.ask("1", "neighbours")
    assert {row["ip"] for row in rows if row["link_address"] == "fe80::2"} == {
        mesh.ip("0"),
        mesh.ip("2"),
    }


async def test_a_bridge_is_used_in_place_of_its_ports(up):
    mesh = await up("line:3")
    await sh(
        mesh,
        "1",
        "ip link add mesh_bridge type bridge; ip link set mesh0 master mesh_bridge;"
        "ip link set mesh2 master mesh_bridge; ip link set mesh_bridge up",
    )
    await has_neighbours(mesh, "1", "mesh_bridge", "mesh_bridge")
    await has_neighbours(mesh, "0", "mesh1", "mesh1")
    await doctor_says(mesh, "1", "it is a port of mesh_bridge")
    await mesh.reaches("0", "2")
    await mesh.reaches("1", "2")


async def test_a_point_to_point_tunnel_carries_the_mesh(up, kernel_path):
    """The test is the tunnel's program, as OpenVPN would be."""
    mesh = await apart(up)
    loop = asyncio.get_running_loop()

    def relay(source, sink):
        with contextlib.suppress(OSError):
            os.write(sink, os.read(source, 65536))

    with contextlib.ExitStack() as stack:
        ends = []
        for node in "01":
            with mesh.inside(node):
                ends.append(os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK))
            stack.callback(os.close, ends[-1])
            fcntl.ioctl(ends[-1], TUNSETIFF, struct.pack("16sH22x", b"mesh_t", TUN_WITHOUT_HEADER))
        for source, sink in ends, ends[::-1]:
            loop.add_reader(source, relay, source, sink)
            stack.callback(loop.remove_reader, source)
        for node, near, far in ("0", "fe80::a", "fe80::b"), ("1", "fe80::b", "fe80::a"):
            bare = "ip link set mesh_t addrgenmode none mtu 1420 multicast off"
            await sh(
                mesh, node, f"{bare}; ip l set mesh_t up; ip a add {near} peer {far} dev mesh_t"
            )
        await has_neighbours(mesh, "0", "mesh_t")
        await mesh.reaches("0", "1")
        await mesh.run("1", "ping", "-c1", "-w10", "-s1232", mesh.ip("0"))


@pytest.mark.parametrize(
    ("address", "length"), [("2001:db8:{}::{}", 64), ("10.0.{}.{}", 24)], ids=["IPv6", "IPv4"]
)
async def test_peers_link_two_sites_across_a_router(up, tmp_path, address, length):
    key = tmp_path / "key"
    key.write_text("ab" * 32)
    sites = {"a": address.format(1, 2), "b": address.format(2, 2)}
    # One list serves both sites, and names each twice.
    text = f'key_file = "key"\npeers = {[*sites.values()] * 2}'
    nodes = {site: configured(tmp_path / f"{site}.toml", text) for site in sites}
    mesh = await up([("a", "r"), ("r", "b")], nodes=nodes | {"r": BARE}, wait=False)
    await doctor_says(mesh, "a", "no route to it")
    await sh(
        mesh, "r", "cd /proc/sys/net; echo 1 >ipv4/ip_forward; echo 1 >ipv6/conf/all/forwarding"
    )
    for number, (site, own) in enumerate(sites.items(), 1):
        near, far = mesh.interface(site, "r"), mesh.interface("r", site)
        gateway = address.format(number, 1)
        await sh(mesh, "r", f"ip address add {gateway}/{length} dev {far}")
        await sh(mesh, site, f"ip a add {own}/{length} dev {near}; ip r add default via {gateway}")
    await has_neighbours(mesh, "a", f"peer:{sites['b']}")
    await mesh.reaches("a", "b")

    # The path between the sites narrows, and neither site's own link shows it.
    await sh(mesh, "r", f"ip link set {mesh.interface('r', 'b')} mtu 1280")
    await sh(mesh, "b", f"ip link set {mesh.interface('b', 'r')} mtu 1280")
    await mesh.run("a", "ping", "-c1", "-i0.2", "-w10", "-s1232", mesh.ip("b"))

    (tmp_path / "a.toml").write_text('key_file = "key"')
    await mesh.ask("a", "reload")
    await has_neighbours(mesh, "a")


async def test_a_narrow_link_further_on_black_holes_nothing(up, kernel_path):
    mesh = await up("line:4")
    for node, interface, mtu in (
        ("0", "mesh1", 9000),
        ("1", "mesh0", 9000),
        ("2", "mesh3", 1280),
        ("3", "mesh2", 1280),
    ):
        await sh(mesh, node, f"ip link set {interface} mtu {mtu}")
    await mesh.reaches("0", "3")
    sender, receiver = (mesh.socket(node, socket.AF_INET6, socket.SOCK_DGRAM) for node in "03")
    receiver.bind(("::", 9))
    receiver.setblocking(False)
    for size in [1232, 4000] * 20:  # The first fills a 1,280-byte packet.
        sender.sendto(content := os.urandom(size), (mesh.ip("3"), 9))
        async with asyncio.timeout(10):
            assert await asyncio.get_running_loop().sock_recv(receiver, 9000) == content
    await mesh.spawn("3", "iperf3", "-s")
    await mesh.listening("3", 5201)
    await mesh.run("0", "iperf3", "-c", mesh.ip("3"), "-n", "2M")

    await sh(mesh, "3", "ip link set mesh2 mtu 1200")
    await doctor_says(mesh, "3", "its MTU is 1200")
