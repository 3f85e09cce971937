"""Unmodified programs across a mesh of real daemons."""

import ipaddress
import random
import shutil
import sys

import pytest

from genroutd.lab.check import check
from tests.integration.mesh import SCHEMES, eventually, run

both_schemes = pytest.mark.parametrize("scheme", SCHEMES)


async def test_lineage_delivers_every_pair_by_shortest_paths(up):
    report = await check(await up("grid:4x4"))
    assert (report.pairs, report.delivered, report.loops) == (240, 1, 0)
    assert report.delivered_greedy == 1
    assert report.stretch <= 1.02


async def test_drift_delivers_every_pair_and_some_by_similarity_alone(up):
    report = await check(await up("wired20", scheme="drift"))
    assert (report.pairs, report.delivered, report.loops) == (380, 1, 0)
    assert report.delivered_greedy > 0


@both_schemes
async def test_the_first_ping_waits_for_the_look_up_and_a_missing_address_is_unreachable(
    up, scheme
):
    mesh = await up("line:5", scheme=scheme)
    assert await mesh.ping("0", "4", "-W10")
    assert await mesh.ping("4", "0", "-W10", "-s5000")
    nobody = ipaddress.IPv6Address(int(ipaddress.IPv6Address(mesh.ip("4"))) ^ 0x5555)
    done = await mesh.run("0", "ping", "-n", "-c1", "-W15", nobody, check=False)
    assert "Destination unreachable" in done.stdout


@both_schemes
async def test_curl_fetches_20_mb_unchanged_over_five_hops(up, scheme, kernel_path, tmp_path):
    mesh = await up("line:6", scheme=scheme)
    content = random.Random(0).randbytes(20_000_000)
    (tmp_path / "sent").write_bytes(content)
    await mesh.spawn("5", sys.executable, "-m", "http.server", "-b::", "-d", tmp_path, "8000")
    await mesh.listening("5", 8000)
    url = f"http://[{mesh.ip('5')}]:8000/sent"
    await mesh.run("0", "curl", "-fsS", "--noproxy", "*", "-o", tmp_path / "got", url, timeout=90)
    unchanged = (tmp_path / "got").read_bytes() == content
    assert unchanged
    assert len(await mesh.path("0", "5")) == 6


async def test_ssh_logs_in_across_the_mesh(up, tmp_path):
    sshd = shutil.which("sshd") or pytest.skip("needs sshd")
    mesh = await up("line:3")
    key = tmp_path / "key"
    await run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
    (tmp_path / "sshd_config").write_text(
        f"HostKey {key}\nAuthorizedKeysFile {key}.pub\nStrictModes no\nPidFile none\n"
    )
    # sshd insists on /run/sshd. The node has a mount namespace of its own.
    script = 'mount -t tmpfs -o mode=755 none /run && mkdir /run/sshd && exec "$@"'
    await mesh.spawn("2", "sh", "-c", script, "-", sshd, "-D", "-e", "-f", tmp_path / "sshd_config")
    await mesh.listening("2", 22)
    known = tmp_path / "known_hosts"
    known.write_text(f"{mesh.ip('2')} {key.with_suffix('.pub').read_text()}")
    options = ("-F/dev/null", f"-i{key}", f"-oUserKnownHostsFile={known}", "-oBatchMode=yes")
    done = await mesh.run("0", "ssh", *options, mesh.ip("2"), "echo $SSH_CONNECTION")
    assert done.stdout.split()[-4::2] == [mesh.ip("0"), mesh.ip("2")]


async def test_a_link_shaped_to_10_mbit_carries_8_to_10(up, kernel_path):
    mesh = await up("line:3")
    await mesh.set_link("1", "2", rate_bps=10e6)

    async def is_filled():
        rate = (await mesh.iperf("0", "2", "--time", "2"))["sum_received"]["bits_per_second"]
        assert rate <= 10e6
        return rate >= 8e6

    await eventually(is_filled, timeout=30)  # A busy machine can leave the link idle for a while.


@both_schemes
async def test_several_neighbours_share_one_interface(up, scheme, kernel_path):
    mesh = await up("star:4", scheme=scheme, radio=True)
    neighbours = await mesh.ask("0", "neighbours")
    assert sorted(found["ip"] for found in neighbours) == sorted(map(mesh.ip, "123"))
    assert {found["interface"] for found in neighbours} == {"mesh-radio"}
    assert await mesh.path("1", "3") == ["1", "0", "3"]
    async with mesh.pinging("1", "3") as pings:
        await pings.answered(20)
    assert (pings.lost, pings.duplicates) == (0, 0)


async def test_transit_meets_the_delay_of_every_link(up, kernel_path):
    mesh = await up("line:4")
    for a, b in "01", "12", "23":
        await mesh.set_link(a, b, delay_ms=5)
    await mesh.reaches("0", "3")
    done = await mesh.run("0", "ping", "-nq", "-c20", "-i0.02", "-w20", mesh.ip("3"))
    assert float(done.stdout.partition(" = ")[2].split("/")[0]) >= 30
    assert "duplicates" not in done.stdout
