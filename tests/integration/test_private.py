"""A private mesh of real daemons, seen through ordinary programs and from the wire."""

import asyncio
import contextlib
import json
import socket
import struct
import sys
from ipaddress import IPv6Address

import pytest

from genroutd.lab import NodeOptions
from genroutd.wire import DATA_PORT
from genroutd.wire.ip import checksum
from genroutd.wire.packet import IP, MAGIC, SEALED_IP, TRACE, decode_packet
from tests.integration.hosts import (
    BARE,
    PORT,
    Started,
    configured,
    counter,
    doctor_blames,
    doctor_is_content,
    doctor_says,
    has_neighbours,
    index_of,
    sh,
)
from tests.integration.mesh import GENROUTD, eventually, run, timed

SECRET = b"nobody-on-the-way"
GROUP = "ff05::1234"


async def members(*words, **options):
    return await run(*GENROUTD, "members", *words, **options)


def drain(sock):
    sock.setblocking(False)
    found = []
    with contextlib.suppress(BlockingIOError):
        while True:
            found.append(sock.recv(1 << 16))
    return found


def listener(mesh, node):
    sock = mesh.socket(node, socket.AF_INET6, socket.SOCK_DGRAM)
    sock.bind(("::", PORT))
    sock.setblocking(False)
    return sock


def receive(sock):
    return asyncio.wait_for(asyncio.get_running_loop().sock_recv(sock, 2000), 20)


async def test_five_commands_make_two_hosts_talk_in_private(up, tmp_path):
    mesh = await up("line:2", nodes=dict.fromkeys("01", BARE), wait=False)
    await members("init", tmp_path / "mesh")
    daemons = []
    for node, name in ("0", "mill"), ("1", "roof"):
        await members("add", tmp_path / "mesh", name, tmp_path / name)
        flags = "--member-file", tmp_path / name, "--state-dir", tmp_path / node
        daemons.append(Started(await mesh.spawn(node, "genroutd", "run", "mesh*", *flags)))
    for daemon in daemons:
        await daemon.ready()
    await has_neighbours(mesh, "0", "mesh1")
    ip = (await mesh.json("0", "genroutd", "resolve", "roof", "--json"))["ip"]
    assert ip in (await members("list", tmp_path / "mesh")).stdout
    await mesh.reaches("0", ip)
    status = await mesh.ask("0", "status")
    assert (status["mode"], status["name"], status["member"]["sessions"]) == ("private", "mill", 1)
    await doctor_is_content(mesh, "0", "roof")
    for daemon in daemons:
        await daemon.stop()
        assert "warning" not in daemon.log
    other = "--member-file", tmp_path / "roof", "--state-dir", tmp_path / "0"
    refused = await mesh.run("0", "genroutd", "run", "mesh*", *other, check=False)
    assert refused.returncode == 2
    assert "members add --ip" in refused.stderr


async def test_a_forwarder_sees_no_payload_of_any_kind(up, kernel_path):
    gateway = "--announce=2001:db8:1::/64", "--anycast=2001:db8:a::1", "--ipv4=10.44.0.3/16"
    nodes = {"0": NodeOptions(["--ipv4=10.44.0.1/16"]), "2": NodeOptions(gateway)}
    mesh = await up("line:3", nodes=nodes, private=True)
    await sh(mesh, "2", "ip address add 2001:db8:1::1/64 dev lo")
    captures = [mesh.capture("1", side) for side in "02"]
    for capture in captures:
        capture.setsockopt(socket.SOL_SOCKET, 33, 32 << 20)  # SO_RCVBUFFORCE
    pattern = "-p", SECRET[:16].hex(), "-s1200"
    for target in "2", "10.44.0.3", "2001:db8:1::1", "2001:db8:a::1":
        await eventually(lambda target=target: mesh.ping("0", target, *pattern))

    member, sender = listener(mesh, "2"), mesh.socket("0", socket.AF_INET6, socket.SOCK_DGRAM)
    request = socket.inet_pton(socket.AF_INET6, GROUP) + struct.pack(
        "I", index_of(mesh, "2", "gen0")
    )
    member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
    sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index_of(mesh, "0", "gen0"))
    await eventually(lambda: sender.sendto(SECRET, (GROUP, PORT)) and SECRET in drain(member))

    loop, bulk = asyncio.get_running_loop(), SECRET * 100_000
    server, client = (mesh.socket(node, socket.AF_INET6, socket.SOCK_STREAM) for node in "20")
    server.bind(("::", PORT))
    server.listen()
    for sock in server, client:
        sock.setblocking(False)
    async with asyncio.timeout(30):
        await loop.sock_connect(client, (mesh.ip("2"), PORT))
        reader, writer = await asyncio.open_connection(sock=(await loop.sock_accept(server))[0])
        _, got = await asyncio.gather(
            loop.sock_sendall(client, bulk), reader.readexactly(len(bulk))
        )
    writer.close()
    assert got == bulk

    seen = b"".join(frame for capture in captures for frame in drain(capture))
    assert len(seen) > len(bulk)
    assert not any(SECRET[at : at + 8] in seen for at in range(9))
    if kernel_path:
        async with mesh.pinging("0", "2"):
            await eventually(lambda: counter(mesh, "1", "kernel_forwarded"))


