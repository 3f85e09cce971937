"""Groups admitted to ports, as ordinary sockets find them."""

import asyncio
import socket

import pytest

from genroutd.lab import NodeOptions
from tests.integration.hosts import (
    BARE,
    configured,
    counter,
    doctor_blames,
    doctor_is_content,
    doctor_says,
    family_of,
    logs,
    sh,
)
from tests.integration.mesh import eventually
from tests.integration.test_members import member, members

OWN = 'ipv4 = "10.44.0.1/24"\nannounce = ["10.7.0.0/24"]\n'
V4, LAN = "10.44.0.1", "10.7.0.2"


@pytest.fixture
async def office(up, tmp_path):
    """`server` is a gateway to `lan`. Return the mesh, and a way to give that node rules."""
    nodes = {"server": configured(tmp_path / "config", OWN), "lan": BARE}
    for last, name in enumerate(("admin", "guest"), 2):
        nodes[name] = NodeOptions(["--ipv4", f"10.44.0.{last}/24"])
    cables = [("admin", "guest"), ("guest", "server"), ("server", "lan")]
    mesh = await up(cables, private=True, nodes=nodes)
    inner, outer = mesh.interface("server", "lan"), mesh.interface("lan", "server")
    await sh(mesh, "server", f"ip a add 10.7.0.1/24 dev {inner}; sysctl -q net.ipv4.ip_forward=1")
    await sh(mesh, "lan", f"ip a add {LAN}/24 dev {outer}; ip route add default via 10.7.0.1")
    await set_groups(mesh, "--group", "admins")
    for name in "admin", "guest":
        await mesh.reaches(name, LAN)

    async def allow(*rules):
        (tmp_path / "config").write_text(f"{OWN}allow = {list(rules)}")
        await mesh.run("server", "genroutd", "reload")

    return mesh, allow


async def set_groups(mesh, *flags):
    """Told at the server, which thus has it when the command ends."""
    await members(mesh, "server", "set", "admin", *flags)

    async def has_heard():
        return bool((await member(mesh, "admin"))["groups"]) == (len(flags) > 1)

    await eventually(has_heard)


async def connect(mesh, source, host, address, port=0, patience=20):
    """Return both ends of a connection, or None."""
    loop = asyncio.get_running_loop()
    client, server = (
        mesh.socket(n, family_of(address), socket.SOCK_STREAM) for n in (source, host)
    )
    server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    server.bind((address, port))
    server.listen()
    client.setblocking(False)
    try:
        await asyncio.wait_for(loop.sock_connect(client, server.getsockname()), patience)
    except TimeoutError:
        client.close()
        server.close()
        return None
    accepted, _ = server.accept()
    mesh._sockets.append(accepted)
    accepted.setblocking(False)
    if port:
        server.close()
    return client, accepted


async def passes(sender, receiver, patience=20):
    sender.send(b"?")
    try:
        await asyncio.wait_for(asyncio.get_running_loop().sock_recv(receiver, 9), patience)
    except TimeoutError:
        return False
    return True


async def test_only_those_named_get_in_and_answers_pass(office):
    mesh, allow = office
    await allow("admins:tcp/22", "Guest:tcp/80-81@10.7.0.0/24", "admins:icmp")
    for host, address in ("server", mesh.ip("server")), ("server", V4), ("lan", LAN):
        assert await connect(mesh, "admin", host, address, 22)
        assert not await connect(mesh, "guest", host, address, 22, patience=0.3)
        assert not await connect(mesh, "admin", host, address, 23, patience=0.3)
    assert await connect(mesh, "guest", "lan", LAN, 81)
    assert not await connect(mesh, "guest", "server", V4, 81, patience=0.3)
    for source in "server", "lan":
        assert await passes(*reversed(await connect(mesh, source, "guest", "10.44.0.3")))
        await mesh.reaches(source, "10.44.0.3")
    await mesh.reaches("admin", "server")
    assert await counter(mesh, "server", "dropped_not_allowed") >= 7
    await doctor_is_content(mesh, "admin", "server")

    await allow("admins:any")
    await doctor_blames(mesh, "guest", "in no group", "to nothing", about=["server"])
    await sh(mesh, "server", "nft flush ruleset")
    await logs(mesh, "server", "`allow` was changed or removed")
    assert not await mesh.ping("guest", "server")
    await allow()
    await mesh.reaches("guest", "server")
    await doctor_says(mesh, "guest", "converged")


@pytest.mark.parametrize("port", [22, 0], ids=["a low port", "any port"])
async def test_rules_and_groups_reach_connections_that_are_open(office, port):
    mesh, allow = office
    admin, guest = [await connect(mesh, name, "server", V4, port) for name in ("admin", "guest")]
    ours = await connect(mesh, "server", "guest", "10.44.0.3")
    await allow("admins:tcp")
    for ends in admin, guest, ours:  # Each is first heard of from the end that did not begin it.
        assert await passes(*reversed(ends))
    assert [await passes(*admin), await passes(*ours)] == [True, True]
    assert not await passes(*guest, patience=0.5)
    await set_groups(mesh, "--no-group")
    assert not await passes(*admin, patience=0.5)
    await set_groups(mesh, "--group", "admins")
    assert await passes(*admin)
