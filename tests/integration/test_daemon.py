"""A daemon's life: start, questions, reload, stop and the ways in which a start fails."""

import asyncio
import json
import os
import shlex
import signal
import socket
import sys
import tempfile
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

import genroutd
from genroutd.daemon.control.client import request
from genroutd.errors import InputError
from genroutd.lab import NodeOptions
from genroutd.wire import CONTROL_PORT, MULTICAST_GROUP, VERSION
from genroutd.wire.control import HELLO, pack
from tests.integration.hosts import (
    BARE,
    Started,
    configured,
    doctor_says,
    index_of,
    sh,
    takes_path,
)
from tests.integration.mesh import GENROUTD, SCHEMES, eventually

TRIANGLE = [("a", "b"), ("b", "c"), ("a", "c")]
SQUARE = [("a", "b"), ("b", "d"), ("a", "c"), ("c", "d")]
NOBODY = 65534


async def test_the_commands_describe_a_running_node(up):
    mesh = await up("line:3")
    status = await mesh.json("1", "genroutd", "status", "--json")
    assert (status["ip"], status["scheme"], status["neighbours"]) == (mesh.ip("1"), "lineage", 2)
    assert (status["converged"], status["authenticated"]) == (True, False)
    assert (await mesh.ask("1", "settings"))["chromosomes"] == 16
    assert "warning: no key" in mesh.log("1")
    assert f"{mesh.ip('1')}/64" in await sh(mesh, "1", "ip address show gen0")

    [neighbour] = await mesh.json("0", "genroutd", "neighbours", "--json")
    assert (neighbour["ip"], neighbour["interface"]) == (mesh.ip("1"), mesh.interface("0", "1"))
    graph = await mesh.json("1", "genroutd", "neighbours", "--netjson")
    assert {link["target"] for link in graph["links"]} == {mesh.ip("0"), mesh.ip("2")}
    trace = await mesh.json("0", "genroutd", "trace", mesh.ip("2"), "--json")
    assert trace["hops"] == [mesh.ip("1"), mesh.ip("2")]

    for command in ("status",), ("trace", mesh.ip("2")):
        assert mesh.ip("1") in (await mesh.run("1", "genroutd", *command)).stdout
    assert mesh.ip("1") in (await mesh.run("0", "genroutd", "neighbours")).stdout
    assert "2 hops away" in (await mesh.run("0", "genroutd", "doctor", mesh.ip("2"))).stdout
    lost = await mesh.run("0", "genroutd", "doctor", "2001:db8::1", check=False)
    assert lost.returncode == 1
    assert "no gateway announces it" in lost.stdout


async def test_without_a_tun_device_a_node_still_forwards_and_traces(up):
    mesh = await up("line:3", arguments=["--set", "tun=off"])
    assert await mesh.path("0", "2") == ["0", "1", "2"]
    await doctor_says(mesh, "0", "there is no gen0")


async def test_a_reload_moves_the_next_hop_and_drops_no_packet(up, tmp_path):
    config = tmp_path / "a.toml"
    mesh = await up(TRIANGLE, nodes={"a": configured(config)})
    device = index_of(mesh, "a", "gen0")
    await takes_path(mesh, "a", "c")  # Neighbours over a good link use it.
    async with mesh.pinging("a", "c") as pings:
        await pings.answered(5)
        config.write_text(f"[cost]\n{mesh.interface('a', 'c')} = 500")
        mesh.signal("a", signal.SIGHUP)
        await takes_path(mesh, "a", "b", "c")

        config.write_text("hello_intervall = 1")
        mesh.signal("a", signal.SIGHUP)
        await eventually(lambda: "a.toml:1: hello_intervall: no such key" in mesh.log("a"))
        config.write_text("chromosomes = 3")
        with pytest.raises(InputError, match="chromosomes: changes only with a restart"):
            await mesh.ask("a", "reload")
        assert await mesh.path("a", "c") == ["a", "b", "c"]

        config.write_text("")
        await mesh.ask("a", "reload")
        await takes_path(mesh, "a", "c")
        await pings.answered(20)
    assert pings.lost == 0
    assert index_of(mesh, "a", "gen0") == device


