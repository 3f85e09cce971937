"""Sites behind NATs, and a hub, across a namespace that stands for the Internet."""

import asyncio
import re
import socket

import pytest

from genroutd.lab import NodeOptions
from genroutd.wire import CONTROL_PORT, DATA_PORT, auth
from genroutd.wire.control import Hello, encode_hello
from tests.integration.hosts import (
    BARE,
    Started,
    counter,
    doctor_blames,
    doctor_is_content,
    firewall,
    has_neighbours,
    logs,
    sh,
)
from tests.integration.mesh import GENROUTD, eventually, timed
from tests.integration.stream import streaming
from tests.integration.test_datapath import transfer

HUB, OTHER_HUB, KEY = "192.0.2.2", "192.0.2.3", "ab" * 32
NUMBERS = {"a": 1, "b": 2}
FORWARD = "cd /proc/sys/net; echo 1 >ipv4/ip_forward; echo 1 >ipv6/conf/all/forwarding"
SHAPES = {"clean": {}, "lossy": {"loss": 0.1}, "slow": {"delay_ms": 100, "rate_bps": 2e6}}


async def wire(mesh, host, router, network, length=24):
    """The router has the network's first address, and the host its second."""
    await sh(mesh, router, f"ip address add {network}1/{length} dev {mesh.interface(router, host)}")
    await sh(mesh, host, f"ip address add {network}2/{length} dev {mesh.interface(host, router)}")
    await sh(mesh, host, f"ip route add default via {network}1")


@pytest.fixture
def internet(up, tmp_path):
    async def build(masquerade="masquerade random", **arguments):
        """No daemon is started. Each site is behind a NAT of its own."""
        (tmp_path / "key").write_text(KEY)
        keyed = "--key-file", str(tmp_path / "key")
        links = [
            ("hub", "net"),
            *((x, f"nat-{x}") for x in "ab"),
            ("nat-a", "net"),
            ("nat-b", "net"),
        ]
        nodes = {name: BARE for link in links for name in link}
        nodes |= {n: NodeOptions((*keyed, *words), start=False) for n, words in arguments.items()}
        mesh = await up(links, nodes=nodes, wait=False)
        await sh(mesh, "net", FORWARD)
        await wire(mesh, "hub", "net", "192.0.2.")
        for site, number in NUMBERS.items():
            nat = f"nat-{site}"
            await wire(mesh, site, nat, "192.168.1.")
            await wire(mesh, nat, "net", f"198.51.{number}.")
            await sh(mesh, nat, FORWARD)
            rule = f"oifname {mesh.interface(nat, 'net')} {masquerade}"
            chain = f"type nat hook postrouting priority 100; {rule}"
            await mesh.run(nat, "nft", f"table ip nat {{ chain out {{ {chain}; }}; }}")
        return mesh

    return build


async def start(mesh, *names):
    await asyncio.gather(*map(mesh.start, names))


@pytest.mark.parametrize("shape", SHAPES)
async def test_two_sites_meet_through_a_hub_and_tcp_outlives_a_new_address(internet, shape):
    mesh = await internet(hub=["--accept-peers"], a=["--peer", HUB], b=["--peer", HUB])
    await mesh.set_link("nat-a", "net", **SHAPES[shape])
    await firewall(mesh, "net", "forward", f"udp dport {DATA_PORT} drop")
    await start(mesh, "hub", "a", "b")
    with timed(f"all pairs answer across a {shape} line"):
        for source, target in ("hub", "a"), ("hub", "b"), ("a", "b"), ("b", "a"):
            await mesh.reaches(source, target)
    await transfer(mesh, "a", "b", 3_000_000 if shape == "clean" else 50_000)
    for node in "hub", "a":
        await doctor_is_content(mesh, node, "b")

    outside = mesh.interface("nat-a", "net")
    async with streaming(mesh, "b", "a") as stream:
        await stream.flows()
        await sh(
            mesh, "nat-a", f"ip -4 a flush dev {outside}; ip a add 198.51.1.9/24 dev {outside}"
        )
        await sh(mesh, "nat-a", "ip route add default via 198.51.1.1")
        with timed(f"a site is reached at its new address across a {shape} line"):
            await logs(mesh, "hub", "is at 198.51.1.9:")
            await mesh.reaches("b", "a")
        await stream.flows()
    assert await counter(mesh, "hub", "links_lost") == 0


