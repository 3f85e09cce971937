"""Real TCP finds the widest path, and fills several. The benchmark says how well."""

import asyncio

import networkx as nx
import pytest

from genroutd.lab import NodeOptions
from tests.integration.hosts import BARE, configured, counter, has_neighbours, plug, sh, takes_path
from tests.integration.mesh import eventually
from tests.integration.stream import streaming
from tests.integration.test_gateways import options, put_behind, routes_become
from tests.integration.test_sites import FORWARD, wire

RATE = 4e6
SHARE = 300_000  # Bytes, far more than control traffic and a trial of a path come to.


def shaped(*paths, **attributes):
    graph = nx.Graph()
    for nodes in paths:
        nx.add_path(graph, nodes, rate=RATE, **attributes)
    return graph


async def load(mesh, source, target, address=None, connections=16):
    await mesh.spawn(target, "iperf3", "--server", "--one-off", "-i0")
    await mesh.listening(target, 5201)
    flags = f"-P{connections}", "-t90", "-i0"
    return await mesh.spawn(source, "iperf3", "-c", address or mesh.ip(target), *flags)


async def sent(mesh, node, interface):
    (device,) = await mesh.json(node, "ip", "-j", "-s", "link", "show", interface)
    return device["stats64"]["tx"]["bytes"]


async def all_carry(mesh, node, *interfaces):
    """Wait until they have carried a share each, within one and the same while."""

    async def so():
        before = [await sent(mesh, node, name) for name in interfaces]
        await asyncio.sleep(1.5)
        after = [await sent(mesh, node, name) for name in interfaces]
        return all(now - then > SHARE for now, then in zip(after, before, strict=True))

    await eventually(so, timeout=40)


async def both_arms_carry(mesh, fork):
    await all_carry(mesh, fork, mesh.interface(fork, "a"), mesh.interface(fork, "b"))


async def link_to(mesh, node, name):
    return next(link for link in await mesh.ask(node, "neighbours") if link["name"] == name)


@pytest.mark.parametrize("private", [False, True], ids=["clear", "private"])
async def test_connections_fill_a_fork_in_transit_and_outlive_an_arm(up, kernel_path, private):
    graph = shaped("fat", "fbt")
    graph.add_edge("s", "f")
    mesh = await up(graph, control_first=True, private=private)
    async with streaming(mesh, "s", "t") as running:
        await load(mesh, "s", "t")
        await both_arms_carry(mesh, "f")
        await running.flows(2)
        assert bool(await counter(mesh, "f", "kernel_forwarded")) == kernel_path
        if kernel_path and not private:
            # A kernel that hashed otherwise than the daemon would never find its lanes.
            status = await mesh.ask("s", "status")
            assert status["counters"]["kernel_sent"] > 0.8 * status["counters"]["packets_sent"]
        await mesh.set_link("b", "t", state="silent")
        await running.flows(2)
        await all_carry(mesh, "a", mesh.interface("a", "t"))


@pytest.mark.parametrize("how", [{"loss": 0.01}, {"delay_ms": 40}], ids=["lossy", "slow"])
async def test_connections_spread_over_imperfect_links(up, how):
    mesh = await up(shaped("sat", "sbt", **how), control_first=True)
    await load(mesh, "s", "t")
    await both_arms_carry(mesh, "s")


async def test_a_shaper_behind_a_bridge_is_measured_and_gone_round(up):
    graph = nx.Graph([("s", "t", {"rate": 1e6}), ("s", "a"), ("a", "t")])
    mesh = await up(graph, control_first=True, hidden_rates=True)
    assert await mesh.path("s", "t") == list("st")
    await load(mesh, "s", "t", connections=1)
    await takes_path(mesh, *"sat")

    async def priced():
        return (await link_to(mesh, "s", "t"))["cost"] > 50

    await eventually(priced)
    link = await link_to(mesh, "s", "t")
    assert (link["rate_source"], link["rate_bps"]) == ("measured", pytest.approx(1e6, rel=0.4))


