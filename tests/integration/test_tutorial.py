"""Types the tutorial's commands into one shell. The lines under a command must be in its output."""

import os
import re
import subprocess
import sys
from pathlib import Path

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"
SEPARATOR = "--- next command"


def test_the_tutorial_works_as_written(lab_name, tmp_path):
    text = TUTORIAL.read_text().replace("--name village", f"--name {lab_name}")
    sessions = "".join(re.findall(r"```console\n(.*?)```", text, re.DOTALL))
    steps = [step.splitlines() for step in re.split(r"^\$ ", sessions, flags=re.MULTILINE)[1:]]
    script = "".join(f"{command}\necho '{SEPARATOR}'\n" for command, *_ in steps)
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stdout
    outputs = done.stdout.split(SEPARATOR)[:-1]
    for (command, *expected), output in zip(steps, outputs, strict=True):
        assert all(line in output for line in expected), f"{command}\n{output}"
    assert (tmp_path / "demo.html").stat().st_size > 10_000
