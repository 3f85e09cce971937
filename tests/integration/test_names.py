"""Names, and IPv4 addresses for nodes."""

import socket

import pytest

from tests.integration.hosts import (
    BARE,
    configured,
    doctor_blames,
    doctor_is_content,
    doctor_says,
    firewall,
    logs,
    sh,
)
from tests.integration.mesh import eventually, timed
from tests.integration.test_datapath import transfer
from tests.integration.test_gateways import options, put_behind

DNS = "127.0.0.1", 7453
SHAPES = {"clean": {}, "lossy": {"loss": 0.1}, "slow": {"delay_ms": 100, "rate_bps": 1e6}}


def node(name, number):
    return options("--set", f"name={name}", "--ipv4", f"10.44.0.{number}/16")


async def dig(mesh, *words):
    done = await mesh.run("0", "dig", f"@{DNS[0]}", f"-p{DNS[1]}", "+noidnout", *words)
    return done.stdout.strip()


async def answers(mesh, expected, *words):
    async def so():
        return await dig(mesh, "+short", *words) == expected

    await eventually(so)


@pytest.mark.parametrize("shape", SHAPES)
async def test_dns_answers_both_ways_and_ipv4_carries_tcp(up, shape):
    mesh = await up("line:3", nodes={"0": node("roof", 1), "2": node("Mill", 7)})
    await mesh.set_link("1", "2", **SHAPES[shape])
    for transport in "+notcp", "+tcp":
        await answers(mesh, mesh.ip("2"), transport, "mILL.mesh", "AAAA")
        await answers(mesh, "10.44.0.7", transport, "mill.mesh", "A")
        for address in mesh.ip("2"), "10.44.0.7":
            await answers(mesh, "Mill.mesh.", transport, "-x", address)
    await mesh.reaches("0", "10.44.0.7")
    await transfer(mesh, "0", "2", 2_000_000 if shape == "clean" else 50_000, "10.44.0.7")


async def test_what_dns_does_not_answer(up):
    mesh = await up("line:3", nodes={"0": node("Mühle Süd", 1)})
    for question, verdict in (
        ("nobody.mesh AAAA", "NXDOMAIN"),
        ("-x 10.44.0.99", "NXDOMAIN"),
        ("2.mesh A", "NOERROR"),
        ("2.mesh MX", "NOERROR"),
        ("example.org AAAA", "REFUSED"),
    ):
        with timed(question):
            printed = await dig(mesh, *question.split())
        assert (f"status: {verdict}" in printed, "ANSWER: 0" in printed) == (True, True)
    client = mesh.socket("0", socket.AF_INET, socket.SOCK_DGRAM)
    for rubbish in b"", b"\0" * 11, b"\xff" * 600:
        client.sendto(rubbish, DNS)
    await answers(mesh, mesh.ip("0"), await dig(mesh, "+short", "-x", "10.44.0.1"), "AAAA")
    words = "dig", f"@{mesh.ip('0')}", f"-p{DNS[1]}", "+tries=1", "2.mesh"
    assert (await mesh.run("1", *words, check=False)).returncode


async def test_the_reverse_zones_of_a_small_network_hold_no_other_address(up):
    nodes = {name: options("--ipv4", f"10.44.0.{17 + int(name)}/28") for name in "01"}
    mesh = await up("line:2", nodes=nodes)
    await answers(mesh, "1.mesh.", "-x", "10.44.0.18")
    for last, verdict in (15, "REFUSED"), (30, "NXDOMAIN"), (32, "REFUSED"):
        assert f"status: {verdict}" in await dig(mesh, "-x", f"10.44.0.{last}")


async def test_every_command_takes_a_name(up):
    mesh = await up("line:3", nodes={"0": node("roof", 1), "2": node("mill", 7)})
    with timed("a first ping"):
        await mesh.ping("0", "2")
    for word in "MILL", "mill.mesh", "10.44.0.7", mesh.ip("2"):
        found = await mesh.json("0", "genroutd", "resolve", word, "--json")
        assert found == {"name": "mill", "ip": mesh.ip("2"), "ipv4": "10.44.0.7"}
    for word in "mill", "10.44.0.7":
        trace = await mesh.json("0", "genroutd", "trace", word, "--json")
        assert [hop["name"] for hop in trace["path"]] == ["roof", "1", "mill"]
        assert (await mesh.json("0", "genroutd", "quote", word, "--json"))["node"] == mesh.ip("2")
        await doctor_is_content(mesh, "0", word)
    assert await mesh.json("0", "genroutd", "distance", "none", "10.44.0.7", "1", "--json") == [
        {"ip": mesh.ip("1"), "name": "1", "distance": 1},
        {"ip": "10.44.0.7", "distance": 2},
        {"ip": None, "name": "none", "distance": None},
    ]
    done = await mesh.run("0", "genroutd", "resolve", "none", check=False)
    assert (done.returncode, "no node in reach has that name" in done.stderr) == (1, True)
    nobody = await mesh.run("0", "ping", "-c1", "-W5", "10.44.9.9", check=False)
    assert "Destination Host Unreachable" in nobody.stdout


async def test_duplicates_are_reported_and_an_address_can_move(up, tmp_path):
    config = tmp_path / "2.toml"
    twin = configured(config, 'ipv4 = "10.44.0.7/16"')
    twin = options(*twin.arguments, "--set", "name=MILL")
    mesh = await up("line:3", nodes={"0": node("roof", 1), "1": node("mill", 7), "2": twin})
    for name, other in "12", "21":
        await doctor_blames(mesh, name, mesh.ip(other), "10.44.0.7", "another `ipv4`")
        await doctor_says(mesh, name, "another `name`")
        await logs(mesh, name, "has this node's name too")
    assert "SERVFAIL" in await dig(mesh, "mill.mesh", "AAAA")
    await doctor_blames(mesh, "0", mesh.ip("1"), mesh.ip("2"), about=["mill"])

    config.write_text('ipv4 = "10.44.0.8/16"')
    await mesh.ask("2", "reload")
    await mesh.reaches("0", "10.44.0.8")
    assert "10.44.0.7" not in await sh(mesh, "2", "ip address show gen0")


@pytest.mark.parametrize("mtu", [1280, 1500])
async def test_a_lans_packets_cross_whole_or_learn_the_mtu(up, kernel_path, mtu):
    nodes = {
        "0": node("far", 1),
        "2": options("--ipv4", "10.44.0.2/16", "--announce=10.1.0.0/24", "--announce=fd00:1::/64"),
        "3": BARE,
    }
    nodes |= {n: options(*nodes[n].arguments, "--set", f"mtu={mtu}") for n in "02"}
    mesh = await up("line:4", nodes=nodes)
    await put_behind(mesh, "2", "3", 1)
    await firewall(mesh, "1", "prerouting", "exthdr frag exists drop")
    for address, headers in ("10.44.0.1", 28), (mesh.ip("0"), 48):
        await mesh.reaches("3", address)
        words = "ping", "-c3", "-i.05", "-W1", "-Mdo", f"-s{1500 - headers}", address
        printed = (await mesh.run("3", *words, check=False)).stdout
        assert (" 0% packet loss" if mtu == 1500 else "1280") in printed
        await transfer(mesh, "3", "0", 2_000_000, address)