async def test_metrics_are_off_until_asked_for_and_then_on_loopback(up, tmp_path):
    config = tmp_path / "0.toml"
    mesh = await up("line:2", nodes={"0": configured(config, "dns_port = 0")})
    assert await sh(mesh, "0", "ss -Hltn") == ""
    config.write_text("dns_port = 0\nmetrics_port = 9466")
    await mesh.ask("0", "reload")
    assert (await sh(mesh, "0", "ss -Hltn")).split()[3] == "127.0.0.1:9466"

    taken = mesh.socket("0", socket.AF_INET, socket.SOCK_STREAM)
    taken.bind(("127.0.0.1", 9467))
    taken.listen()
    config.write_text("metrics_port = 9467")
    assert (await mesh.run("0", "genroutd", "reload", check=False)).returncode == 1

    page = await sh(mesh, "0", "curl -sf --noproxy '*' http://127.0.0.1:9466/metrics")
    samples = {s.name: s for f in text_string_to_metric_families(page) for s in f.samples}
    assert samples["genroutd_neighbours"].value == 1
    assert samples["genroutd_neighbour_cost"].labels["ip"] == mesh.ip("1")


async def test_traffic_goes_round_an_upgrade_and_comes_back_to_the_node(up):
    mesh = await up(SQUARE)
    _, transit, _ = await mesh.path("a", "d")
    async with mesh.pinging("a", "d") as pings:
        await pings.answered(5)
        await mesh.stop(transit)
        assert "gen0" not in await sh(mesh, transit, "ip link")
        assert not mesh.node(transit).socket.exists()
        await mesh.start(transit)
        await mesh.reaches("a", transit)
        await pings.answered(20)
    assert pings.lost == 0


async def test_after_kill_9_the_node_is_itself_again_and_its_neighbours_believe_it(up):
    mesh = await up("line:3")
    ip = mesh.ip("2")
    async with mesh.pinging("2", "0", interval=0.002) as pings:
        await pings.answered(200)  # Its sequence numbers are now far from their start.
    await mesh.kill("2")
    await mesh.start("2")
    assert (await mesh.ask("2", "status"))["ip"] == ip
    await mesh.reaches("2", "0")
    assert all([await mesh.ping("2", "0") for _ in range(5)])


async def test_a_second_daemon_is_refused_and_the_first_goes_on(up, tmp_path):
    mesh = await up("line:2")
    first = mesh.node("0")

    async def refusal(state_dir, path):
        flags = "--state-dir", str(state_dir), "--socket", str(path)
        done = await mesh.run("0", "genroutd", "run", "mesh*", "--open", *flags, check=False)
        assert done.returncode == 1
        return done.stderr

    same_state, same_socket, same_ports = await asyncio.gather(
        refusal(first.state_dir, tmp_path / "s1"),
        refusal(tmp_path / "d2", first.socket),
        refusal(tmp_path / "d3", tmp_path / "s3"),
    )
    assert "another daemon uses this state directory" in same_state
    assert "another daemon is listening" in same_socket
    assert "is another genroutd running" in same_ports
    assert (await mesh.ask("0", "status"))["neighbours"] == 1
    await mesh.reaches("1", "0")


async def test_a_full_disk_or_a_damaged_identity_never_gives_a_new_one(up, tmp_path):
    mesh = await up("line:2")
    await mesh.stop("0")
    identity = mesh.node("0").state_dir / "identity.json"
    identity.write_bytes(damaged := identity.read_bytes()[:30])
    run = *GENROUTD, "run", "mesh*", "--open", "--state-dir"
    done = await mesh.run("0", *run, str(identity.parent), check=False)
    assert done.returncode == 1
    assert "identity.json: damaged" in done.stderr
    assert identity.read_bytes() == damaged

    fill = 'mount -t tmpfs -o size=4k none "$0" && head -c 4096 /dev/zero >"$0/x" && exec "$@" "$0"'
    done = await mesh.run("0", "unshare", "-m", "sh", "-c", fill, str(tmp_path), *run, check=False)
    assert done.returncode == 1
    assert "identity.json: cannot be saved: No space left on device" in done.stderr


async def test_nodes_with_incompatible_settings_name_the_setting(up):
    other = NodeOptions(arguments=("--set", "chromosomes=8"))
    mesh = await up("line:2", nodes={"1": other}, wait=False)
    for node in "01":
        await eventually(lambda node=node: "chromosomes" in mesh.log(node))
        await doctor_says(mesh, node, "chromosomes")
        assert await mesh.ask(node, "neighbours") == []