async def test_a_changed_replayed_forged_or_clear_packet_is_dropped_and_counted(up):
    mesh = await up("line:2", private=True)
    server, capture = listener(mesh, "1"), mesh.capture("1", "0")
    client = mesh.socket("0", socket.AF_INET6, socket.SOCK_DGRAM)
    for _ in range(3):  # The last goes by the data path's own decision, and so will the attacks.
        client.sendto(SECRET, (mesh.ip("1"), PORT))
        assert await receive(server) == SECRET
    start = MAGIC + bytes([SEALED_IP])
    true = next(frame[frame.index(start) :] for frame in reversed(drain(capture)) if start in frame)
    (neighbour,) = await mesh.ask("0", "neighbours")
    target = neighbour["link_address"], DATA_PORT, 0, index_of(mesh, "0", "mesh1")

    forged, clear = decode_packet(true), decode_packet(true)
    forged.payload = bytes(len(forged.payload))
    udp = struct.pack("!HHHH", PORT, PORT, 8, 0)
    ends = b"".join(socket.inet_pton(socket.AF_INET6, mesh.ip(node)) for node in "01")
    clear.kind, clear.payload = IP, struct.pack("!IHBB", 6 << 28, 8, 17, 64) + ends + udp
    attacks = {
        "dropped_replayed": true,
        "dropped_forged": true[:-20] + bytes([true[-20] ^ 1]) + true[-19:],
        "dropped_no_session": forged.encode(),
        "dropped_clear": clear.encode(),
    }
    delivered = await counter(mesh, "1", "packets_delivered")
    for name, datagram in attacks.items():
        before = await counter(mesh, "1", name)
        client.sendto(datagram, target)

        async def counted(name=name, before=before):
            return await counter(mesh, "1", name) > before

        await eventually(counted)
    assert await counter(mesh, "1", "packets_delivered") == delivered
    client.sendto(b"next", (mesh.ip("1"), PORT))
    assert await receive(server) == b"next"


async def test_a_default_gateway_reports_errors_but_speaks_for_no_other_site(up):
    nodes = {
        "0": NodeOptions(["--set=accept_default=true", "--ipv4=10.44.0.1/16"]),
        "1": NodeOptions(["--announce=::/0", "--announce=0.0.0.0/0", "--ipv4=10.44.0.2/16"]),
        "2": NodeOptions(["--announce=2001:db8:2::/64"]),
        "beyond": BARE,
    }
    mesh = await up(
        [("0", "1"), ("0", "2"), ("1", "beyond")], nodes=nodes, private=True, wait=False
    )
    for name, other, last in ("1", "beyond", 1), ("beyond", "1", 2):
        await sh(
            mesh,
            name,
            f"ip link set {mesh.interface(name, other)} down name wan; ip link set wan up;"
            f" ip address add 2001:db8:f::{last}/64 dev wan nodad;"
            f" ip -6 route add default via 2001:db8:f::{3 - last};"
            f" ip address add 192.0.2.{last}/24 dev wan;"
            f" ip route add default via 192.0.2.{3 - last};"
            " sysctl -qw net.ipv6.conf.all.forwarding=1 net.ipv4.ip_forward=1",
        )
    await sh(mesh, "beyond", "ip route add 198.51.100.0/24 dev wan mtu lock 1000")
    await sh(mesh, "2", "ip address add 2001:db8:2::1/64 dev lo")
    for target in "2001:db8:f::2", "2001:db8:2::1", "192.0.2.2":
        await mesh.reaches("0", target)

    async def reported(*words):
        return (await mesh.run("0", "ping", "-nc1", "-W2", *words, check=False)).stdout

    assert "2001:db8:f::2 icmp_seq=1 Time exceeded" in await reported("-t2", "2001:db8:e::9")
    assert "mtu = 1000" in await reported("-s1100", "-Mdo", "198.51.100.9")

    server, forger = listener(mesh, "0"), mesh.socket("1", socket.AF_PACKET, socket.SOCK_DGRAM)
    for source in "fe80::1", "2001:db8:2::5", "2001:db8:9::5":
        ends = b"".join(socket.inet_pton(socket.AF_INET6, end) for end in (source, mesh.ip("0")))
        datagram = struct.pack("!HHH", PORT, PORT, 8 + 16), ends[:16]
        total = checksum(ends + struct.pack("!II", 24, 17) + b"".join(datagram))
        header = struct.pack("!IHBB", 6 << 28, 24, 17, 64) + ends
        forger.sendto(header + total.to_bytes(2).join(datagram), ("gen0", 0x86DD))
    assert await receive(server) == socket.inet_pton(socket.AF_INET6, "2001:db8:9::5")
    assert await counter(mesh, "0", "dropped_not_granted") == 2


