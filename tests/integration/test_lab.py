"""The testbed's commands, and that it leaves nothing behind."""

import asyncio
import itertools
import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from genroutd.lab import Lab, record
from genroutd.lab.linux import Process
from tests.integration.mesh import GENROUTD, eventually, run

# A router that starts at once, and one that never converges.
IDLE = ("--router", "sleep 600", "--no-wait")
NEVER = ("--router", "sleep 600")


@pytest.fixture
def lab(lab_name):
    async def command(word, *words, **options):
        return await run(*GENROUTD, "lab", word, "--name", lab_name, *words, **options)

    return command


def processes_of(name):
    found = Lab.open(name)
    return [found._record.supervisor, *(node.process for node in found.nodes.values())]


def leftovers(name, processes=()):
    namespaces = list(Path("/run/netns").glob(f"genroutd-{name}-*"))
    directories = list(record.home().glob(name))
    return namespaces + directories + [process for process in processes if process.alive]


async def host_network():
    commands = "ip -o link", "ip route show table all", "ip -6 route show table all"
    listings = [(await run(*command.split())).stdout for command in commands]
    return [[line.split()[:2] for line in listing.splitlines()] for listing in listings]


async def test_life_cycle_with_awkward_names(lab, lab_name, tmp_path):
    names = ["Café Zürich", "../a/b", "東京 $(x)", "n" * 200]
    links = [{"source": a, "target": b} for a, b in itertools.pairwise(names)]
    topology = tmp_path / "map.json"
    topology.write_text(json.dumps({"nodes": [{"id": name} for name in names], "links": links}))
    before = await host_network()

    await lab("up", topology)
    nodes = json.loads((await lab("status", "--json")).stdout)["nodes"]
    assert [node["name"] for node in nodes] == names
    for node in nodes:
        assert Process.of(node["pid"]).alive
        assert node["ip"] in (await run("ip", "-n", node["namespace"], "address")).stdout
    status = await run(*GENROUTD, "status", "--json", "--socket", nodes[2]["socket"])
    assert json.loads(status.stdout)["name"] == names[2]

    report = json.loads((await lab("check", "--json")).stdout)
    assert (report["pairs"], report["delivered"], report["stretch"]) == (12, 1, 1)
    await lab("exec", names[0], "--", "ping", "-c1", "-W5", nodes[3]["ip"])
    done = await lab("exec", names[1], "--", "sh", "-c", 'echo "$0"; exit 7', "--", check=False)
    assert (done.returncode, done.stdout) == (7, "--\n")
    assert await host_network() == before

    script = "setsid env -i sleep 600 >/dev/null 2>&1 & echo $!"
    stray = Process.of(int((await lab("exec", names[0], "--", "sh", "-c", script)).stdout))
    processes = [stray, *processes_of(lab_name)]
    topology.write_text("edited")
    await lab("down")
    assert leftovers(lab_name, processes) == []


async def test_demonstration(lab, lab_name):
    output = (await lab("demo", "ring:4", timeout=90)).stdout
    assert "12 of 12 pairs answered" in output
    assert output.count("greedy\n") == 2
    assert leftovers(lab_name) == []


async def test_check_fails_when_packets_are_lost(lab):
    await lab("up", "line:2", *IDLE)
    done = await lab("check", "--json", check=False)
    assert (done.returncode, json.loads(done.stdout)["delivered"]) == (1, 0)


async def test_link_and_node_commands(lab, lab_name):
    await lab("up", "line:3", *IDLE)
    await lab("link", "1", "0", "--loss", "30", "--one-way", "--rate", "1mbit", "--delay", "5")
    await lab("node", "new", "--join", "0", "2")
    await lab("node", "1", "--kill")
    status = json.loads((await lab("status", "--json")).stdout)
    assert [bool(node["pid"]) for node in status["nodes"]] == [True, False, True, True]
    first, *others = status["links"]
    assert [first[k] for k in ("loss", "loss_back", "rate_bps", "delay_ms")] == [0, 0.3, 1e6, 5]
    assert len(others) == 3
    for words, cause in (
        (("link", "0", "2", "--down"), "have no link"),
        (("link", "0", "1", "--loss", "101"), "101"),
        (("exec", "neww", "--", "true"), "did you mean 'new'"),
        (("node", "new", "--join"), "already has a node"),
    ):
        done = await lab(*words, check=False)
        assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


async def test_a_name_in_use_is_refused_and_down_spares_other_testbeds(lab, lab_name, up):
    other = await up("line:2")  # Its name starts with ours.
    await lab("up", "line:2", *IDLE)
    processes = processes_of(lab_name)
    done = await lab("up", "line:3", check=False)
    assert (done.returncode, "already up" in done.stderr) == (1, True)
    assert all(process.alive for process in processes)
    await lab("down")
    assert not any(process.alive for process in processes)
    await other.reaches("0", "1")


async def test_a_failed_start_says_why_and_leaves_nothing(lab, lab_name):
    done = await lab("up", "line:3", "--node-args", "1", "--key-file /no/such/key", check=False)
    assert done.returncode == 1
    assert "node '1'" in done.stderr
    assert "/no/such/key" in done.stderr
    assert leftovers(lab_name) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "killed"])
@pytest.mark.parametrize("moment", ["half built", "converging"])
async def test_an_ended_launcher_leaves_nothing(lab_name, number, moment):
    launcher = await asyncio.create_subprocess_exec(
        *(*GENROUTD, "lab", "up", "line:12", "--name", lab_name, *NEVER),
        stderr=subprocess.PIPE,
        # A shell ignores SIGINT in what it runs in the background, and so would the launcher.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    if moment == "half built":
        await eventually(lambda: len(leftovers(lab_name)) > 1)
    else:
        await eventually(lambda: Lab.open(lab_name).ip("11"))
    processes = [process for process in processes_of(lab_name) if process]
    launcher.send_signal(number)
    assert b"Traceback" not in (await launcher.communicate())[1]
    await eventually(lambda: not leftovers(lab_name, processes))


@pytest.mark.parametrize("next_step", [("down",), ("up", "line:2", *IDLE)], ids=["down", "up"])
async def test_the_next_command_cleans_up_after_a_killed_supervisor(lab, lab_name, next_step):
    await lab("up", "line:3", *IDLE)
    processes = processes_of(lab_name)
    namespaces = [node.namespace_path for node in Lab.open(lab_name).nodes.values()]
    processes[0].signal(signal.SIGKILL)
    await eventually(lambda: not processes[0].alive)
    assert "lab down" in (await lab("status", check=False)).stderr
    await lab(*next_step)
    assert not any(process.alive for process in processes)
    assert not any(map(os.path.exists, namespaces))


async def test_down_cleans_up_without_a_readable_record(lab, lab_name):
    await lab("up", "line:3", *IDLE)
    processes = processes_of(lab_name)
    (record.directory_of(lab_name) / "record.json").write_text("{")
    await lab("down")
    assert leftovers(lab_name, processes) == []