@pytest.mark.parametrize("icmp", ["passes", "is filtered"])
async def test_a_narrow_path_to_a_peer_gets_no_ip_fragments_and_no_cs6(internet, icmp):
    mesh = await internet(hub=["--accept-peers"], a=["--peer", HUB])
    # Linux marks its own ICMP errors CS6, and sends one if a site dials before its hub is up.
    marked = "ip protocol != icmp ip dscp >= cs6"
    count = f"ip frag-off & 0x3fff != 0 counter drop; {marked} counter drop"
    chain = f"type filter hook prerouting priority -500; {count}"
    await mesh.run("net", "nft", f"table ip odd {{ chain odd {{ {chain}; }}; }}")
    if icmp == "is filtered":
        for node in "hub", "a":
            await firewall(mesh, node, "input", "icmp type destination-unreachable drop")
    await start(mesh, "hub", "a")
    await mesh.reaches("a", "hub")

    async def finds(mtu):
        (row,) = await mesh.ask("a", "neighbours")
        return (row["mtu"], row["reverse_mtu"]) == (mtu, mtu)

    async with mesh.pinging("a", "hub", flags=["-s1232", "-Q0xc0"]) as pings:
        for mtu in 1340, 1290:
            for ends in ("net", "nat-a"), ("nat-a", "net"):
                await sh(mesh, ends[0], f"ip link set {mesh.interface(*ends)} mtu {mtu}")
            with timed(f"an MTU of {mtu} is found when ICMP {icmp}"):
                await eventually(lambda mtu=mtu: finds(mtu))
            await pings.answered(10)
            await transfer(mesh, "a", "hub", 1_000_000)
    print(f"{pings.lost} pings were lost")
    assert re.findall(r"packets (\d+)", await sh(mesh, "net", "nft list table ip odd")) == ["0"] * 2
    await doctor_is_content(mesh, "a")


async def test_a_hub_on_another_port_answers_from_the_address_that_was_dialled(internet):
    mesh = await internet(
        hub=["--accept-peers", "--set", "peer_port=443"], a=["--peer", f"{OTHER_HUB}:443"]
    )
    await sh(mesh, "hub", f"ip address add {OTHER_HUB}/24 dev {mesh.interface('hub', 'net')}")
    await firewall(mesh, "hub", "input", "udp dport != 443 drop")
    await start(mesh, "hub", "a")
    await mesh.reaches("hub", "a")
    await transfer(mesh, "hub", "a", 1_000_000)
    [peer] = (await mesh.ask("a", "status"))["peers"]
    assert (peer["endpoint"], peer["problem"]) == (f"{OTHER_HUB}:443", None)


@pytest.mark.parametrize("masquerade", ["masquerade", "masquerade random"])
async def test_a_hub_that_lists_one_site_takes_no_other(internet, masquerade):
    sites = dict.fromkeys("ab", ("--peer", HUB))
    mesh = await internet(masquerade, hub=["--peer", "198.51.1.2"], **sites)
    await start(mesh, "hub", "a", "b")
    await mesh.reaches("hub", "a")
    await doctor_blames(mesh, "b", "it answers, but does not take us", "accept_peers")
    await logs(mesh, "hub", "refused 198.51.2.2")
    await has_neighbours(mesh, "hub", "peer:198.51.1.2")