async def test_an_oversize_trace_jams_no_link_that_drops_fragments(up):
    mesh = await up("line:3", private=True)
    capture = mesh.capture("1", "0")
    await mesh.reaches("0", "1")
    start = MAGIC + bytes([SEALED_IP])
    packets = (decode_packet(f[f.index(start) :]) for f in drain(capture) if start in f)
    trace = next(p for p in packets if p.source == int(IPv6Address(mesh.ip("0"))) % 2**64)
    trace.kind, trace.payload = TRACE, bytes(4 + 13 * 200)
    chain = "chain before { type filter hook prerouting priority -450; exthdr frag exists drop; }"
    await sh(mesh, "0", f"echo 'table ip6 narrow {{ {chain}; }}' | nft -f -")
    (neighbour,) = await mesh.ask("0", "neighbours")
    target = neighbour["link_address"], DATA_PORT, 0, index_of(mesh, "0", "mesh1")
    mesh.socket("0", socket.AF_INET6, socket.SOCK_DGRAM).sendto(trace.encode(), target)
    await members("revoke", mesh.authority, "2", "--socket", mesh.node("1").socket)

    async def has_heard():
        return (await mesh.ask("0", "status"))["member"]["revocations"]

    await eventually(has_heard)
    assert sum(map(len, drain(capture))) > 2 * len(trace.payload)  # It came, and was answered.
    assert not await counter(mesh, "1", "links_suspected")


async def test_real_links_renew_their_keys_under_traffic(up):
    quick = (
        "from genroutd.core.neighbours import renewal;"
        "renewal.RENEWED_AFTER, renewal.OVERLAP = 0.6, 0.3;"
        "import genroutd.__main__"
    )
    nodes = dict.fromkeys("01", NodeOptions(start=False))
    mesh = await up("line:2", nodes=nodes, private=True, wait=False)
    for name in nodes:
        await mesh.start(name, program=[sys.executable, "-c", quick])
    await mesh.reaches("0", "1")
    renewed = await counter(mesh, "1", "link_keys_renewed")

    async def thrice_more():
        return await counter(mesh, "1", "link_keys_renewed") >= renewed + 3

    async with mesh.pinging("0", "1") as pings:
        await eventually(thrice_more)
    assert pings.lost == 0
    assert not await counter(mesh, "1", "links_lost")


async def test_outsiders_get_no_neighbour_and_are_told_why(up, tmp_path):
    await members("init", tmp_path / "other")
    await members("add", tmp_path / "other", "foreign", tmp_path / "foreign")
    key = tmp_path / "key"
    key.write_text("ab" * 32)
    nodes = {
        "foreign": NodeOptions([f"--member-file={tmp_path / 'foreign'}"]),
        "keyed": NodeOptions([f"--key-file={key}"], start=False),
    }
    links = [("member", "foreign"), ("member", "keyed")]
    mesh = await up(links, nodes=nodes, private=True, wait=False)
    # Even the very key that the members share is not enough.
    key.write_text(mesh.node("member").member_file.read_text().split('shared_key = "')[1][:64])
    await mesh.start("keyed")
    await doctor_blames(mesh, "member", "its key differs")
    await doctor_blames(mesh, "member", "it is no member")
    await doctor_blames(mesh, "keyed", "we have no member_file")
    for outsider in nodes:
        assert await mesh.ask(outsider, "neighbours") == []
        assert not await mesh.ping(outsider, "member", "-W0.2")
    assert await counter(mesh, "member", "packets_delivered") == 0


