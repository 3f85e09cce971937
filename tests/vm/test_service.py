"""Follow docs/operations.md with nothing replaced: each host is a container that runs systemd."""

import json
import re

import pytest

from tests.integration.mesh import eventually
from tests.integration.test_operations import PAGE, QUESTIONS, ROUTERS, steps
from tests.vm.hosts import booted


@pytest.fixture
async def hosts(up):
    async with booted(up, "abcd") as hosts:
        yield hosts


async def install(hosts):
    commands, *_ = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)
    for name in ROUTERS:
        for line in commands.splitlines():
            await hosts[name].must(line)


async def follow(hosts, some_steps):
    line = ""
    for step in some_steps:
        host = hosts[step.host]
        step.command = step.command.replace("LINE", line)
        if QUESTIONS.match(step.command):
            await eventually(lambda host=host, step=step: host.shows(step.command, step.shown))
        elif "members invite" in step.command:
            line = await host.must(step.command)
        else:
            assert await host.shows(step.command, step.shown), step


async def test_the_page_works_under_systemd(hosts):
    every = list(steps())
    revocation = next(at for at, step in enumerate(every) if "members revoke" in step.command)
    await install(hosts)
    await follow(hosts, every[:revocation])  # What comes between needs all three hosts.
    a, b = hosts["a"], hosts["b"]
    show = "systemctl show genroutd --value --property"
    far = f"ping -c 1 -W 1 {json.loads(await hosts['c'].must('genroutd status --json'))['ip']}"
    for name in ROUTERS:
        assert await hosts[name].must(f"ps -o user= -p $({show} MainPID)") == "genroutd"

    await b.must(f"kill -STOP $({show} MainPID)")
    await eventually(lambda: b.shows("journalctl -u genroutd | grep 'Watchdog timeout'"), 30)
    await eventually(lambda: b.shows(f"{show} NRestarts", ["1"]), 30)
    await eventually(lambda: a.shows(far))
    assert await a.must(f"{show} NRestarts") == "0"

    async def forwards_in_the_kernel():
        await a.type(far.replace("-c 1", "-c 10 -i .1"))
        status = json.loads(await b.must("genroutd status --json"))
        return status["counters"].get("kernel_forwarded")

    await eventually(forwards_in_the_kernel)
    await follow(hosts, every[revocation:])
