"""Joining by a line, and changes that travel, with real daemons."""

import json
import shutil

import pytest

from genroutd.lab import NodeOptions
from genroutd.lab.sites import HUB_ADDRESS
from tests.integration.hosts import (
    BARE,
    Started,
    configured,
    counter,
    doctor_blames,
    doctor_is_content,
    sh,
)
from tests.integration.mesh import GENROUTD, eventually, run
from tests.integration.stream import streaming


async def members(mesh, told, action, *words):
    return (await mesh.run(told, "genroutd", "members", action, mesh.authority, *words)).stdout


async def member(mesh, node):
    return (await mesh.ask(node, "status"))["member"]


async def start(mesh, node, *arguments):
    """Its socket is where the testbed looks for that node's."""
    state = "--state-dir", mesh.node(node).member_file.with_name("joined")
    daemon = Started(await mesh.spawn(node, "genroutd", "run", *state, *arguments))
    await daemon.ready()
    return daemon


@pytest.mark.parametrize("how", [{}, {"loss": 0.2, "delay_ms": 50, "rate_bps": 256e3}], ids=str)
async def test_init_invite_join(up, tmp_path, how):
    mesh = await up("line:3", nodes=dict.fromkeys("012", BARE), wait=False)
    await mesh.set_link("0", "1", **how)
    await run(*GENROUTD, "members", "init", folder := tmp_path / "mesh")
    lines = {}
    for node in "01":
        invite = "members", "invite", folder, f"n{node}", "--ipv4", f"10.44.0.1{node}/24"
        lines[node] = (await run(*GENROUTD, *invite)).stdout.strip()
    shutil.move(folder, tmp_path / "offline")
    first = await start(mesh, "0", "mesh*", "--join", lines["0"])
    await start(mesh, "1", "mesh*", "--join", lines["1"])
    await mesh.reaches("0", "10.44.0.11", timeout=60)
    await first.stop()
    await start(mesh, "0", "mesh*")
    await start(mesh, "2", "mesh*", "--join", lines["0"])
    await doctor_blames(mesh, "2", "another node had used")
    await mesh.reaches("1", "10.44.0.10", timeout=60)

    async def both_are_online():
        rows = await mesh.json(
            "1", "genroutd", "members", "list", tmp_path / "offline", "--online", "--json"
        )
        return [(row["state"], row["online"]) for row in rows] == [("member", True)] * 2

    await eventually(both_are_online)


@pytest.mark.parametrize("kind", ["keeps", "blocked"])
async def test_a_laptop_joins_through_a_hub_and_catches_up_after_rotations(sites, kind):
    mesh = await sites(a=kind, start=False)
    await mesh.start("hub")
    await members(mesh, "hub", "rotate")
    line = await members(mesh, "hub", "invite", "laptop", "--peer", HUB_ADDRESS)
    laptop = await start(mesh, "a", "--join", line)
    await mesh.reaches("a", "hub")
    await laptop.stop()
    await members(mesh, "hub", "rotate")
    await members(mesh, "hub", "set", "laptop", "--group", "admins", "--name", "mine")
    await members(mesh, "hub", "set", "hub", "--group", "hubs")
    await start(mesh, "a")
    await mesh.reaches("a", "hub")
    await doctor_is_content(mesh, "hub", "mine")
    assert (await member(mesh, "a"))["authority"] == (await member(mesh, "hub"))["authority"]


async def test_rights_names_and_the_key_change_under_traffic_with_no_loss(up, tmp_path):
    config = tmp_path / "config"
    announce = 'announce = ["10.2.0.0/24"]\n'
    text = f'{announce}ipv4 = "10.44.0.2/24"\n'
    nodes = {"0": NodeOptions(["--ipv4", "10.44.0.1/24"]), "2": configured(config, text)}
    mesh = await up("line:4", private=True, nodes=nodes)
    await sh(mesh, "2", "ip address add 10.2.0.1/24 dev lo")
    await mesh.reaches("0", "10.2.0.1")
    await mesh.stop("3")
    shutil.copytree(mesh.authority, stolen := tmp_path / "stolen")
    async with streaming(mesh, "0", "2"), mesh.pinging("2", "0") as pings:
        await members(mesh, "0", "rotate", "--recovery-key", tmp_path / "rescue")
        await members(mesh, "0", "set", "2", "--no-announce", "--ipv4", "10.44.0.9/24")
        await members(mesh, "1", "set", "2", "--name", "barn")
        await mesh.reaches("0", "10.44.0.9")
        await doctor_blames(mesh, "2", "10.2.0.0/24", "not given")
        assert not await mesh.ping("0", "10.2.0.1")
        await members(mesh, "2", "recover", tmp_path / "rescue")
        await doctor_is_content(mesh, "0", "barn")
        await members(mesh, "0", "set", "barn", "--announce", "10.2.0.0/16", "--name", "2")
        await mesh.reaches("0", "10.2.0.1")
        file = mesh.node("2").member_file
        public = await mesh.run("0", "genroutd", "members", "key", file)
        terms = "--public-key", public.stdout, "--group", "a"
        await members(mesh, "0", "add", "2", tmp_path / "new", *terms)
        shutil.move(file, tmp_path / "old")
        shutil.move(tmp_path / "new", file)
        config.write_text(f'{announce}member_key_file = "old"\nmember_file = "{file}"\n')
        await mesh.run("2", "genroutd", "reload")
        assert (await member(mesh, "2"))["groups"] == ["a"]
        await pings.answered(20)
        await eventually(lambda: pings.lost == 0)
    assert await counter(mesh, "1", "links_lost") == 0
    for action in ["revoke", stolen, "1"], ["rotate", stolen]:
        assert (await mesh.run("0", "genroutd", "members", *action, check=False)).returncode == 1
    rows = json.loads(await members(mesh, "0", "list", "--online", "--json"))
    assert [(row["name"], row["online"]) for row in rows] == [(n, n != "3") for n in "0123"]
    await mesh.restart("2")
    await mesh.start("3")
    await doctor_is_content(mesh, "3", "2")


async def test_two_hosts_with_one_membership_at_a_hub_are_named_and_the_first_goes_on(sites):
    mesh = await sites(a="keeps", b="keeps", twin="keeps", start=False)
    for node in "hub", "a", "b":
        await mesh.start(node)
    await mesh.reaches("b", "a")

    async def is_older():
        return (await mesh.ask("a", "status"))["uptime_s"] > 3

    await eventually(is_older)
    async with streaming(mesh, "hub", "a") as stream:
        file = mesh.node("a").member_file
        await start(mesh, "twin", "--member-file", file, "--peer", HUB_ADDRESS)
        await doctor_blames(mesh, "a", "membership of 'a'", "keeps it")
        await doctor_blames(mesh, "twin", "membership of 'a'", "stands aside")
        await stream.flows(100)
        await mesh.reaches("b", "a")
    assert await counter(mesh, "hub", "links_lost") == 0