async def test_a_host_name_is_resolved_until_one_of_its_addresses_answers(internet, tmp_path):
    mesh = await internet(hub=["--accept-peers"], a=["--peer", "Hub.Example"])
    hosts, switch = tmp_path / "hosts", tmp_path / "nsswitch.conf"
    hosts.write_text("")
    switch.write_text("hosts: files\n")
    script = f'mount -B {hosts} /etc/hosts; mount -B {switch} /etc/nsswitch.conf; exec "$@"'
    await mesh.start("hub")
    own_files = "unshare", "--mount", "env", "RESOLV_MULTI=on", "sh", "-ec", script, "-"
    await mesh.start("a", program=[*own_files, *GENROUTD])
    await logs(mesh, "a", "warning: hub.example: its name does not resolve")
    await doctor_blames(mesh, "a", "hub.example", "does not resolve")
    hosts.write_text("".join(f"{ip} hub.example\n" for ip in ("192.0.2.99", "2001:db8::1", HUB)))
    await mesh.reaches("a", "hub")

    hosts.write_text(f"{OTHER_HUB} hub.example\n")
    line = mesh.interface("hub", "net")
    await sh(mesh, "hub", f"ip -4 a flush dev {line}; ip a add {OTHER_HUB}/24 dev {line}")
    await sh(mesh, "hub", "ip route add default via 192.0.2.1")
    await mesh.reaches("a", "hub")


async def test_recorded_handshakes_from_a_stranger_leave_nothing_behind(internet):
    mesh = await internet(hub=["--accept-peers"], a=["--peer", HUB])
    await start(mesh, "hub", "a")
    hello = auth.sign(encode_hello(Hello(1 << 62, 1 << 30, 1, 200)), bytes.fromhex(KEY), "")
    stranger = mesh.socket("net", socket.AF_INET, socket.SOCK_DGRAM)
    stranger.connect((HUB, CONTROL_PORT))
    stranger.settimeout(10)
    async with mesh.pinging("a", "hub") as pings:
        await asyncio.to_thread(lambda: [stranger.send(hello) for _ in range(200_000)])
        await pings.answered(10)
    assert len(stranger.recv(2000)) <= len(hello)
    status = await mesh.ask("hub", "status")
    assert (len(status["accepted_peers"]), status["refused"]) == (1, [])
    assert "links_lost" not in status["counters"]


async def test_a_hub_needs_a_key(up, tmp_path):
    mesh = await up("line:2", nodes={"0": BARE}, wait=False)
    words = "run", "--accept-peers", "--state-dir", tmp_path
    done = await mesh.run("0", "genroutd", *words, check=False)
    assert (done.returncode, "key_file" in done.stderr) == (2, True)


async def test_hosts_with_privacy_addresses_link_as_listed(up, tmp_path):
    """They have no key, so only the listed addresses can tell who is who."""
    names = "a", "net", "b"
    mesh = await up([names[:2], names[1:]], nodes=dict.fromkeys(names, BARE), wait=False)
    await sh(mesh, "net", FORWARD)
    for site, number in NUMBERS.items():
        await wire(mesh, site, "net", f"2001:db8:{number}::", 64)
    line = mesh.interface("a", "net")
    await sh(mesh, "a", f"echo 2 >/proc/sys/net/ipv6/conf/{line}/use_tempaddr")
    await sh(mesh, "a", f"ip address change 2001:db8:1::2/64 dev {line} mngtmpaddr")

    async def sends_from_a_temporary_address():
        return "src 2001:db8:1::2 " not in await sh(mesh, "a", "ip route get 2001:db8:2::2")

    await eventually(sends_from_a_temporary_address)
    ips, daemons = {}, []
    for site, peer in ("a", "2001:db8:2::2"), ("b", "2001:db8:1::2"):
        program = *GENROUTD, "run", "--open", "--clear-peers"
        words = "--peer", peer, "--state-dir", tmp_path / site
        daemons.append(Started(await mesh.spawn(site, *program, *words)))
        await daemons[-1].ready()
        ips[site] = (await mesh.json(site, "genroutd", "status", "--json"))["ip"]
    await mesh.reaches("a", ips["b"])
    await transfer(mesh, "b", "a", 1_000_000, ips["a"])
    for daemon in daemons:
        await daemon.stop()
