"""Exits, hosts that change networks, and addresses that the mesh shares with what lies beneath."""

import socket

import pytest

from genroutd.lab import NodeOptions
from genroutd.lab.sites import HUB_ADDRESS, INTERNET
from tests.integration.hosts import (
    BARE,
    Started,
    counter,
    doctor_blames,
    doctor_says,
    logs,
    plug,
    sh,
)
from tests.integration.mesh import GENROUTD, eventually, run
from tests.integration.stream import streaming

SERVER = "203.0.113.80"


def member(number, *arguments):
    return NodeOptions(["--ipv4", f"10.44.0.{number}/24", *arguments])


@pytest.fixture
def with_exits(sites):
    """The hub and the site `office` are exits. A server on the Internet says who has called."""

    async def build(*laptop):
        exit_ = "--announce", "0.0.0.0/0"
        nodes = {"hub": member(1, *exit_), "office": member(2, *exit_), "a": member(3, *laptop)}
        mesh = await sites(a="keeps", office="public", nodes=nodes)
        await sh(mesh, INTERNET, f"ip address add {SERVER} dev lo")
        for node in "hub", "office":
            await sh(mesh, node, "echo 1 >/proc/sys/net/ipv4/ip_forward")
            chain = "type nat hook postrouting priority 100; ip saddr 10.44.0.0/24 masquerade"
            await mesh.run(node, "nft", f"table ip nat {{ chain out {{ {chain}; }}; }}")
        return mesh

    return build


def seen_as(mesh, address=SERVER, host=INTERNET):
    """Return the address from which the laptop's datagram comes, or None."""
    with (
        mesh.socket(host, socket.AF_INET, socket.SOCK_DGRAM) as server,
        mesh.socket("a", socket.AF_INET, socket.SOCK_DGRAM) as client,
    ):
        server.bind((address, 0))
        server.settimeout(0.3)
        try:
            client.sendto(b"?", server.getsockname())
            return server.recvfrom(9)[1][0]
        except OSError:
            return None


async def leaves_as(mesh, address):
    await eventually(lambda: seen_as(mesh) == address)


HOME, OFFICE = "198.18.1.2", "198.18.2.2"


@pytest.mark.parametrize("rp_filter", [0, 1])
async def test_all_leaves_by_the_exit_and_nothing_leaks_when_that_dies(with_exits, rp_filter):
    mesh = await with_exits("--set", "accept_default=true")
    await sh(mesh, "a", f"echo {rp_filter} >/proc/sys/net/ipv4/conf/all/rp_filter")
    await mesh.restart("a")
    await leaves_as(mesh, HUB_ADDRESS)
    assert seen_as(mesh, HUB_ADDRESS, "hub") == "10.44.0.3"
    assert seen_as(mesh, "192.168.1.1", "nat-a") == "192.168.1.2"
    await sh(mesh, "a", f"ip -6 route add default dev {mesh.interface('a', 'nat-a')}")
    assert (await mesh.run("a", "ip", "route", "get", "2001:db8::1", check=False)).returncode

    await sh(mesh, "a", "ip rule del not fwmark 7466 lookup 7467")
    await leaves_as(mesh, HUB_ADDRESS)
    await mesh.stop("office")
    await mesh.kill("hub")
    await doctor_says(mesh, "a", "a guard keeps")
    assert seen_as(mesh) is None
    await mesh.start("hub")
    await leaves_as(mesh, HUB_ADDRESS)
    await mesh.kill("a")
    assert seen_as(mesh) is None
    await mesh.start("a")
    await leaves_as(mesh, HUB_ADDRESS)
    await mesh.stop("a")
    assert seen_as(mesh) == HOME
    assert "746" not in await sh(mesh, "a", "ip rule; ip -6 rule; ip route show table all")


async def test_an_exit_is_chosen_by_name_and_given_up_with_one_command(with_exits):
    mesh = await with_exits()
    assert seen_as(mesh) == HOME

    async def lists_both():
        return len((await mesh.json("a", "genroutd", "exit", "--json"))["exits"]) == 2

    await eventually(lists_both)
    wrong = await mesh.run("a", "genroutd", "exit", "ofice", check=False)
    assert (wrong.returncode, "hub, office" in wrong.stderr) == (1, True)
    for name, address in ("hub", HUB_ADDRESS), ("Office", OFFICE):
        await mesh.run("a", "genroutd", "exit", name)
        assert seen_as(mesh) != HOME
        await leaves_as(mesh, address)
    await mesh.restart("a")
    await mesh.run("a", "genroutd", "reload")
    await leaves_as(mesh, OFFICE)
    await mesh.stop("office")
    await doctor_blames(mesh, "a", "'office' is not in reach")
    assert seen_as(mesh) is None
    await mesh.run("a", "genroutd", "exit", "--off")
    assert seen_as(mesh) == HOME


async def test_a_link_follows_the_best_route_away_and_back_under_an_exit(with_exits):
    """Each address has a table of its own, so the spare's keeps working when it is not the best."""
    mesh = await with_exits("--set", "exit=hub")
    main = mesh.interface("a", "nat-a")
    await plug(mesh, "a", "wwan", INTERNET, "tower")
    await sh(mesh, INTERNET, "ip address add 198.19.0.1/24 dev tower; ip link set tower up")
    await sh(
        mesh,
        "a",
        """ip address add 198.19.0.2/24 dev wwan; ip link set wwan up
        ip route add default via 198.19.0.1 metric 700
        ip route add default via 198.19.0.1 table 100; ip rule add from 198.19.0.2 lookup 100""",
    )

    async def is_at(address):
        peers = (await mesh.ask("hub", "status"))["accepted_peers"]
        return any(peer["endpoint"].startswith(address) for peer in peers)

    async with streaming(mesh, "a", "hub") as stream:
        for change, address in (
            (f"ip link set {main} down", "198.19.0.2"),
            (f"ip link set {main} up; ip route add default via 192.168.1.1 metric 600", HOME),
        ):
            await sh(mesh, "a", change)
            await eventually(lambda address=address: is_at(address))
            await stream.flows()
            await leaves_as(mesh, HUB_ADDRESS)
    assert await counter(mesh, "hub", "links_lost") == 0


