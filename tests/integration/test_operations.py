"""Follow docs/operations.md, with a namespace for each host and a directory for its files."""

import asyncio
import re
import shlex
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path

from genroutd.daemon.config.options import load_config
from tests.integration.hosts import BARE, Started, plug, sh
from tests.integration.mesh import eventually

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "operations.md").read_text()
UNIT = (ROOT / "scripts" / "genroutd.service").read_text()
ROUTERS = "abc"
CABLES = [("a", "eth1", "b", "eth1"), ("b", "eth2", "c", "eth1"), ("c", "lan0", "d", "eth0")]
QUESTIONS = re.compile(r"ping|curl|genroutd (status|trace|doctor)")  # A reader would ask again.

# Stand-ins for what needs real machines. Each host's files are under $HOSTS/$HOST.
PRELUDE = f"""
export GENROUTD_SOCKET=$HOSTS/$HOST/socket no_proxy='*' PATH=$HOSTS:$PATH
cd $HOSTS/$HOST
genroutd() {{ {shlex.quote(sys.executable)} -m genroutd "$@"; }}
"""
SYSTEMCTL = """#!/bin/sh
[ "$1" != enable ] || { touch enabled; until [ -e started ]; do sleep 0.05; done; }
"""


@dataclass
class Step:
    host: str
    command: str
    shown: list[str] = field(default_factory=list)


def steps():
    found = []
    for block in re.findall(r"```console\n(.*?)```", PAGE, re.DOTALL):
        for line in block.splitlines():
            if prompt := re.match(r"(\w+)# (.*)", line):
                found.append(Step(*prompt.groups()))
            elif "<<END" in found[-1].command and not found[-1].command.endswith("\nEND"):
                found[-1].command += "\n" + line
            elif line != "...":
                found[-1].shown.append(line)
    return found


def unit_command(key):
    return re.search(rf"^{key}=/usr/local/bin/(.*)", UNIT, re.MULTILINE)[1]


async def test_the_page_works_as_written(up, tmp_path):
    hosts = "abcd"
    mesh = await up([(a, b) for a, _, b, _ in CABLES], nodes=dict.fromkeys(hosts, BARE), wait=False)
    for a, a_end, b, b_end in CABLES:
        await sh(mesh, a, f"ip link del {mesh.interface(a, b)}")
        await plug(mesh, a, a_end, b, b_end)

    (tmp_path / "systemctl").write_text(SYSTEMCTL)
    (tmp_path / "systemctl").chmod(0o755)
    for host in hosts:
        (tmp_path / host).mkdir()
        (tmp_path / host / "genroutd.toml").write_text('state_dir = "state"\n')
    printed, daemons = {}, {}

    def shell(host, command):
        command = command.replace("/etc/genroutd", f"{tmp_path}/{host}")
        environment = f"HOSTS={tmp_path}", f"HOST={host}"
        return host, "env", *environment, "bash", "-eo", "pipefail", "-c", PRELUDE + command

    async def succeeds(step):
        done = await mesh.run(*shell(step.host, step.command), check=False)
        printed["last"] = done.stdout.strip()
        lines = [line.split() for line in done.stdout.splitlines()]
        print(f"{step.host}# {step.command}\n{done.stdout}{done.stderr}")
        return done.returncode == 0 and all(line.split() in lines for line in step.shown)

    async def be_systemd(host):
        await eventually((tmp_path / host / "enabled").exists)
        run = f"exec {shlex.quote(sys.executable)} -m {unit_command('ExecStart')}"
        daemons[host] = Started(await mesh.spawn(*shell(host, run)))
        await daemons[host].ready()
        (tmp_path / host / "started").touch()

    for step in steps():
        step.command = step.command.replace("systemctl reload genroutd", unit_command("ExecReload"))
        if step.command.startswith("genroutd join"):
            step.command = step.command.replace("LINE", printed["last"])
            step.command += " --config /etc/genroutd/genroutd.toml"
            assert (await asyncio.gather(succeeds(step), be_systemd(step.host)))[0]
            assert printed["last"].startswith("Running as a" if step.host == "a" else "Joined as")
        elif QUESTIONS.match(step.command):
            await eventually(lambda step=step: succeeds(step))
        else:
            assert await succeeds(step), step
    assert list(daemons) == list(ROUTERS)
    for daemon in daemons.values():
        await daemon.stop()
        assert "no key" not in daemon.log


def test_the_example_config_is_valid(tmp_path):
    (tmp_path / "example").write_text(re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    shutil.copy(Path(__file__).parents[1] / "stored/1/private/member.toml", tmp_path)
    assert load_config(tmp_path / "example").cost_of("peer:192.0.2.7") == 100
