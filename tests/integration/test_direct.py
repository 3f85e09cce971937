"""Direct links through real NATs, and TLS where UDP is blocked."""

import asyncio
import json
import socket
import ssl

import pytest

from genroutd.daemon.transports.peer_tls import MAX_UNPROVEN
from genroutd.lab.sites import HUB_ADDRESS, INTERNET
from genroutd.wire import CONTROL_PORT
from tests.integration.hosts import counter, doctor_is_content, has_neighbours, sh
from tests.integration.mesh import GENROUTD, eventually, run, timed
from tests.integration.stream import streaming
from tests.integration.test_datapath import transfer


async def way(mesh, node="a"):
    rows = (await mesh.ask(node, "status"))["direct"]
    return rows[0] if rows else {"way": None, "reason": ""}


async def goes(mesh, how, timeout=20):
    async def so():
        return (await way(mesh))["way"] == how

    await eventually(so, timeout)


@pytest.mark.parametrize(
    ("a", "b"), [("keeps", "keeps"), ("keeps", "a"), ("changes", "public"), ("changes", "keeps")]
)
@pytest.mark.parametrize("firewalled", [True, False], ids=["firewalled", "open"])
async def test_a_running_flow_moves_to_a_direct_link_and_loses_nothing(sites, a, b, firewalled):
    mesh = await sites(a=a, b=b)
    for nat in [] if firewalled else [name for name in mesh.nodes if name.startswith("nat-")]:
        await mesh.run(nat, "nft", "flush chain ip nat input")
    readdressed = await counter(mesh, "hub", "readdressed")
    async with mesh.pinging("a", "b") as pings:
        with timed(f"a direct link between NATs that are {a} and {b}"):
            await goes(mesh, "direct", timeout=60)
        await pings.answered(20)
        await eventually(lambda: pings.lost == 0)  # A busy hub's last may come after these.
    relayed = await counter(mesh, "hub", "packets_forwarded")
    await transfer(mesh, "a", "b", 3_000_000)
    assert await counter(mesh, "hub", "packets_forwarded") < relayed + 100
    assert await counter(mesh, "hub", "readdressed") == readdressed
    assert await mesh.path("b", "a") == ["b", "a"]
    for command in ["status"], ["trace", "b"], ["doctor"]:
        assert "b: direct, at " in (await mesh.run("a", "genroutd", *command)).stdout


@pytest.mark.parametrize("how", [{"loss": 0.05}, {"delay_ms": 100, "rate_bps": 2e6}], ids=str)
async def test_a_direct_link_opens_across_a_poor_line(sites, how):
    mesh = await sites(a="keeps", b="keeps")
    await mesh.set_link("nat-a", INTERNET, **how)
    async with streaming(mesh, "a", "b"):
        await goes(mesh, "direct", timeout=60)


async def test_two_nats_that_change_ports_are_passed_by_ipv6_or_else_by_the_hub(sites):
    mesh = await sites(a="changes", b="changes")
    async with mesh.pinging("a", "b", interval=0.1):

        async def has_given_up():
            return "both NATs" in (await way(mesh))["reason"]

        await eventually(has_given_up)
        assert "by the hub, since both" in (await mesh.run("a", "genroutd", "trace", "b")).stdout
        await doctor_is_content(mesh, "a")
        for number, site in enumerate("ab", 1):
            nat, inner, outer = f"nat-{site}", f"2001:db8:{number}::", f"2001:db8:f{number}::"
            for host, router, network in (nat, INTERNET, outer), (site, nat, inner):
                forward = "echo 1 >/proc/sys/net/ipv6/conf/all/forwarding"
                own = f"ip a add {network}1/64 dev {mesh.interface(router, host)}"
                await sh(mesh, router, f"{forward}; {own}")
                own = f"ip a add {network}2/64 dev {mesh.interface(host, router)}"
                await sh(mesh, host, f"{own}; ip route add default via {network}1")
            await sh(mesh, INTERNET, f"ip route add {inner}/64 via {outer}2")
        await goes(mesh, "direct", timeout=40)
    assert (await way(mesh))["endpoint"] == "[2001:db8:2::2]:7466"