async def test_a_node_of_a_later_wire_version_is_named(up):
    mesh = await up("line:2", nodes={"1": BARE}, wait=False)
    later = mesh.socket("1", socket.AF_INET6, socket.SOCK_DGRAM)
    group = MULTICAST_GROUP, CONTROL_PORT, 0, index_of(mesh, "1", "mesh0")

    def named():
        later.sendto(pack(VERSION + 1, HELLO, 1, 2, 3), group)
        return f"wire version is {VERSION + 1}" in mesh.log("0")

    await eventually(named)
    await doctor_says(mesh, "0", "wire version")


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_decode_reads_what_tcpdump_saw(up, tmp_path, scheme):
    mesh = await up("line:2", scheme=scheme)
    await mesh.stop("1")
    path = tmp_path / "capture"
    flags = "-i", "any", "-Z", "root", "-U", "--immediate-mode", "-w", path
    tcpdump = Started(await mesh.spawn("0", "tcpdump", *flags))
    await eventually(lambda: "listening on" in tcpdump.log)
    await mesh.start("1")
    await mesh.converged()
    await mesh.reaches("0", "1")

    async def shows_genes_and_the_ping():
        text = (await mesh.run("0", "genroutd", "decode", path, check=False)).stdout
        gene = "gene positions=" if scheme == "drift" else "trees degree="
        assert "unreadable" not in text
        return gene in text and f"payload=ICMP6 {mesh.ip('0')} > {mesh.ip('1')}" in text

    await eventually(shows_genes_and_the_ping)
    await tcpdump.stop()


async def test_an_idle_link_carries_almost_nothing(up):
    mesh = await up("line:2", settings={"hello_interval": 0.1})
    path = Path(f"/proc/{mesh.node('0').pid}/net/snmp6")

    async def bytes_sent_for_each_hello():
        def sent():
            counts = dict(line.split() for line in path.read_text().splitlines())
            return int(counts["Ip6OutMcastPkts"]), int(counts["Ip6OutOctets"])

        hellos, octets = sent()
        await eventually(lambda: sent()[0] >= hellos + 10)
        return (sent()[1] - octets) / (sent()[0] - hellos)

    async def quiet():
        return await bytes_sent_for_each_hello() < 150

    await eventually(quiet)


def like_a_service_host(scratch):
    """Return mounts that open Python and /dev/net/tun to every user, as distributions do."""
    needed = {Path(p).resolve() for p in (sys.base_prefix, sys.prefix, *genroutd.__path__)}
    needed.add(Path(sys.executable).resolve().parent)
    closed = {up for path in needed for up in path.parents if not up.stat().st_mode & 0o001}
    stash = {scratch / f"stash{n}": path for n, path in enumerate(sorted(needed))}
    steps = [("mount", "--mkdir", "--bind", path, place) for place, path in stash.items()]
    tops = [path for path in closed if not closed.intersection(path.parents)]
    steps += [("mount", "-t", "tmpfs", "-o", "mode=755", "none", path) for path in tops]
    steps += [("mount", "--mkdir", "--bind", place, path) for place, path in stash.items()]
    steps += [("mount", "-t", "tmpfs", "none", "/dev/net")]
    steps += [("mknod", "-m", "666", "/dev/net/tun", "c", "10", "200")]
    return "".join(shlex.join(map(str, step)) + "\n" for step in steps)


async def test_as_a_service_it_needs_one_capability_and_tells_systemd_how_it_is(up):
    mesh = await up("line:2", nodes={"1": BARE}, wait=False)
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        os.chown(home, NOBODY, NOBODY)
        manager = mesh.socket("1", socket.AF_UNIX, socket.SOCK_DGRAM)
        manager.bind("\0manager")
        manager.setblocking(False)

        async def told(word):
            async with asyncio.timeout(20):
                while word not in await asyncio.get_running_loop().sock_recv(manager, 999):
                    pass

        only = "-all,+net_admin"
        process = await mesh.spawn(
            *("1", "unshare", "-m", "sh", "-ec", like_a_service_host(home) + 'exec "$@"', "sh"),
            *("setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups", "--nnp"),
            *(f"--inh-caps={only}", f"--ambient-caps={only}", f"--bounding-set={only}"),
            *("env", "-C", "/", "NOTIFY_SOCKET=@manager", "WATCHDOG_USEC=300000", *GENROUTD),
            *("run", "mesh*", "--open", "--set", "tun=require"),
            *("--state-dir", name, "--socket", f"{name}/s"),
        )
        daemon = Started(process)
        await daemon.ready()
        await told(b"READY=1")
        await told(b"WATCHDOG=1")
        await told(b"WATCHDOG=1")
        status = await request(home / "s", "status")
        process_status = Path(f"/proc/{status['pid']}/status").read_text()
        assert "CapEff:\t0000000000001000" in process_status
        assert f"Uid:\t{NOBODY}" in process_status
        await mesh.reaches("0", status["ip"])
        assert json.loads((home / "identity.json").read_text())["version"] == 1
        await asyncio.gather(daemon.stop(), told(b"STOPPING=1"))
