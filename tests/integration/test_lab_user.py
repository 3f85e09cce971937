"""The testbed for a user who is not root."""

import json
import signal
import sys
from pathlib import Path

import pytest

from genroutd.lab.linux import Process
from tests.integration.mesh import GENROUTD, eventually, run

AS_NOBODY = (sys.executable, Path(__file__).with_name("unprivileged.py"))


@pytest.fixture
async def lab(lab_name):
    async def command(word, *words, tun="no-tun", **options):
        lab_command = (*GENROUTD, "lab", word, "--name", lab_name, *words)
        return await run(*AS_NOBODY, tun, *lab_command, **options)

    allowed = await run(*AS_NOBODY, "tun", "/usr/bin/unshare", "-rn", "true", check=False)
    if allowed.returncode:
        pytest.skip(f"this system gives users no namespaces: {allowed.stderr}")
    yield command
    await command("down")


async def test_without_a_tun_device_the_daemons_still_send_real_packets(lab):
    assert "in a user namespace" in (await lab("up", "ring:4")).stdout
    await lab("link", "0", "1", "--delay", "1", "--rate", "10mbit")
    report = json.loads((await lab("check", "--json")).stdout)
    assert (report["pairs"], report["delivered"]) == (12, 1)
    status = json.loads((await lab("exec", "2", "--", *GENROUTD, "status", "--json")).stdout)
    assert (status["device"], status["neighbours"]) == (None, 2)

    nodes = json.loads((await lab("status", "--json")).stdout)["nodes"]
    assert {Path(f"/proc/{node['pid']}").stat().st_uid for node in nodes} == {65534}
    processes = [Process.of(node["pid"]) for node in nodes]
    await lab("down")
    assert not any(process.alive for process in processes)


async def test_with_a_tun_device_ping_works(lab):
    assert "6 of 6 pairs answered" in (await lab("demo", "line:3", tun="tun")).stdout


async def test_down_ends_a_stray_command_after_the_supervisor_was_killed(lab):
    await lab("up", "line:2", "--router", "sleep 600", "--no-wait")
    script = "setsid sleep 600 >/dev/null 2>&1 & echo $!"
    stray = Process.of(int((await lab("exec", "0", "--", "sh", "-c", script)).stdout))
    namespace = json.loads((await lab("status", "--json")).stdout)["nodes"][0]["namespace"]
    supervisor = Process.of(int(Path(namespace).parts[2]))
    supervisor.signal(signal.SIGKILL)
    await eventually(lambda: not supervisor.alive)
    assert stray.alive
    await lab("down")
    assert not stray.alive


async def test_where_nothing_can_work_it_says_what_is_missing(lab, lab_name):
    # A user namespace that may have none below it, and in which the command has no privilege.
    # It gets a /tmp of its own, with links to the real one's entries: the checkout may be there.
    script = """
        echo 0 >/proc/sys/user/max_user_namespaces
        mount --rbind /tmp /dev/shm && mount -t tmpfs none /tmp
        ln -s /dev/shm/* /dev/shm/.[!.]* /tmp && rm -f /tmp/genroutd-lab-*
        exec "$@"
    """
    confined = (
        "/usr/bin/unshare",
        "-rm",
        "sh",
        "-c",
        script,
        "-",
        "setpriv",
        "--bounding-set=-all",
    )
    command = (*GENROUTD, "lab", "up", "line:2", "--name", lab_name)
    done = await run(*AS_NOBODY, "tun", *confined, *command, check=False)
    assert done.returncode == 1
    assert "needs root or an unprivileged user namespace" in done.stderr
    assert "sysctl" in done.stderr