@pytest.mark.parametrize("offloads", ["on", "off"])
async def test_a_hubs_kernel_relays_and_follows_a_site_that_moves(sites, offloads):
    """With offloads off, the hosts on the way check every checksum that the relay has adjusted."""
    mesh = await sites(a="changes", b="changes")
    for link in mesh.links if offloads == "off" else ():
        for node, other in (link.a, link.b), (link.b, link.a):
            await mesh.run(
                node, "ethtool", "-K", mesh.interface(node, other), "tx", "off", "rx", "off"
            )
    async with streaming(mesh, "a", "b") as stream:
        for address in "198.18.1.2", "198.18.1.9":
            outside = mesh.interface("nat-a", INTERNET)
            await sh(
                mesh, "nat-a", f"ip -4 a flush dev {outside}; ip a add {address}/24 dev {outside}"
            )
            await sh(mesh, "nat-a", "ip route add default via 198.18.1.1")
            await stream.flows()
            before = await counter(mesh, "hub", "kernel_forwarded")

            async def is_relayed(before=before):
                await transfer(mesh, "b", "a", 3_000_000)
                return await counter(mesh, "hub", "kernel_forwarded") > before + 2000

            await eventually(is_relayed)
    await mesh.stop("hub")
    assert not await sh(
        mesh, "hub", f"tc filter show dev {mesh.interface('hub', INTERNET)} ingress"
    )


async def test_a_connection_outlives_its_direct_link_and_then_the_hub(sites):
    mesh = await sites(a="keeps", b="keeps")
    between = f"ip saddr != {HUB_ADDRESS} ip daddr != {HUB_ADDRESS} drop"
    chain = f"chain cut {{ type filter hook forward priority 0; {between}; }}"
    async with streaming(mesh, "a", "b") as stream:
        await goes(mesh, "direct")
        await mesh.run(INTERNET, "nft", f"table ip cut {{ {chain}; }}")
        await goes(mesh, "hub")
        await stream.flows()
        await mesh.run(INTERNET, "nft", "delete table ip cut")
        await goes(mesh, "direct", timeout=40)
        await mesh.kill("hub")
        await stream.flows(50)
    await mesh.reaches("b", "a")
    await transfer(mesh, "b", "a", 100_000)


@pytest.mark.parametrize("how", [{}, {"loss": 0.03, "delay_ms": 30}], ids=["clean", "poor"])
async def test_a_site_joins_by_tls_and_returns_to_udp_under_a_running_flow(sites, how):
    mesh = await sites(a="blocked", b="keeps")
    await mesh.set_link("nat-a", INTERNET, **how)
    assert (await mesh.ask("a", "status"))["peers"][0]["by"] == "tls"
    assert "TLS" in (await mesh.run("a", "genroutd", "doctor")).stdout
    await transfer(mesh, "a", "b", 100_000 if how else 5_000_000)
    await transfer(mesh, "b", "a", 100_000 if how else 5_000_000)
    async with streaming(mesh, "a", "b") as stream:
        await mesh.run("nat-a", "nft", "flush chain ip nat forward")

        async def is_back():
            return not (await mesh.run("a", "ss", "-Htn", f"dport = :{CONTROL_PORT}")).stdout

        await eventually(is_back, timeout=30)
        await stream.flows()
        await mesh.run("nat-a", "nft", "add rule ip nat forward meta l4proto udp drop")
        await stream.flows(20)


async def test_connections_that_prove_nothing_are_bounded_and_keep_no_site_out(sites):
    mesh = await sites(a="blocked", b="public", start=False)
    await mesh.start("hub")
    idlers = [mesh.socket("b", socket.AF_INET, socket.SOCK_STREAM) for _ in range(100)]
    for idler in idlers:
        idler.connect((HUB_ADDRESS, CONTROL_PORT))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with await asyncio.to_thread(context.wrap_socket, idlers[-1]) as babbler:
        babbler.sendall(bytes(100))

    async def at_most(count):
        held = await mesh.run("hub", "ss", "-Htn", "state", "established")
        return len(held.stdout.splitlines()) <= count

    await eventually(lambda: at_most(MAX_UNPROVEN))
    assert await counter(mesh, "hub", "tls_refused") >= 100 - MAX_UNPROVEN
    await mesh.start("a")
    await has_neighbours(mesh, "a", f"peer:{HUB_ADDRESS}/tls")
    await eventually(lambda: at_most(1))


async def test_a_user_builds_sites_with_one_command(lab_name):
    lab, named = (*GENROUTD, "lab"), ("--name", lab_name)
    built = await run(*lab, "sites", "home=keeps", "laptop=home", "--json", *named, timeout=60)
    await run(
        *lab,
        "exec",
        *named,
        "home",
        "--",
        "ping",
        "-c1",
        json.loads(built.stdout)["sites"]["laptop"],
    )
    await run(*lab, "check", *named)
    refused = await run(*lab, "sites", "home=cone", check=False)
    assert (refused.returncode, "the kinds are keeps" in refused.stderr) == (2, True)