async def test_rates_come_from_the_port_a_shaper_and_the_operator(up, tmp_path):
    config = tmp_path / "s.toml"
    mesh = await up([("s", "t"), ("s", "a"), ("a", "t")], nodes={"s": configured(config)})

    async def knows(source, rate):
        link = await link_to(mesh, "s", "t")
        return (link["rate_source"], link["rate_bps"]) == (source, rate)

    assert await knows("port", 10e9)
    await mesh.set_link("s", "t", rate_bps=2e6)
    await eventually(lambda: knows("shaper", 2e6))
    await takes_path(mesh, *"sat")
    for command in "neighbours", "doctor":
        shown = (await mesh.run("s", "genroutd", command)).stdout
        assert any("2 Mbit/s" in line and "shaper" in line for line in shown.splitlines())
    config.write_text(f'[rate]\n{mesh.interface("s", "t")} = "300kbit"\n')
    await mesh.run("s", "genroutd", "reload")
    await eventually(lambda: knows("operator", 300e3))


@pytest.mark.parametrize("address", ["fd00:2::2", "10.2.0.2"])
async def test_the_connections_of_hosts_behind_gateways_spread(up, address):
    graph = shaped("sat", "sbt")
    graph.add_edges_from([("west", "s"), ("t", "east")])
    nodes = {"west": BARE, "east": BARE}
    for name, n in ("s", 1), ("t", 2):
        nodes[name] = options("--announce", f"fd00:{n}::/64", "--announce", f"10.{n}.0.0/24")
    mesh = await up(graph, nodes=nodes, control_first=True)
    await put_behind(mesh, "s", "west", 1)
    await put_behind(mesh, "t", "east", 2)
    await routes_become(mesh, "s", "fd00:2::/64", "10.2.0.0/24")
    await mesh.reaches("west", address)
    await load(mesh, "west", "east", address)
    await both_arms_carry(mesh, "s")


async def test_parallel_links_add_up_unless_one_is_a_spare(up, tmp_path):
    config = tmp_path / "s.toml"
    mesh = await up(shaped("st"), nodes={"s": configured(config, 'spare = ["mesh-2"]')})
    await plug(mesh, "s", "mesh-2", "t", "mesh-2")
    for node in "st":
        shaper = f"tc qdisc add dev mesh-2 root tbf rate {RATE:.0f} burst 5000 limit 150000"
        await sh(mesh, node, f"{shaper}; ip link set mesh-2 up")
    first = mesh.interface("s", "t")
    await has_neighbours(mesh, "s", first, "mesh-2")
    await load(mesh, "s", "t")

    async def has_looked():
        return await counter(mesh, "s", "scouts_sent") > 1

    await eventually(has_looked)
    assert await sent(mesh, "s", "mesh-2") < SHARE / 10
    config.write_text("")
    await mesh.run("s", "genroutd", "reload")
    await all_carry(mesh, "s", first, "mesh-2")


async def test_a_site_uses_both_its_uplinks(up):
    """The host routes each of the hub's addresses through another provider."""
    graph = shaped(["site", "one"], ["site", "two"])
    graph.add_edges_from([("one", "hub"), ("two", "hub")])
    peers = "--peer", "192.0.1.2", "--peer", "192.0.2.2"
    nodes = {"one": BARE, "two": BARE}
    nodes["site"] = NodeOptions(peers, start=False)
    nodes["hub"] = NodeOptions(["--accept-peers"], start=False)
    mesh = await up(graph, nodes=nodes, private=True, wait=False)
    for number, provider in enumerate(["one", "two"], 1):
        await sh(mesh, provider, FORWARD)
        ends = ("site", f"198.51.{number}."), ("hub", f"192.0.{number}.")
        for (host, own), (_, far) in ends, ends[::-1]:
            await wire(mesh, host, provider, own)
            await sh(mesh, host, f"ip route del default; ip route add {far}0/24 via {own}1")
    await asyncio.gather(mesh.start("site"), mesh.start("hub"))
    await has_neighbours(mesh, "site", "peer:192.0.1.2", "peer:192.0.2.2")
    await load(mesh, "site", "hub")
    await all_carry(mesh, "site", mesh.interface("site", "one"), mesh.interface("site", "two"))