async def test_a_revocation_spreads_reaches_a_node_that_was_off_and_outlives_restarts(up):
    mesh = await up("grid:3x3", private=True)
    await mesh.reaches("8", "4")
    await mesh.stop("7")

    async def all_know(names):
        answers = [(await mesh.ask(name, "status"))["member"]["revocations"] for name in names]
        return answers == [1] * len(names)

    await members("revoke", mesh.authority, "4", "--socket", mesh.node("0").socket)
    with timed("the revocation spreads"):
        await eventually(lambda: all_know("0123568"))
    await has_neighbours(mesh, "4")
    await doctor_blames(mesh, "4", "this node has been revoked")
    await mesh.start("7")
    await eventually(lambda: all_know("7"))
    await asyncio.gather(*(mesh.kill(name) for name in "01234568"), mesh.stop("7"))
    for name in "1357":  # Each is alone, so it knows only what it has stored.
        await mesh.start(name)
    assert await all_know("1357")
    for name in "40268":
        await mesh.start(name)
    await mesh.reaches("3", "5")
    await doctor_says(mesh, "1", "'4' has been revoked")
    assert await mesh.ask("4", "neighbours") == []
    assert not await mesh.ping("4", "1", "-W0.2")


@pytest.mark.parametrize(
    "shape", [{"loss": 0.1}, {"rate_bps": 256e3, "delay_ms": 100}], ids=["lossy", "slow"]
)
async def test_a_session_outlives_a_restart_of_either_end_on_a_bad_link(up, shape):
    mesh = await up("line:3", private=True, wait=False)
    await mesh.set_link("1", "2", **shape)
    await mesh.reaches("0", "2", timeout=40)
    async with mesh.pinging("0", "2", interval=0.1) as pings:
        for name in "20":
            await mesh.kill(name)
            await mesh.start(name)
            await pings.answered(5, timeout=40)
    assert pings.duplicates == 0


async def test_a_site_that_dials_a_hub_is_a_member_too(up, tmp_path):
    nodes = {"hub": NodeOptions(["--accept-peers"]), "site": NodeOptions(["--peer=192.0.2.1"])}
    mesh = await up([("hub", "site")], nodes=nodes, private=True, wait=False)
    for name, other, last in ("hub", "site", 1), ("site", "hub", 2):
        rename = f"ip link set {mesh.interface(name, other)} down name wan"
        await sh(
            mesh, name, f"{rename}; ip link set wan up; ip address add 192.0.2.{last}/24 dev wan"
        )
    await has_neighbours(mesh, "site", "peer:192.0.2.1")
    await mesh.reaches("hub", "site")
    await members("revoke", mesh.authority, "site", "--socket", mesh.node("hub").socket)
    await has_neighbours(mesh, "hub")


async def test_a_keyed_mesh_moves_over_one_node_at_a_time_and_keeps_its_addresses(up, tmp_path):
    await run(*GENROUTD, "keygen", tmp_path / "key")
    keyed = 'key_file = "key"\n'
    mesh = await up("ring:4", nodes={n: configured(tmp_path / f"{n}.toml", keyed) for n in "0123"})
    await members("init", tmp_path / "mesh")

    async def all_answer():
        for source, target in "02", "20", "13", "31":
            await mesh.reaches(source, target)

    for name in "0213":
        await members("add", tmp_path / "mesh", name, tmp_path / name, "--ip", mesh.ip(name))
        (tmp_path / f"{name}.toml").write_text(
            f'{keyed}member_file = "{name}"\ntransitional = true'
        )
        ip = mesh.ip(name)
        await mesh.restart(name)
        assert mesh.ip(name) == ip
        await all_answer()
        await mesh.reaches("0", "1")
    assert await counter(mesh, "0", "packets_in_clear")
    await doctor_says(mesh, "0", "in the clear")
    assert "in the clear" in (await mesh.run("0", "genroutd", "status")).stdout
    async with mesh.pinging("0", "2") as pings:
        for config in keyed, "":
            for name in "0123":
                (tmp_path / f"{name}.toml").write_text(f'{config}member_file = "{name}"')
                await mesh.ask(name, "reload")
                await pings.answered(5)
    assert pings.lost == 0
    await all_answer()
    status = json.loads((await mesh.run("0", "genroutd", "status", "--json")).stdout)
    assert (status["mode"], len(status["key_fingerprints"])) == ("private", 1)