async def test_a_prefix_that_holds_the_hubs_own_address_is_taken_and_the_link_stays_outside(sites):
    nodes = {"hub": member(1, "--announce", "198.18.0.0/24"), "a": member(2)}
    mesh = await sites(a="keeps", nodes=nodes)
    await eventually(lambda: seen_as(mesh, HUB_ADDRESS, "hub") == "10.44.0.2")
    await mesh.restart("hub")
    await mesh.reaches("a", "hub")


@pytest.mark.parametrize("joins_by", ["cable", "hub"])
async def test_a_server_on_an_announced_lan_still_answers_there_once_it_has_joined(sites, joins_by):
    lan = "10.7.0.0/24"
    nodes = {"office": member(1, "--announce", lan), "a": member(2), "server": member(3)}
    mesh = await sites(office="keeps", server="office", a="keeps", nodes=nodes, start=False)
    cable = "mesh-lan" if joins_by == "cable" else "lan"
    await plug(mesh, "office", cable, "server", cable)
    await sh(mesh, "office", "echo 1 >/proc/sys/net/ipv4/ip_forward")
    for node, last in ("office", 1), ("server", 5):
        await sh(mesh, node, f"ip address add 10.7.0.{last}/24 dev {cable}; ip link set {cable} up")
    old = mesh.interface("server", "nat-office")
    await sh(mesh, "server", f"ip link set {old} down; ip route add default via 10.7.0.1")
    await sh(mesh, "nat-office", "ip route add 10.7.0.0/24 via 192.168.1.2")
    for node in "hub", "office", "a":
        await mesh.start(node)
    await mesh.reaches("a", "10.7.0.5")
    await mesh.start("server")
    await mesh.reaches("a", "server")
    await eventually(lambda: sh(mesh, "server", "ip rule show from 10.7.0.5"))
    await mesh.reaches("a", "10.7.0.5")
    await mesh.reaches("server", "10.44.0.2")


async def test_a_network_that_only_has_the_same_numbers_gets_none_of_the_meshs_traffic(sites):
    nodes = {"office": member(1, "--announce", "192.168.2.0/24"), "a": member(2)}
    nodes["b"] = member(3, "--announce", "192.168.2.0/24")
    mesh = await sites(office="keeps", a="keeps", b="keeps", nodes=nodes, start=False)
    for node in "office", "b":
        await sh(mesh, node, "ip address add 192.168.2.9/24 dev lo")
    for node in "hub", "office", "a":
        await mesh.start(node)
    await logs(mesh, "a", "/direct")
    await doctor_says(mesh, "a", "this host's own network 192.168.2.0/24")
    assert not await sh(mesh, "a", "ip rule show from 192.168.2.2")
    await mesh.start("b")
    await doctor_says(mesh, "hub", "2 nodes announce it")


async def test_doctor_names_a_network_of_the_host_that_overlaps_the_nodes(up):
    mesh = await up("line:2", nodes={"0": member(1)})
    await sh(mesh, "0", f"ip address add 10.44.7.1/16 dev {mesh.interface('0', '1')}")
    await doctor_blames(mesh, "0", "10.44.0.0/16", "overlaps")


@pytest.mark.parametrize("prefix", [(), ("--prefix", "fd00:2::/64")], ids=["usual", "own prefix"])
async def test_one_host_is_in_two_private_meshes(up, tmp_path, prefix):
    cables = [("both", "one"), ("both", "two"), ("two", "far")]
    mesh = await up(cables, nodes=dict.fromkeys(["both", "one", "two", "far"], BARE), wait=False)
    daemons = {}

    async def start(network, node, *arguments):
        file, own = tmp_path / f"{network}-{node}.toml", tmp_path / f"{network}-{node}"
        if not file.exists():
            await run(*GENROUTD, "members", "add", tmp_path / network, node, file)
        places = "--member-file", file, "--state-dir", own, "--socket", f"{own}.sock"
        daemon = Started(await mesh.spawn(node, "genroutd", "run", *places, *arguments))
        await daemon.ready()
        daemons[network, node] = daemon
        return await mesh.json(node, "genroutd", "status", "--json", "--socket", f"{own}.sock")

    await run(*GENROUTD, "members", "init", tmp_path / "A")
    await run(*GENROUTD, "members", "init", tmp_path / "B", *prefix)
    first = "A", "both", mesh.interface("both", "one"), "--peer", "192.0.2.1"
    second = "B", "both", mesh.interface("both", "two"), "--peer", "192.0.2.2"
    ours = [await start(*first), await start(*second)]
    one, two = await start("A", "one", "mesh*"), await start("B", "two", "mesh*")
    far = await start("B", "far", "mesh*")
    assert [(s["device"], s["dns_problem"]) for s in ours] == [("gen0", None), ("gen1", None)]
    await mesh.reaches("far", ours[1]["ip"])
    for other in one, two, far:
        await mesh.reaches("both", other["ip"])

    for network in "AB":
        await daemons[network, "both"].stop()
    assert [(await start(*its))["device"] for its in (second, first)] == ["gen1", "gen0"]
    for other in one, two:
        await mesh.reaches("both", other["ip"])
    assert not any("restored" in daemon.log for daemon in daemons.values())
